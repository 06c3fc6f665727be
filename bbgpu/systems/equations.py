"""A linear system as the checked inverse sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from bbgpu.core.caching import Cached
from bbgpu.spaces import Constraints
from bbgpu_backends import Array, Backend, Sparse

from .equilibration import Equilibration, equilibrate
from .parts import LocalVectors


class Equations(Cached, ABC):
    """A matrix for each sample, known by its action on columns (size, m × samples)."""

    backend: Backend
    size: int
    samples = 1  # the number of matrices

    @abstractmethod
    def apply(self, x: Array) -> Array: ...

    @abstractmethod
    def compute_equilibration(self) -> Equilibration: ...

    @abstractmethod
    def adjoint(self) -> "Equations": ...

    @property
    def equilibration(self) -> Equilibration:
        return self.cached("equilibration", self.compute_equilibration)

    def noise(self) -> Array:
        return self.backend.noise(self.size)[:, None]

    def residual(self, rhs: Array, x: Array) -> Array:
        return rhs - self.apply(x)


class FieldEquations(Equations):
    """Equations whose unknowns stand for fields.

    `data` gives the boundary values, or None zeros.
    """

    @abstractmethod
    def rhs(self, loads: LocalVectors, data: Sequence[Constraints] | None) -> Array: ...

    @abstractmethod
    def coefficients(self, x: Array, data: Sequence[Constraints] | None) -> LocalVectors: ...

    @abstractmethod
    def constraint_residual(
        self, x: Array, coefficients: LocalVectors, data: Sequence[Constraints]
    ) -> float:
        """The relative residual of all raw constraint rows, also those that were discarded."""


class MatrixEquations(Equations):
    """Equations that are given as one sparse matrix."""

    def __init__(self, backend: Backend, matrix: Sparse, balance: Array | None = None) -> None:
        """`balance` is a column of factors on the rows that would make it about symmetric."""
        self.backend = backend
        self.matrix = matrix
        self.size = matrix.shape[0]
        self.balance = backend.zeros((self.size, 1)) + 1.0 if balance is None else balance

    def apply(self, x: Array) -> Array:
        return self.backend.apply(self.matrix, x)

    def compute_equilibration(self) -> Equilibration:
        backend = self.backend
        values = self.backend.parts(self.matrix)[0]
        factors = backend.take(self.balance[:, 0], backend.row_indices(self.matrix))
        scale = equilibrate(backend, backend.with_values(self.matrix, values * factors))
        bounds = backend.apply(backend.moduli(self.matrix), backend.xp.ones_like(scale))
        return Equilibration(backend, scale * self.balance, scale, [0, self.size], [bounds])

    def adjoint(self) -> Equations:
        return MatrixEquations(
            self.backend, self.backend.adjoint(self.matrix).tocsr(), self.balance
        )
