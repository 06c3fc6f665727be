"""Arrays, sparse matrices and sparse solvers on NumPy/SciPy or CuPy. Internal to bbgpu."""

from .backend import HOST, Backend, to_numpy
from .chain import Origin, SolverChain, SparseInverse
from .choice import availability, get_backend
from .compiling import WORTH_LOADING, job_size
from .errors import FallbackError, FallbackWarning, SolveError, SolverFailure, warn
from .solvers import Structure
from .threads import one_blas_thread
from .types import Array, DType, Sparse

__all__ = [
    "HOST",
    "WORTH_LOADING",
    "Array",
    "Backend",
    "DType",
    "FallbackError",
    "FallbackWarning",
    "Origin",
    "SolveError",
    "SolverChain",
    "SolverFailure",
    "Sparse",
    "SparseInverse",
    "Structure",
    "availability",
    "get_backend",
    "job_size",
    "one_blas_thread",
    "to_numpy",
    "warn",
]
