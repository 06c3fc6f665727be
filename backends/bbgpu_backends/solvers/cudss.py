"""NVIDIA's cuDSS through nvmath-python, on the device."""

import weakref
from types import ModuleType

import cupy
import cupyx.scipy.sparse

from ..types import Array, Sparse
from .base import Solver


class CuDSS(Solver):
    name = "cudss"
    on_device = True
    matrix: Sparse

    @classmethod
    def load(cls) -> ModuleType:
        import nvmath.sparse.advanced

        return nvmath.sparse.advanced

    def factorize(self, matrix: Sparse) -> None:
        if hasattr(self, "solver"):
            # In place, because handing over a new matrix would discard the plan.
            self.matrix.data[...] = matrix.data
        else:
            library = self.load()
            indices, indptr = (x.astype(cupy.int32) for x in (matrix.indices, matrix.indptr))
            self.matrix = cupyx.scipy.sparse.csr_matrix(
                (matrix.data.copy(), indices, indptr), shape=matrix.shape
            )
            kinds = library.DirectSolverMatrixType
            options = library.DirectSolverOptions(
                sparse_system_type=kinds.SYMMETRIC if self.structure.symmetric else kinds.GENERAL
            )
            self.rhs = cupy.zeros(matrix.shape[0], dtype=matrix.dtype)
            self.solver = library.DirectSolver(self.matrix, self.rhs, options=options)
            weakref.finalize(self, self.solver.free)
            self.solver.plan()
        self.solver.factorize()

    def solve(self, columns: Array) -> Array:
        # The plan fixes the shape of the right-hand side, so columns go one at a time.
        solution = cupy.empty_like(columns)
        for j in range(columns.shape[1]):
            self.rhs[...] = columns[:, j]
            solution[:, j] = self.solver.solve()
        return solution
