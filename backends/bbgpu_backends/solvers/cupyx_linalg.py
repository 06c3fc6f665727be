"""CuPy's own sparse solvers, on the device. Its `splu` is left out: that runs on the host."""

import warnings
from types import ModuleType

import cupy
import cupyx.scipy.sparse

from ..errors import LIBRARY_ERRORS
from ..types import Array, Sparse
from .base import Solver

# The sparse QR keeps no factors and does not scale, so larger systems get a Krylov method.
LARGEST_QR = 20_000
# Without a preconditioner, a Krylov method that needs more should give way to the host.
MAX_ITERATIONS = 5_000


class CupyxLinalg(Solver):
    """cuSOLVER's sparse QR for small systems, and CG or GMRES for large ones."""

    name = "cupyx"
    on_device = True
    errors = (*LIBRARY_ERRORS, UserWarning)

    @classmethod
    def load(cls) -> ModuleType:
        import cupyx.scipy.sparse.linalg as linalg

        return linalg

    def factorize(self, matrix: Sparse) -> None:
        self.linalg = self.load()
        indices, indptr = (x.astype(cupy.int32) for x in (matrix.indices, matrix.indptr))
        self.matrix = cupyx.scipy.sparse.csr_matrix(
            (matrix.data, indices, indptr), shape=matrix.shape
        )

    def solve(self, columns: Array) -> Array:
        solutions = [self._solve(columns[:, j].copy()) for j in range(columns.shape[1])]
        return cupy.stack(solutions, axis=1)

    def _solve(self, rhs: Array) -> Array:
        """Solve for one right-hand side.

        Raises if the matrix is singular or the iteration stalls.
        """
        if self.matrix.shape[0] <= LARGEST_QR:
            # Its only sign of a singular matrix is a warning.
            with warnings.catch_warnings():
                warnings.filterwarnings("error", ".*singular")
                return self.linalg.spsolve(self.matrix, rhs)
        limits = {"rtol": 1e-13, "atol": 0.0, "maxiter": MAX_ITERATIONS}
        if self.structure.definite:
            solution, unfinished = self.linalg.cg(self.matrix, rhs, **limits)
        else:
            solution, unfinished = self.linalg.gmres(self.matrix, rhs, restart=100, **limits)
        if unfinished:
            raise RuntimeError(f"no convergence in {MAX_ITERATIONS} iterations")
        return solution
