"""SciPy's SuperLU, on the host."""

import scipy.sparse
import scipy.sparse.linalg

from ..types import Array, Sparse
from .base import Solver, Structure


class SuperLU(Solver):
    """Sparse LU in the caller's ordering. It leaves the diagonal only for a nearly zero pivot."""

    name = "superlu"

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        return structure.ordered

    def factorize(self, matrix: Sparse) -> None:
        self.factors = None  # free the old factors first
        self.factors = scipy.sparse.linalg.splu(
            matrix.T if self.structure.symmetric else matrix.tocsc(),
            permc_spec="NATURAL",
            diag_pivot_thresh=1e-6,
            options={"SymmetricMode": True},
        )

    def solve(self, columns: Array) -> Array:
        assert self.factors is not None
        return self.factors.solve(columns)


class PivotingSuperLU(SuperLU):
    """Sparse LU with partial pivoting: several times slower, and the last resort."""

    name = "superlu-pivoting"

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        return True

    def factorize(self, matrix: Sparse) -> None:
        self.factors = None
        self.factors = scipy.sparse.linalg.splu(matrix.tocsc())
