"""A stand-in for cuBLAS. The first argument of each function is a handle."""

from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from .device import DATA_TYPES, LETTERS, matrices, replace_module, store, vector

CONSTANTS = {"CUBLAS_OP_T": 1, "CUBLAS_OP_C": 2, "CUBLAS_POINTER_MODE_DEVICE": 1}
for bits, first in (32, 68), (64, 70):
    CONSTANTS |= {f"CUBLAS_COMPUTE_{bits}F": first, f"CUBLAS_COMPUTE_{bits}F_PEDANTIC": first + 1}
CONSTANTS["CUBLAS_COMPUTE_32F_FAST_TF32"] = 77


def _operand(operation, shape, read):
    """`read` takes the shape in which it is stored."""
    stored = read(shape[::-1] if operation else shape)
    return stored if not operation else stored.mT if operation == 1 else stored.conj().mT


def _listed(pointers, shape, leading, dtype, count):
    """Matrices given by an array of pointers. Unless these are evenly spaced, it is a copy."""
    starts, item = vector(pointers, count, "i8"), np.dtype(dtype).itemsize
    steps = np.diff(starts)
    if (steps == steps[:1]).all() and (steps >= 0).all():
        return matrices(int(starts[0]), shape, leading, dtype, count, int(steps[:1].sum()) // item)
    distinct, which = np.unique(starts, return_inverse=True)
    return np.concatenate([matrices(x, shape, leading, dtype) for x in distinct.tolist()])[which]


def _update(out, alpha, product, beta):
    alpha, beta = (vector(x, 1, out.dtype)[0] for x in (alpha, beta))
    product = product if alpha == 1 else alpha * product
    out[...] = product + beta * out if beta else product


def gemm_strided(
    _, op_a, op_b, m, n, k, alpha, a, kind, lda, step_a, b, __, ldb, step_b, beta, c, ___, ldc,
    step_c, count, *options,
):  # fmt: skip
    dtype = DATA_TYPES[kind]
    left = _operand(op_a, (m, k), lambda shape: matrices(a, shape, lda, dtype, count, step_a))
    right = _operand(op_b, (k, n), lambda shape: matrices(b, shape, ldb, dtype, count, step_b))
    _update(matrices(c, (m, n), ldc, dtype, count, step_c).mT, alpha, right.mT @ left.mT, beta)


def gemm(_, op_a, op_b, m, n, k, alpha, a, kind, lda, b, __, ldb, beta, c, ___, ldc, *options):
    operands = a, kind, lda, 0, b, kind, ldb, 0, beta, c, kind, ldc, 0
    gemm_strided(_, op_a, op_b, m, n, k, alpha, *operands, 1)


def gemm_listed(dtype, _, op_a, op_b, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, count):
    left = _operand(op_a, (m, k), lambda shape: _listed(a, shape, lda, dtype, count))
    right = _operand(op_b, (k, n), lambda shape: _listed(b, shape, ldb, dtype, count))
    _update(_listed(c, (m, n), ldc, dtype, count).mT, alpha, right.mT @ left.mT, beta)


def gemv(dtype, _, operation, m, n, alpha, a, lda, x, step_x, beta, y, step_y):
    assert step_x == step_y == 1
    rows, columns = (n, m) if operation else (m, n)
    matrix = _operand(operation, (rows, columns), lambda shape: matrices(a, shape, lda, dtype))[0]
    _update(vector(y, rows, dtype), alpha, matrix @ vector(x, columns, dtype), beta)


def geam(dtype, _, op_a, op_b, m, n, alpha, a, lda, beta, b, ldb, c, ldc):
    assert vector(beta, 1, dtype)[0] == 0, "CuPy only transposes with it"
    first = _operand(op_a, (m, n), lambda shape: matrices(a, shape, lda, dtype))
    _update(matrices(c, (m, n), ldc, dtype), alpha, first, beta)


def dot(dtype, _, n, x, step_x, y, step_y, result):
    store(result, [np.vdot(vector(x, n, dtype), vector(y, n, dtype))], dtype)


def norm(dtype, _, n, x, step, result):
    store(result, [np.linalg.norm(vector(x, n, dtype))], dtype.lower())


def getrf(dtype, _, n, a, lda, pivots, info, count):
    factorize, blocks = (
        get_lapack_funcs("getrf", dtype=dtype),
        _listed(a, (n, n), lda, dtype, count),
    )
    orders, codes = vector(pivots, count * n).reshape(count, n), vector(info, count)
    for i, block in enumerate(blocks):
        block[...], orders[i], codes[i] = factorize(block)


def getrs(dtype, _, operation, n, m, a, lda, pivots, b, ldb, info, count):
    solve, blocks = get_lapack_funcs("getrs", dtype=dtype), _listed(a, (n, n), lda, dtype, count)
    orders, loads = (
        vector(pivots, count * n).reshape(count, n),
        _listed(b, (n, m), ldb, dtype, count),
    )
    for block, order, load in zip(blocks, orders, loads, strict=True):
        load[...] = solve(block, order, load, operation)[0]
    store(info, [0])


def install():
    calls = {"gemmEx": gemm, "gemmStridedBatchedEx": gemm_strided}
    for letter, dtype in LETTERS.items():
        typed = {"gemmBatched": gemm_listed, "getrfBatched": getrf, "getrsBatched": getrs}
        typed |= {"gemv": gemv, "geam": geam, "dot" + "c" * dtype.isupper(): dot}
        calls |= {letter + name: partial(function, dtype) for name, function in typed.items()}
        calls[{"c": "sc", "z": "dz"}.get(letter, letter) + "nrm2"] = partial(norm, dtype)
    replace_module("cupy_backends.cuda.libs.cublas", calls, getPointerMode=lambda _: 0, **CONSTANTS)
