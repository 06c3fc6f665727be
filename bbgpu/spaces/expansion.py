"""Z and Zᴴ as operations between columns of coordinates and the triangles' coefficients."""

import numpy as np

from bbgpu_backends import Array

from .null_space import NullSpace
from .numbering import Numbering


class Expansion:
    """From the coordinates `order`, by default all, to the local functions of `numbering`."""

    def __init__(self, null_space: NullSpace, numbering: Numbering, order: Array = None) -> None:
        self.numbering, self.backend = numbering, numbering.backend
        backend, free = self.backend, null_space.free if order is None else null_space.free[order]
        self.size, self.basis = len(free), None
        if not null_space.is_selection:
            self.basis = (
                null_space.on(backend)
                if order is None
                else backend.sparse(null_space.basis[: numbering.size][:, order])
            )
            return
        numbers = np.full(numbering.size, self.size, np.int32)  # one past the last stands for zero
        numbers[free] = np.arange(self.size)
        self.table = backend.take(backend.asarray(numbers), numbering.unknowns)
        spread = backend.selection(backend.xp.reshape(self.table, (-1,)), self.size + 1)
        self.summation = backend.adjoint(spread)

    def gather(self, x: Array) -> Array:
        """Z x, as (n_triangles, k, columns)."""
        backend = self.backend
        if self.basis is not None:
            return self.numbering.gather(backend.apply(self.basis, x))
        padded = backend.xp.concat([x, backend.zeros((1, x.shape[1]), x.dtype)])
        return backend.take(padded, self.table)

    def scatter(self, local: Array) -> Array:
        """Zᴴ b."""
        backend = self.backend
        if self.basis is not None:
            return backend.apply(backend.adjoint(self.basis), self.numbering.scatter(local))
        flat = backend.xp.reshape(local, (self.numbering.n_broken, local.shape[2]))
        return backend.apply(self.summation, flat)[: self.size, :]
