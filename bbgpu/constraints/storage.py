"""The coefficients of a field, with a last axis of samples: conforming, broken, or as multiples."""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np

from bbgpu.core.caching import derived
from bbgpu.mesh.geometry import Points
from bbgpu_backends import Array, Backend

from .dofmap import DofMap


class Coefficients:
    """An array (conforming unknowns, samples), or else one (k, n_triangles, samples).

    The first is several times smaller. It is expanded only in pieces, until the user asks for the
    broken coefficients, and may change them.
    """

    def __init__(self, array: Array) -> None:
        self.array = array
        self.samples = array.shape[-1]

    def conforming(self) -> Array | None:
        array = self.array
        return array if array.ndim == 2 else None

    def broken(self, dofmap: DofMap) -> Array:
        array = self.array
        return array if array.ndim == 3 else dofmap.backend.take(array, dofmap.by_function)

    def at(self, points: Points, dofmap: DofMap) -> Array:
        """The coefficients (k, triangles) on the triangles of some points."""
        backend = points.backend
        xp = backend.xp
        array = self.array
        n = self.samples
        rows = points.among(n)
        if array.ndim == 3:
            flat = xp.reshape(array, (array.shape[0], -1))
            return flat[:, rows] if isinstance(rows, slice) else backend.take_columns(flat, rows)
        table = dofmap.by_function
        if isinstance(rows, slice) and not (rows.start % n or rows.stop % n):
            whole = backend.take(array, table[:, rows.start // n : rows.stop // n])
            return xp.reshape(whole, (table.shape[0], -1))
        rows = points.indices() if isinstance(rows, slice) else rows
        places = backend.cast(backend.take_columns(table, rows // n), xp.int64) * n + rows % n
        return backend.take(xp.reshape(array, (-1,)), places)

    def mapped(self, function: Callable[[Array], Array]) -> "Coefficients":
        return Coefficients(function(self.array))

    def picked(self, samples: np.ndarray, backend: Backend) -> "Coefficients":
        return Coefficients(backend.xp.take(self.array, backend.asarray(samples), axis=-1))

    def scaled(self, weights: complex | np.ndarray, backend: Backend) -> "Coefficients":
        """Multiply by a number, or by one for each sample."""
        if not isinstance(weights, np.ndarray):
            return Coefficients(self.array * weights)
        if self.samples == 1:
            return Multiples([(weights, self.mapped(lambda x: x * 1.0))], backend)
        return Coefficients(self.array * backend.asarray(weights))

    def plus(self, other: "Coefficients", dofmap: DofMap) -> "Coefficients":
        if isinstance(other, Multiples):
            return other.plus(self, dofmap)
        return _sum([self.array, other.array], dofmap)


def _sum(arrays: list[Array], dofmap: DofMap) -> Coefficients:
    if len({x.ndim for x in arrays}) > 1:
        arrays = [Coefficients(x).broken(dofmap) for x in arrays]
    return Coefficients(reduce(add, arrays))


class Multiples(Coefficients):
    """A sum of a few single fields, each with a weight for each sample. It is formed on demand."""

    MOST_TERMS = 8

    def __init__(self, terms: list[tuple[np.ndarray, Coefficients]], backend: Backend) -> None:
        self.terms = terms
        self.backend = backend
        self.samples = len(terms[0][0])

    @property
    def array(self) -> Array:  # type: ignore[override]
        def compute() -> Array:
            return reduce(add, (x.array * self.backend.asarray(w) for w, x in self.terms))

        return derived(self, "array", compute)

    def picked(self, samples: np.ndarray, backend: Backend) -> Coefficients:
        return Multiples([(weights[samples], x) for weights, x in self.terms], backend)

    def scaled(self, weights: complex | np.ndarray, backend: Backend) -> Coefficients:
        return Multiples([(own * weights, x) for own, x in self.terms], backend)

    def plus(self, other: Coefficients, dofmap: DofMap) -> Coefficients:
        if isinstance(other, Multiples):
            terms = self.terms + other.terms
        elif other.samples == 1:
            terms = [*self.terms, (np.ones(self.samples), other.mapped(lambda x: x * 1.0))]
        else:
            terms = []
        if not 0 < len(terms) <= self.MOST_TERMS:
            return _sum([self.array, other.array], dofmap)
        if len({x.array.ndim for _, x in terms}) > 1:
            terms = [(weights, Coefficients(x.broken(dofmap))) for weights, x in terms]
        return Multiples(terms, self.backend)
