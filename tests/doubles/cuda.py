"""A test double of cupy, cupyx and nvmath, with their known quirks and chosen faults."""

import contextlib
import enum
import sys
import types
import warnings

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu_backends import HOST

from . import installed
from .arrays import LEDGER, DeviceArray, DeviceSparse, inside, on_device, outside

ITERATIVE = "cupyx/scipy/sparse/linalg/_iterative.py"
SOLVE = "cupyx/scipy/sparse/linalg/_solve.py"
DIRECT = "nvmath/sparse/advanced/direct_solver.py"
CONFIGURATION = "nvmath/sparse/advanced/_configuration.py"
REPLACED = (
    "cupy",
    "cupyx",
    "nvmath",
    "array_api_compat.cupy",
    "bbgpu_backends.cuda",
    "bbgpu_backends.solvers.cu",
)


class OutOfMemoryError(MemoryError):
    pass


class cuDSSError(Exception):
    pass


def _module(name, **members):
    module = types.ModuleType(name)
    module.__dict__.update(members, __path__=[])
    return module


def _mirror(name, host):
    """The functions that the installed module and NumPy both have."""
    real, module = installed.real()[0][name], _module(name)
    for member in dir(real):
        value = getattr(host, member, None) if not member.startswith("_") else None
        if isinstance(value, type | float) or member in (
            "result_type",
            "issubdtype",
            "isdtype",
            "can_cast",
        ):
            plain = isinstance(value, type | float)
            setattr(
                module,
                member,
                value if plain else lambda *a, f=value: f(*(getattr(x, "_held", x) for x in a)),
            )
        elif callable(value):
            setattr(module, member, on_device(value, getattr(real, member)))
    module.__all__ = [member for member in vars(module) if not member.startswith("_")]
    return module


def _upload(a, dtype=None, copy=None):
    if isinstance(a, DeviceArray):
        return outside(np.array(a._held, dtype, copy=copy or None))
    LEDGER.transfers.append(np.size(a))
    return outside(np.array(a, dtype))


def _batched_solve(a, b):
    if a.shape[:-2] != b.shape[:-2]:
        raise ValueError("cupy.linalg.solve does not broadcast")
    return HOST.solve(a, b)  # a singular member raises nothing


def _spoiled(solver, solution):
    """The answer, or what the chosen fault makes of it."""
    match LEDGER.faults.get(solver):
        case "nan":
            return solution * np.nan
        case "wrong":
            return np.roll(solution, 1) + 0.3 * solution
        case "inexact":
            return solution * (1 + 1e-6 * np.cos(np.arange(len(solution))))
        case "memory":
            raise OutOfMemoryError("Out of memory allocating 8,000,000,000 bytes")
    return solution


def _spsolve(*args, **kwargs):
    A, b = inside(installed.parsed_signature(SOLVE, "spsolve").bind(*args, **kwargs).args)
    LEDGER.calls.append("spsolve")
    if A.indices.dtype != np.int32:
        raise ValueError("spsolve needs int32 indices")
    try:
        if LEDGER.faults.get("cupyx") == "singular":
            raise RuntimeError
        solution = scipy.sparse.linalg.splu(A.tocsc()).solve(b)
    except RuntimeError:
        warnings.warn("A is not positive definite or near singular under tolerance", stacklevel=2)
        solution = np.ones_like(b)
    return outside(_spoiled("cupyx", solution))


def _krylov(cupy):
    """CuPy's own cg and gmres. Only their raw cuBLAS and cuSPARSE calls are replaced."""

    def make_system(A, M, x0, b):
        LEDGER.calls.append("krylov")
        operator = types.SimpleNamespace(matvec=A.__matmul__, shape=A.shape, dtype=A.dtype)
        return operator, types.SimpleNamespace(matvec=lambda x: x), cupy.zeros_like(b), b

    def compute_hu(V):
        def step(u, j):
            h = V[:, : j + 1].conj().T @ u
            return h, u - V[:, : j + 1] @ h

        return step

    class Viewing(DeviceArray):
        """CuPy gives a view of a single element, through which gmres writes."""

        def __getitem__(self, key):
            return outside(self._held[(*key, ...)])

    def write_norm(x, out=None):
        norm = cupy.linalg.norm(x)
        if out is not None:
            out[...] = norm
        return norm

    local = types.SimpleNamespace(**vars(cupy))
    local.zeros = lambda *a, **k: (Viewing if len(a[0]) == 2 else DeviceArray)(np.zeros(*a, **k))
    namespace = {
        "cupy": local,
        "numpy": types.SimpleNamespace(zeros=_HostVector.zeros, linalg=np.linalg),
        "cublas": types.SimpleNamespace(dotc=cupy.vdot, nrm2=write_norm),
        "_make_system": make_system,
        "_make_compute_hu": compute_hu,
    }
    return {name: installed.compiled(ITERATIVE, name, namespace) for name in ("cg", "gmres")}


class _HostVector(np.ndarray):
    """gmres stores a device scalar in a host vector."""

    @classmethod
    def zeros(cls, *args, **kwargs):
        return np.zeros(*args, **kwargs).view(cls)

    def __setitem__(self, key, value):
        super().__setitem__(key, getattr(value, "_held", value))


class DirectSolver:
    def __init__(self, *args, **kwargs):
        given = (
            installed.parsed_signature(DIRECT, "DirectSolver.__init__")
            .bind(self, *args, **kwargs)
            .arguments
        )
        if LEDGER.faults.get("cudss") == "library":
            raise RuntimeError("Failure finding libcudss.so")
        self.a, self.b, self.options = given["a"], given["b"], given["options"]
        assert isinstance(self.a, DeviceSparse) and self.a._held.format == "csr"
        assert isinstance(self.b, DeviceArray) and self.b._held.flags.f_contiguous
        assert self.a.dtype == self.b.dtype
        self.planned, self.factors = False, None

    def _enter(self, name):
        installed.parsed_signature(DIRECT, f"DirectSolver.{name}").bind(self)
        LEDGER.calls.append(name)

    def plan(self):
        self._enter("plan")
        self.planned = True

    def reset_operands(self, *, a=None, b=None):
        self.planned &= a is None
        self.a, self.b = self.a if a is None else a, self.b if b is None else b

    def factorize(self):
        self._enter("factorize")
        if not self.planned or LEDGER.faults.get("cudss") == "singular":
            raise cuDSSError("EXECUTION_FAILED")
        matrix = self.a._held
        if self.options.sparse_system_type.name == "SYMMETRIC":
            matrix = scipy.sparse.tril(matrix) + scipy.sparse.tril(matrix, -1).T
        try:
            self.factors = scipy.sparse.linalg.splu(matrix.tocsc())
        except RuntimeError:  # small pivots are replaced without a word
            shift = 1e-13 * scipy.sparse.eye_array(matrix.shape[0])
            self.factors = scipy.sparse.linalg.splu((matrix + shift).tocsc())

    def solve(self):
        self._enter("solve")
        return outside(_spoiled("cudss", self.factors.solve(self.b._held)))

    def free(self):
        self.factors = None


def _options(**settings):
    assert set(settings) <= installed.members(CONFIGURATION, "DirectSolverOptions")
    return types.SimpleNamespace(**settings)


def _modules():
    real = installed.real()[0]
    cupy = _mirror("cupy", np)
    cupy.linalg, cupy.fft = _mirror("cupy.linalg", np.linalg), _mirror("cupy.fft", np.fft)
    cupy.linalg.solve = on_device(_batched_solve, real["cupy.linalg"].solve)
    cupy.linalg.annotations = None
    cupy.ndarray, cupy.asnumpy = DeviceArray, DeviceArray.get
    cupy.asarray, cupy.array = _upload, lambda a, dtype=None, copy=True: _upload(a, dtype, copy)
    cupy.get_default_memory_pool = lambda: types.SimpleNamespace(free_bytes=lambda: 0)
    assert hasattr(real["cupy"].cuda.MemoryPool, "free_bytes")

    def device():
        if LEDGER.faults.get("driver"):
            raise RuntimeError("cudaErrorInsufficientDriver")
        return 0

    calls = {
        "getDevice": device,
        "deviceSynchronize": lambda: LEDGER.calls.append("synchronize"),
        "memGetInfo": lambda: (LEDGER.free_bytes, 1 << 34),
    }
    assert all(hasattr(real["cupy.cuda.runtime"], name) for name in calls)
    cupy.cuda = _module(
        "cupy.cuda", runtime=_module("runtime", **calls), Device=contextlib.nullcontext
    )
    names = "csr_array", "csr_matrix", "bmat"
    host = {
        "csr_array": scipy.sparse.csr_array,
        "csr_matrix": scipy.sparse.csr_array,
        "bmat": scipy.sparse.block_array,
    }
    sparse = _module(
        "cupyx.scipy.sparse",
        **{n: on_device(host[n], getattr(real["cupyx.scipy.sparse"], n)) for n in names},
    )
    sparse.linalg = _module("cupyx.scipy.sparse.linalg", spsolve=_spsolve, **_krylov(cupy))
    errstate = on_device(lambda **_: contextlib.nullcontext(), real["cupyx"].errstate)
    cupyx = _module("cupyx", errstate=errstate, scipy=_module("cupyx.scipy", sparse=sparse))
    advanced = _module(
        "nvmath.sparse.advanced",
        DirectSolver=DirectSolver,
        DirectSolverOptions=_options,
        DirectSolverMatrixType=enum.Enum("Type", "GENERAL SYMMETRIC"),
    )
    nvmath = _module("nvmath", sparse=_module("nvmath.sparse", advanced=advanced))
    modules = [
        cupy,
        cupy.linalg,
        cupy.fft,
        cupy.cuda,
        _module("cupy.cuda.device", Device=type("Device", (), {})),
        cupyx,
        cupyx.scipy,
        sparse,
        sparse.linalg,
        nvmath,
        nvmath.sparse,
        advanced,
    ]
    return {module.__name__: module for module in modules}


_loaded = {}


@contextlib.contextmanager
def installed_as_cuda():
    """Within this, the library's own CuPy code imports the double."""
    from bbgpu_backends import choice

    installed.real()
    _loaded.update(_loaded or _modules())

    def swap(new):
        old = {
            name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith(REPLACED)
        }
        sys.modules.update(new)
        choice._gpu.cache_clear()
        return old

    LEDGER.reset()
    before = swap(_loaded)
    try:
        yield LEDGER
    finally:
        _loaded.update(swap(before))
