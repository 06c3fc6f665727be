"""CSR matrices with one pattern and values for each sample: their assembly and their products."""

import numpy as np

from ..types import Array
from .compiler import kernel
from .simd import add, entry, sparse_dot, subtract_column
from .storage import aligned_empty, as_simd, integers, lanes


@kernel
def _assemble(
    places: np.ndarray,
    factors: np.ndarray,
    reference: np.ndarray,
    values: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Add minus each element matrix to its places among the values of each group of samples."""
    n, size = places.shape
    groups = len(values)
    depth = len(reference) // size
    for group in range(groups):
        own = values[group]
        for t in range(n):
            first = t * groups + group
            subtract_column(
                scratch, 0, 0, reference, 0, size, factors, first, n * groups, size, depth, 0
            )
            for p in range(size):
                add(own, entry(places, t * size + p), scratch, p)


def sparse_values(
    parts: list[tuple[np.ndarray, Array, np.ndarray]], nnz: int, dtype: type
) -> np.ndarray:
    """Assemble values (groups, nnz + 1, lanes) from some triples (places, factors, reference).

    `places` (n, entries) gives the position of each entry of an element matrix, or nnz for none.
    """
    groups = parts[0][1].shape[2] // lanes(dtype)
    values = aligned_empty(groups * (nnz + 1), dtype, True).reshape(groups, nnz + 1, -1)
    values[...] = 0
    for places, factors, reference in parts:
        scratch = aligned_empty(places.shape[1], dtype, True)
        numbers = as_simd(factors, dtype, True), as_simd(-reference, float, False)
        _assemble(integers(places), *numbers, values, scratch)
    return values


@kernel
def _multiply(
    starts: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    x: np.ndarray,
    m: int,
    out: np.ndarray,
) -> None:
    """Multiply m packs in each row of x. Pack c belongs to group c modulo their number."""
    for c in range(m):
        own = values[c % len(values)]
        for row in range(len(starts) - 1):
            first = entry(starts, row)
            sparse_dot(out, row * m + c, own, indices, first, entry(starts, row + 1), x, m, c)


def sparse_product(starts: Array, indices: Array, values: np.ndarray, x: Array) -> np.ndarray:
    """Multiply columns that fill vectors, by values from `sparse_values` or by one row of them."""
    dtype = values.dtype
    m = x.shape[1] // lanes(dtype)
    out = aligned_empty((len(starts) - 1) * m, dtype, True)
    _multiply(integers(starts), integers(indices), values, as_simd(x, dtype, True), m, out)
    return out.reshape(-1, x.shape[1])
