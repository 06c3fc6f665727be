"""Which backend a space gets, and why another is not available."""

import copyreg
import ctypes
import functools
import os

from .backend import HOST, Backend
from .compiling import load_kernels
from .errors import LIBRARY_ERRORS, announce_fallback, describe
from .solvers import HOST_SOLVERS, Solver


@functools.cache
def _gpu() -> Backend | str:
    """The CuPy backend, or the reason why there is none."""
    try:
        from cupy.cuda.compiler import CompileException

        from .cuda import CudaBackend
    except LIBRARY_ERRORS as error:
        return describe(error)
    try:
        backend = CudaBackend()
    except (*LIBRARY_ERRORS, CompileException) as error:
        return describe(error)
    copyreg.pickle(CudaBackend, _by_name)
    return backend


@functools.cache
def _has_device() -> bool:
    """Whether the CUDA driver sees a GPU. CuPy is not asked, since it may be what is missing."""
    try:
        driver = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
        count = ctypes.c_int()
        return (
            not (driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)))
            and count.value > 0
        )
    except OSError:
        return False
    except AttributeError:  # a driver that lacks these calls is a driver all the same
        return True


@functools.cache
def _warn_once_of_idle_device(reason: str) -> None:
    announce_fallback(
        f"there is a GPU, but it cannot be used ({reason}); using NumPy. Install the extra cuda12 "
        f"or cuda13, or set BBGPU_BACKEND=numpy"
    )


def get_backend(name: str | Backend = "auto") -> Backend:
    """The backend of a name. "auto" obeys BBGPU_BACKEND, and otherwise takes a GPU that works."""
    if isinstance(name, Backend):
        return name
    source = "backend"
    if name == "auto":
        name = os.environ.get("BBGPU_BACKEND", "").strip() or "auto"
        source = "BBGPU_BACKEND"
    if name not in ("auto", "numpy", "cupy"):
        raise ValueError(f"{source} must be 'auto', 'numpy' or 'cupy', not {name!r}")
    if name == "numpy":
        return HOST
    gpu = _gpu()
    if isinstance(gpu, Backend):
        return gpu
    if name == "cupy":
        announce_fallback(f"no usable GPU ({gpu}); using NumPy")
    elif _has_device():
        _warn_once_of_idle_device(gpu)
    return HOST


def _by_name(backend: Backend) -> tuple:
    """A worker that unpickles a backend chooses its own device."""
    return get_backend, (backend.name,)


copyreg.pickle(Backend, _by_name)


def availability() -> list[tuple[str, str, bool, str]]:
    """List (kind, name, available, device or reason) for each backend and sparse solver."""
    gpu = _gpu()
    rows = [("backend", "numpy", True, HOST.device_name)]
    solvers: list[tuple[type[Solver], str]] = [
        (solver, HOST.device_name) for solver in HOST_SOLVERS
    ]
    if isinstance(gpu, Backend):
        rows.append(("backend", "cupy", True, gpu.device_name))
        solvers[:0] = [(solver, gpu.device_name) for solver in gpu.device_solvers()]
    else:
        rows.append(("backend", "cupy", False, gpu))
        rows += [("solver", name, False, "needs the cupy backend") for name in ("cudss", "cupyx")]
    if os.environ.get("BBGPU_KERNELS") == "0":
        rows.append(("kernels", "numba", False, "turned off by BBGPU_KERNELS=0"))
    else:
        kernels = load_kernels()
        is_loaded = not isinstance(kernels, str)
        rows.append(("kernels", "numba", is_loaded, "cpu" if is_loaded else str(kernels)))
    for solver, device in solvers:
        try:
            solver.load()
            rows.append(("solver", solver.name, True, device))
        except ImportError as error:
            rows.append(("solver", solver.name, False, describe(error)))
    return rows
