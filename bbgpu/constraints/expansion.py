"""Z and Zᴴ as operations between columns of free dofs and the triangles' coefficients."""

import copy
from operator import mul

import numpy as np

from bbgpu_backends import Array, Sparse

from .dofmap import DofMap
from .null_space import NullSpace


class Expansion:
    """Z, from the free dofs `order`, by default all, to the local functions of `dofmap`."""

    def __init__(
        self, null_space: NullSpace, dofmap: DofMap, order: np.ndarray | None = None
    ) -> None:
        self.dofmap = dofmap
        self.backend = dofmap.backend
        backend = self.backend
        free = null_space.free if order is None else null_space.free[order]
        # `table` lists, for each local function, one of `n_listed` unknowns.
        self.size = len(free)
        self.n_listed = self.size
        self.basis: Sparse | None = None
        # A phase factor on each row of Z, as (n_listed, samples).
        self.phase_factors: Array | None = None
        if not null_space.is_selection:
            self.basis = null_space.on(backend, order)
            self.table = dofmap.unknowns
            self.n_listed = dofmap.size
            return
        numbers = np.full(dofmap.size, self.size, np.int32)  # one past the last stands for zero
        numbers[free] = np.arange(self.size)
        self.numbers = backend.asarray(numbers)
        self.free = backend.asarray(free)
        self.fixed = backend.asarray(np.flatnonzero(numbers == self.size))
        self.table = backend.take(self.numbers, dofmap.unknowns)
        spread = backend.selection(backend.xp.reshape(self.table, (-1,)), self.size + 1)
        self.summation = backend.adjoint(spread)

    def with_phases(self, phase_factors: Array) -> "Expansion":
        other = copy.copy(self)
        other.phase_factors = phase_factors
        return other

    def to_table(self, x: Array) -> Array:
        listed = x if self.basis is None else self.backend.apply(self.basis, x)
        return (
            listed
            if self.phase_factors is None
            else self.backend.by_sample(mul, listed, self.phase_factors)
        )

    def from_table(self, b: Array) -> Array:
        if self.phase_factors is not None:
            b = self.backend.by_sample(mul, b, self.backend.conj(self.phase_factors))
        return b if self.basis is None else self.backend.apply(self.backend.adjoint(self.basis), b)

    def conforming(self, x: Array) -> Array:
        """The conforming coefficients of Z x."""
        backend = self.backend
        if self.basis is not None:
            return self.to_table(x)
        if self.size == self.dofmap.size:
            return x
        return backend.take_or_zero(x, self.numbers, self.fixed)

    def restricted(self, b: Array) -> Array:
        """Zᴴ b, for loads that are summed on the conforming unknowns already."""
        return self.backend.take(b, self.free) if self.basis is None else self.from_table(b)

    def gather(self, x: Array) -> Array:
        """Z x, as (n_triangles, k, columns)."""
        backend = self.backend
        if self.basis is not None:
            return self.dofmap.gather(self.to_table(x))
        padded = backend.xp.concat([x, backend.zeros((1, x.shape[1]), x.dtype)])
        return backend.take(padded, self.table)

    def scatter(self, local: Array) -> Array:
        """Zᴴ b."""
        backend = self.backend
        if self.basis is not None:
            return self.from_table(self.dofmap.scatter(local))
        flat = backend.xp.reshape(local, (self.dofmap.n_broken, local.shape[2]))
        return backend.apply(self.summation, flat)[: self.size, :]

    def scatter_sizes(self, local: Array, power: int) -> Array:
        """Zᴴ b with the entries of |Z| raised to a power, so that nothing cancels."""
        backend = self.backend
        if self.basis is None:
            return self.scatter(local)
        sizes = backend.with_values(
            self.basis, backend.xp.abs(backend.parts(self.basis)[0]) ** power
        )
        return backend.apply(backend.adjoint(sizes), self.dofmap.scatter(local))

    def reach(self) -> Array | float:
        """The largest coefficient that free dofs up to one can give, as (n_triangles, 1, 1)."""
        backend = self.backend
        if self.basis is None:
            return 1.0
        sums = backend.apply(backend.moduli(self.basis), backend.zeros((self.size, 1)) + 1.0)
        return backend.xp.max(self.dofmap.gather(sums), axis=1, keepdims=True)
