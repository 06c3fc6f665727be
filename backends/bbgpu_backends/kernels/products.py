"""Products with a matrix that is never stored, triangle by triangle."""

import numpy as np

from .. import threads
from ..types import Array
from .compiler import kernel
from .simd import add, clear, copy, entry, subtract_column
from .storage import aligned_empty, as_simd, integers, lanes

FEWEST_TO_SPLIT = 1 << 20  # entries of the element matrices, for each thread
MOST_THREADS = 4  # each needs a result of its own


@kernel
def _product(
    first: int,
    last: int,
    rows: np.ndarray,
    columns: np.ndarray,
    factors: np.ndarray,
    reference: np.ndarray,
    x: np.ndarray,
    m: int,
    groups: int,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add the products with the element matrices from `first` to `last` to `out`.

    Rows and columns beyond the arrays are left out. The two minus signs cancel.
    """
    n = len(rows)
    height = rows.shape[1]
    width = columns.shape[1]
    size = height * width
    n_rows = len(out) // m
    n_columns = len(x) // m
    gathered = size
    image = size + width
    for t in range(first, last):
        for group in range(groups):
            own = t * groups + group
            depth = len(reference) // size
            subtract_column(
                scratch, 0, 0, reference, 0, size, factors, own, n * groups, size, depth, 0
            )
            for c in range(group, m, groups):
                for b in range(width):
                    unknown = entry(columns, t * width + b)
                    if unknown < n_columns:
                        copy(scratch, gathered + b, x, unknown * m + c)
                    else:
                        clear(scratch, gathered + b, 1)
                subtract_column(
                    scratch, image, 0, scratch, 0, height, scratch, gathered, 1, height, width, 0
                )
                for a in range(height):
                    unknown = entry(rows, t * height + a)
                    if unknown < n_rows:
                        add(out, unknown * m + c, scratch, image + a)


def product(
    tables: tuple[Array, Array], n_rows: int, factors: Array, reference: np.ndarray, x: Array
) -> np.ndarray:
    """Σ_t Σ_q factors[q, t] reference[q] @ x[tables[1][t]], added up in the rows tables[0][t].

    `factors` has a last axis of samples: one, or as many as fill some vectors.
    """
    _, n, samples = factors.shape
    dtype = factors.dtype
    wide = samples > 1
    per_pack = lanes(dtype) if wide else 1
    m = x.shape[1] // per_pack
    arguments = (
        integers(tables[0]),
        integers(tables[1]),
        as_simd(factors, dtype, wide),
        as_simd(reference.mT, float if wide else dtype, False),
        as_simd(x, dtype, wide),
        m,
        samples // per_pack,
    )
    shares = min(threads.thread_count(), MOST_THREADS, n * reference[0].size // FEWEST_TO_SPLIT)

    def part(first: int, last: int, shares: int) -> np.ndarray:
        if shares > 1:
            middle = (first + last) // 2
            left, right = threads.side_by_side(
                lambda: part(first, middle, shares // 2), lambda: part(middle, last, shares // 2)
            )
            return np.add(left, right, out=left)
        out, scratch = (
            aligned_empty(size, dtype, wide) for size in (n_rows * m, 3 * reference[0].size)
        )
        out[...] = 0
        _product(first, last, *arguments, out, scratch)
        return out

    return part(0, n, 1 if wide else shares).reshape(n_rows, x.shape[1])
