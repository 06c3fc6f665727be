"""The span of some solutions, which grows as more are found."""

import numpy as np

from bbgpu.solvers.orthonormal import orthonormalized
from bbgpu.systems.equilibration import Equilibration
from bbgpu_backends import Array, Backend, to_numpy


class Span:
    """An orthonormal basis, as rows."""

    def __init__(self, backend: Backend, n: int, drop: float) -> None:
        """Directions that are less than `drop` of a vector are left out."""
        self.backend = backend
        self.drop = drop
        self.rank = 0
        self._rows = backend.empty((0, n))
        self.weights = np.zeros((0, 0))  # the coordinates of all that it was given, as columns

    @property
    def rows(self) -> Array:
        return self._rows[: self.rank, :]

    def absorb(self, columns: Array) -> float:
        """Add columns, and return the largest share of one that lay outside the span."""
        backend = self.backend
        xp = self.backend.xp
        old = self.rank
        lengths = backend.norm(columns, 0)
        given = np.flatnonzero(to_numpy(lengths))
        if not len(given):
            return 0.0
        columns = backend.take_columns(
            columns / backend.safe_divisor(lengths), backend.asarray(given)
        )
        dtype = xp.result_type(columns, self._rows)
        basis = backend.cast(self.rows, dtype)
        new = orthonormalized(backend, backend.cast(columns, dtype), basis, drop=self.drop)
        self.rank += new.vectors.shape[1]
        if self.rank > self._rows.shape[0] or dtype != self._rows.dtype:
            self._rows = backend.empty((2 * self.rank + 16, columns.shape[0]), dtype)
            self._rows[:old, :] = basis
        self._rows[old : self.rank, :] = new.vectors.mT
        coordinates = np.asarray(new.coordinates)
        self.weights = np.hstack(
            [np.pad(self.weights, ((0, self.rank - old), (0, 0))), coordinates]
        )
        return float(np.linalg.norm(coordinates[old:], axis=0).max())


class SolutionSpan(Span):
    """A span that is orthonormal in the unknowns as one sample's equilibration scales them."""

    def __init__(self, equilibration: Equilibration, drop: float) -> None:
        super().__init__(equilibration.backend, equilibration.right.shape[0], drop)
        self.left = equilibration.left
        self.right = equilibration.right

    def absorb(self, columns: Array) -> float:
        return super().absorb(columns / self.right)

    def bases(self) -> tuple[Array, Array]:
        """The test and the trial vectors, as columns."""
        trial = self.rows.mT * self.right
        return trial if self.left is self.right else self.rows.mT * self.left, trial
