"""Results that are computed once and then shared, so that nobody may change them."""

import weakref
from collections.abc import Callable, Hashable
from typing import Self, TypeVar, cast

import numpy as np
import scipy.sparse

from bbgpu_backends import Sparse

Value = TypeVar("Value")


def frozen(value: Value) -> Value:
    """Make host arrays read-only, also in tuples. A matrix is sorted first, as SciPy would."""
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    elif isinstance(value, tuple | list):
        for item in value:
            frozen(item)
    elif isinstance(value, scipy.sparse.csr_array):
        value.sum_duplicates()
        frozen((value.data, value.indices, value.indptr))
    return value


def frozen_copy(matrix: object) -> Sparse:
    return frozen(scipy.sparse.csr_array(matrix, copy=True))


class Cached:
    """Keeps what is derived from an object that never changes. The cache is not pickled."""

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        store = self.__dict__.setdefault("_cache", {})
        if key not in store:
            store.setdefault(key, frozen(compute()))  # of two threads, the first one wins
        return store[key]

    def forget(self, but: Hashable) -> None:
        store = self.__dict__.get("_cache", {})
        self.__dict__["_cache"] = {key: value for key, value in store.items() if key == but}

    def replaced(self, **changes: object) -> Self:
        """A copy with other attributes, and so with an empty cache."""
        other = object.__new__(type(self))
        other.__dict__.update(self.__getstate__(), **changes)
        return other

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in self.__dict__.items() if name != "_cache"}


_DERIVED: dict[int, dict[Hashable, object]] = {}


def derived(owner: object, key: Hashable, compute: Callable[[], Value]) -> Value:
    """Cache a result for as long as its owner lives, which may be an array that never changes."""
    store = _DERIVED.get(id(owner))
    if store is None:
        store = _DERIVED.setdefault(id(owner), {})
        weakref.finalize(owner, _DERIVED.pop, id(owner), None)
    if key not in store:
        store[key] = compute()
    return cast(Value, store[key])
