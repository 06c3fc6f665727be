"""How expressions combine their operands' components.

A rule takes the points, and an array of entries for each operand. Without points it is asked only
for its shape.
"""

import operator
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np

from bbgpu.mesh.geometry import Entry, Points, dot
from bbgpu_backends import Array, Backend

from .coefficients import Tensor

Index: TypeAlias = int | slice | None
Rule: TypeAlias = Callable[..., np.ndarray]

EQUAL = 1e-12  # relative: a constant that was interpolated and evaluated is still itself


def as_array(tensor: Tensor) -> np.ndarray:
    array = np.empty(len(tensor.entries), object)
    for i, entry in enumerate(tensor.entries):
        array[i] = entry
    return array.reshape(tensor.shape)


def by_entry(
    function: Callable[..., Entry], at: Points | None, *operands: np.ndarray
) -> np.ndarray:
    """Apply a function entry by entry, broadcasting as NumPy does."""
    # A matrix times a vector is more often a slip for @ than a wish to broadcast.
    shapes = sorted({x.shape for x in operands} - {()})
    if len(shapes) > 1 and not any(1 in shape for shape in shapes):
        named = " and ".join(map(str, shapes))
        raise ValueError(f"values of shapes {named} do not combine entry by entry; @ contracts")
    spread = np.broadcast_arrays(*operands)
    entries = zip(*(x.ravel() for x in spread), strict=True)
    return as_array(Tensor(spread[0].shape, [function(*x) if at else 1 for x in entries]))


def by_array(
    function: Callable[..., Array], at: Points | None, *operands: np.ndarray
) -> np.ndarray:
    """The same for a function of a backend and arrays, to which plain numbers are broadcast."""

    def on_entries(*entries: Entry) -> Array:
        assert at is not None
        return function(
            at.backend, *(at.spread(x, getattr(x, "shape", (1, at.shape[1]))) for x in entries)
        )

    return by_entry(on_entries, at, *operands)


def apply_ufunc(ufunc: np.ufunc, backend: Backend, *arrays: Array) -> Array:
    result = backend.asarray(backend.call(ufunc, lambda: list(arrays)))
    return result if backend.is_complex(result) else backend.cast(result, backend.xp.float64)


def agree(is_equal: bool, backend: Backend, a: Array, b: Array) -> Array:
    """One where two values are equal but for rounding, or without `is_equal` where they are not."""
    xp = backend.xp
    are_near = xp.abs(a - b) <= EQUAL * xp.minimum(xp.abs(a), xp.abs(b))
    return backend.cast(are_near if is_equal else ~are_near, xp.float64)


def picked(index: Index | tuple[Index, ...], at: Points | None, x: np.ndarray) -> np.ndarray:
    indices: tuple = index if isinstance(index, tuple) else (index,)
    return x[*indices, ...]


def same(at: Points | None, x: np.ndarray) -> np.ndarray:
    return x


def transposed(at: Points | None, x: np.ndarray) -> np.ndarray:
    return x.T


def summed(at: Points | None, x: np.ndarray) -> np.ndarray:
    return as_array(Tensor((), [reduce(operator.add, x.ravel())]))


def contracted(at: Points | None, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not (a.ndim and b.ndim and a.shape[-1] == b.shape[0]):
        raise ValueError(f"values of shapes {a.shape} and {b.shape} have no dot product")
    rows = a.reshape(-1, len(b))
    columns = b.reshape(len(b), -1).T
    entries = [dot(list(row), list(column)) for row in rows for column in columns]
    return as_array(Tensor(a.shape[:-1] + b.shape[1:], entries))
