"""The norms and the backward error of a residual, in one pass over the vectors."""

import numpy as np
from llvmlite import ir

from ..types import Array
from .compiler import kernel
from .simd import INTEGER, SimdArray, instruction, modulus, shuffled
from .storage import aligned_empty, as_simd, lanes

# What is gathered for each pack of a row. The last five are sums of squares.
PEAK, ERROR, CHECK, RESIDUAL, LOAD, SCALED_RESIDUAL, SCALED_LOAD, SCALED_X = range(8)
FIELDS = 8


def _keep_largest(builder: ir.IRBuilder, totals: SimdArray, at: ir.Value, value: ir.Value) -> None:
    old = totals.load(at)
    totals.store(at, builder.select(builder.fcmp_ordered(">", value, old), value, old))


@instruction
def _peak(
    builder: ir.IRBuilder, totals: SimdArray, at: ir.Value, x: SimdArray, i: ir.Value
) -> None:
    _keep_largest(builder, totals, at, modulus(builder, x.load(i), x.is_complex))


@instruction
def _accumulate(
    builder: ir.IRBuilder,
    totals: SimdArray,
    at: ir.Value,
    rhs: SimdArray,
    x: SimdArray,
    image: SimdArray,
    i: ir.Value,
    bounds: SimdArray,
    left: SimdArray,
    right: SimdArray,
    row: ir.Value,
) -> None:
    """Turn one pack of `image` into the residual, and add it to the maxima and sums in `totals`.

    For a complex sample, each real number stands in both lanes.
    """
    parts = 1 + x.is_complex
    samples = x.doubles // parts
    times = builder.fmul
    bound, row_size, column_size = (
        shuffled(
            builder,
            builder.load(sizes.pointer(builder.mul(row, INTEGER(samples)), samples), align=8),
            [lane // parts for lane in range(x.doubles)],
        )
        for sizes in (bounds, left, right)
    )
    b = rhs.load(i)
    r = builder.fsub(b, image.load(i))
    image.store(i, r)
    allowed = builder.fadd(times(bound, totals.load(at)), modulus(builder, b, x.is_complex))
    allowed = builder.fadd(allowed, ir.Constant(b.type, [np.finfo(float).tiny] * x.doubles))
    error = builder.fdiv(modulus(builder, r, x.is_complex), allowed)
    _keep_largest(builder, totals, builder.add(at, INTEGER(ERROR)), error)
    scaled = times(r, row_size), times(b, row_size), builder.fdiv(x.load(i), column_size)
    # A maximum would lose a NaN, which this sum keeps.
    for field, term in enumerate([error, *(times(z, z) for z in (r, b, *scaled))], CHECK):
        place = builder.add(at, INTEGER(field))
        totals.store(place, builder.fadd(totals.load(place), term))


@kernel
def _measure(
    rhs: np.ndarray,
    x: np.ndarray,
    image: np.ndarray,
    bounds: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    totals: np.ndarray,
    groups: int,
) -> None:
    """Find the largest modulus of x in a first pass, and accumulate the residual in a second."""
    m = len(totals) // FIELDS
    for row in range(len(x) // m):
        for c in range(m):
            _peak(totals, FIELDS * c, x, row * m + c)
    for row in range(len(x) // m):
        for group in range(groups):
            own = row * groups + group
            for c in range(group, m, groups):
                _accumulate(
                    totals, FIELDS * c, rhs, x, image, row * m + c, bounds, left, right, own
                )


def residual_norms(
    rhs: Array, x: Array, image: Array, bounds: Array, left: Array, right: Array
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compute r = b - Ax, the backward errors, and the norms of r, b, left r, left b and x / right.

    `image` is Ax, and is overwritten by r. `bounds` are the row sums of |A|, as (n, samples).
    """
    dtype = np.result_type(rhs, x, image)
    wide = bounds.shape[1] > 1
    vectors = [as_simd(v, dtype, wide) for v in (rhs, x, image)]
    per_pack = lanes(dtype) if wide else 1
    totals = aligned_empty(FIELDS * x.shape[1] // per_pack, dtype, wide)
    totals[...] = 0
    sums, rows, columns = (as_simd(v, float, False) for v in (bounds, left, right))
    groups = bounds.shape[1] // per_pack
    _measure(vectors[0], vectors[1], vectors[2], sums, rows, columns, totals, groups)
    by_field = totals.reshape(-1, FIELDS, per_pack).swapaxes(0, 1).reshape(FIELDS, -1)
    is_finite = np.isfinite(by_field[CHECK] + by_field[PEAK])
    norms = np.sqrt(by_field[RESIDUAL:].real + by_field[RESIDUAL:].imag)
    return vectors[2].reshape(x.shape), np.where(is_finite, by_field[ERROR].real, np.inf), norms
