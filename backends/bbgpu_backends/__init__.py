"""Arrays, sparse matrices and sparse solvers on NumPy/SciPy or CuPy. Internal to bbgpu."""

from . import batched
from .backend import HOST, Array, Backend, Sparse, to_numpy
from .chain import Factorization, SolverChain, equilibrate
from .choice import availability, get_backend
from .errors import FallbackError, FallbackWarning, SolveError, warn
from .threads import one_blas_thread

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "Factorization",
    "FallbackError",
    "FallbackWarning",
    "SolveError",
    "SolverChain",
    "Sparse",
    "availability",
    "batched",
    "equilibrate",
    "get_backend",
    "one_blas_thread",
    "to_numpy",
    "warn",
]
