"""Stand-ins for cuSOLVER, Thrust and cuDSS, with known quirks and the faults that tests choose."""

import inspect
import warnings
from functools import partial

import cupy
import cupyx  # noqa: F401
import numpy as np
import nvmath.sparse.advanced as nvmath
import scipy.sparse
import scipy.sparse.linalg
from nvmath.bindings.cudss import Status, cuDSSError
from scipy.linalg import get_lapack_funcs

from .device import (
    DEVICE,
    LETTERS,
    library_call,
    matrices,
    placed,
    replace_module,
    store,
    vector,
    viewed,
)

REAL_SOLVER = nvmath.DirectSolver


def _on_host(matrix):
    parts = (viewed(x).copy() for x in (matrix.data, matrix.indices, matrix.indptr))
    return scipy.sparse.csr_array(tuple(parts), matrix.shape)


def _spoiled(solver, solution):
    match DEVICE.faults.get(solver):
        case "nan":
            return solution * np.nan
        case "wrong":
            return np.roll(solution, 1, axis=0) + 0.3 * solution
        case "inexact":
            return (solution.T * (1 + 1e-6 * np.cos(np.arange(len(solution))))).T
        case "memory":
            raise cupy.cuda.memory.OutOfMemoryError(1 << 40, 0)
    return solution


# cuSOLVER


def qr(dtype, _, m, n, a, lda, factors, work, size, info):
    matrix = matrices(a, (m, n), lda, dtype)[0]
    matrix[...], scales, *_ = get_lapack_funcs("geqrf", dtype=dtype)(matrix)
    store(factors, scales, dtype)
    store(info, [0])


def factorize(dtype, _, m, n, a, lda, work, pivots, info):
    matrix = matrices(a, (m, n), lda, dtype)[0]
    matrix[...], order, code = get_lapack_funcs("getrf", dtype=dtype)(matrix)
    store(pivots, order)
    store(info, [code])


def substitute(dtype, _, operation, n, m, a, lda, pivots, b, ldb, info):
    matrix, loads = matrices(a, (n, n), lda, dtype)[0], matrices(b, (n, m), ldb, dtype)[0]
    solve = get_lapack_funcs("getrs", dtype=dtype)
    loads[...] = solve(matrix, vector(pivots, n), loads, operation)[0]
    store(info, [0])


def eigh(a, UPLO="L", with_eigen_vector=True):
    values, vectors = np.linalg.eigh(viewed(a), UPLO)
    return (placed(values), placed(vectors)) if with_eigen_vector else placed(values)


def svd(a, *options):
    left, values, right = np.linalg.svd(viewed(a))
    return placed(left), placed(values), placed(right.conj().mT)


def sparse_qr(A, b, **options):
    assert A.indices.dtype == np.int32
    try:
        if DEVICE.faults.get("cupyx") == "singular":
            raise RuntimeError
        solution = scipy.sparse.linalg.splu(_on_host(A).tocsc()).solve(viewed(b))
    except RuntimeError:
        warnings.warn("A is not positive definite or near singular under tolerance", stacklevel=2)
        solution = viewed(b)
    return placed(_spoiled("cupyx", solution))


# Thrust


def sort(dtype, data, keys, shape):
    vector(data, np.prod(shape), dtype).reshape(shape).sort()


def argsort(dtype, out, data, keys, shape):
    store(
        out, vector(data, np.prod(shape), dtype).reshape(shape).argsort(stable=True).ravel(), "i8"
    )


def lexsort(dtype, out, keys, n_keys, n):
    store(out, np.lexsort(vector(keys, n_keys * n, dtype).reshape(n_keys, n)), "i8")


class DirectSolver:
    """It reads its operands where they lie, and one triangle only if it is told of a symmetry."""

    def __init__(self, *arguments, **options):
        given = inspect.signature(REAL_SOLVER).bind(*arguments, **options).arguments
        if DEVICE.faults.get("cudss") == "library":
            raise RuntimeError("Failure finding libcudss.so")
        self.a, self.b, self.kind = given["a"], given["b"], given["options"].sparse_system_type.name
        assert self.a.format == "csr" and self.b.flags.f_contiguous and self.a.dtype == self.b.dtype
        self.is_planned, self.factors = False, None

    def plan(self):
        DEVICE.calls["cudss.plan"] += 1
        DEVICE.calls[f"cudss.{self.kind}"] += 1
        self.is_planned = True

    @partial(library_call, "cudss.factorize")
    def factorize(self):
        matrix = _on_host(self.a)
        assert self.is_planned and matrix.has_canonical_format
        if DEVICE.faults.get("cudss") == "singular":
            raise cuDSSError(Status.EXECUTION_FAILED)
        if self.kind != "GENERAL":
            matrix = scipy.sparse.tril(matrix) + scipy.sparse.tril(matrix, -1).T
        try:
            self.factors = scipy.sparse.linalg.splu(matrix.tocsc())
        except RuntimeError:  # small pivots are replaced without a word
            shift = 1e-13 * scipy.sparse.eye_array(matrix.shape[0])
            self.factors = scipy.sparse.linalg.splu((matrix + shift).tocsc())

    @partial(library_call, "cudss.solve")
    def solve(self):
        return placed(_spoiled("cudss", self.factors.solve(viewed(self.b))), "F")

    def free(self):
        self.factors = None


def install():
    calls, unused = {}, dict.fromkeys(["sorgqr", "dorgqr", "cungqr", "zungqr"])
    for letter, dtype in LETTERS.items():
        typed = {"geqrf": qr, "getrf": factorize, "getrs": substitute}
        calls |= {letter + name: partial(function, dtype) for name, function in typed.items()}
    replace_module("cupy_backends.cuda.libs.cusolver", calls, **unused)
    replace_module(
        "cupyx.cusolver",
        {"syevj": eigh, "csrlsvqr": sparse_qr, "_gesvdj_batched": svd, "_gesvd_batched": svd},
        check_availability=lambda name: True,
        _geqrf_orgqr_batched=None,
    )
    for function in sort, argsort, lexsort:
        setattr(cupy.cuda.thrust, function.__name__, library_call(function.__name__, function))
    nvmath.DirectSolver = DirectSolver
