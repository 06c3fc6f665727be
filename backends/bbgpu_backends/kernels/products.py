"""Products with a matrix that is never stored, triangle by triangle."""

from functools import reduce
from itertools import pairwise
from operator import iadd

import numpy as np

from .. import threads
from ..types import Array
from .compiler import kernel
from .simd import add, clear, copy, copy_modulus, entry, prefetch_packs, subtract_column
from .storage import aligned_empty, as_simd, integers, lanes

FEWEST_TO_SPLIT = 1 << 20  # entries of the element matrices, for each thread
AHEAD = 8  # packs of each factor that are being loaded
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
    of_moduli: bool,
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
    numbers = image + height
    depth = len(reference) // size
    for t in range(first, last):
        for group in range(groups):
            for q in range(depth):
                own = (q * n + t) * groups + group
                prefetch_packs(factors, own + AHEAD, 1)
                if of_moduli:
                    copy_modulus(scratch, numbers + q, factors, own)
                else:
                    copy(scratch, numbers + q, factors, own)
            subtract_column(scratch, 0, 0, reference, 0, size, scratch, numbers, 1, size, depth, 0)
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
    tables: tuple[Array, Array],
    n_rows: int,
    factors: Array,
    reference: np.ndarray,
    x: Array,
    of_moduli: bool = False,
) -> np.ndarray:
    """Σ_t Σ_q factors[q, t] reference[q] @ x[tables[1][t]], added up in the rows tables[0][t].

    `factors` has a last axis of samples: one, or as many as fill some vectors. With
    `of_moduli`, their moduli stand in their place.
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
        of_moduli,
    )
    shares = min(threads.free_threads(), MOST_THREADS, n * reference[0].size // FEWEST_TO_SPLIT)

    def part(first: int, last: int) -> np.ndarray:
        out = aligned_empty(n_rows * m, dtype, wide)
        out[...] = 0
        scratch = aligned_empty(3 * reference[0].size + len(reference), dtype, wide)
        _product(first, last, *arguments, out, scratch)
        return out

    shares = 1 if wide else max(shares, 1)
    ends = [i * n // shares for i in range(shares + 1)]
    parts = threads.run_all(lambda span: part(*span), list(pairwise(ends)), are_long=True)
    return reduce(iadd, parts).reshape(n_rows, x.shape[1])
