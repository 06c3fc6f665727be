"""NVIDIA's cuDSS through nvmath-python, on the device."""

import functools
import sys
import weakref
from types import ModuleType

import cupy
import cupyx.scipy.sparse

from ..errors import LIBRARY_ERRORS, describe
from ..types import Array, Sparse
from .base import Solver, Structure

COLUMNS = 8  # the plan fixes the shape of the right-hand side


def _errors() -> tuple[type[Exception], ...]:
    """cuDSS has an exception of its own, which exists once nvmath has been imported."""
    bindings = sys.modules.get("nvmath.bindings.cudss")
    return (*LIBRARY_ERRORS, bindings.cuDSSError) if bindings else LIBRARY_ERRORS


@functools.cache
def _library() -> ModuleType | str:
    """Import nvmath's sparse solvers, or return the reason why they are of no use.

    Only making a solver shows whether cuDSS itself loads.
    """
    try:
        import nvmath.sparse.advanced as library

        indices = cupy.arange(2, dtype=cupy.int32)
        one = cupyx.scipy.sparse.csr_matrix((cupy.ones(1), indices[:1], indices), shape=(1, 1))
        library.DirectSolver(one, cupy.ones(1), options=library.DirectSolverOptions()).free()
    except MemoryError:
        raise
    except _errors() as error:
        return describe(error)
    return library


class CuDSS(Solver):
    """Sparse Cholesky, LDLᵀ or LU on the GPU. The analysis is kept for new values."""

    name = "cudss"
    on_device = True
    is_tuned = True
    matrix: Sparse

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure)
        self.errors = _errors()

    @classmethod
    def load(cls) -> ModuleType:
        library = _library()
        if isinstance(library, str):
            raise ImportError(library)
        return library

    @classmethod
    def suits(cls, structure: Structure) -> bool:
        return not isinstance(_library(), str)

    def factorize(self, matrix: Sparse) -> None:
        cupy.get_default_memory_pool().free_all_blocks()  # cuDSS allocates outside the pool
        if hasattr(self, "solver"):
            # In place, because handing over a new matrix would discard the plan.
            self.matrix.data[...] = matrix.data
        else:
            self._create(matrix)
            self.solver.plan()
        self.solver.factorize()

    def _create(self, matrix: Sparse) -> None:
        library = self.load()
        structure = self.structure
        indices, indptr = (x.astype(cupy.int32) for x in (matrix.indices, matrix.indptr))
        parts = matrix.data.copy(), indices, indptr
        self.matrix = cupyx.scipy.sparse.csr_matrix(parts, shape=matrix.shape)
        kind = "SPD" if structure.definite else "SYMMETRIC" if structure.symmetric else "GENERAL"
        options = library.DirectSolverOptions(
            sparse_system_type=library.DirectSolverMatrixType[kind]
        )
        self.rhs = cupy.zeros((matrix.shape[0], COLUMNS), matrix.dtype, order="F")
        self.solver = library.DirectSolver(self.matrix, self.rhs, options=options)
        weakref.finalize(self, self.solver.free)

    def solve(self, columns: Array) -> Array:
        solution = cupy.empty_like(columns)
        for start in range(0, columns.shape[1], COLUMNS):
            block = columns[:, start : start + COLUMNS]
            self.rhs[:, : block.shape[1]] = block
            solution[:, start : start + COLUMNS] = self.solver.solve()[:, : block.shape[1]]
        return solution
