"""The row-space test, on the host: is each row of C₁D a combination of nearby rows of C₀?"""

import numpy as np
import scipy.sparse

from bbgpu_backends import HOST, Sparse

from .rows import Rows, row_norms

LARGEST_PATCH = 8  # triangles


def _touched(matrix: Sparse, k: int) -> Sparse:
    """Rows × triangles."""
    pattern = np.ones(matrix.nnz, bool), matrix.indices // k, matrix.indptr
    touched = scipy.sparse.csr_array(pattern, (matrix.shape[0], matrix.shape[1] // k), copy=True)
    touched.sum_duplicates()
    return touched.astype(np.int32)


def _table(matrix: Sparse, rows: np.ndarray) -> np.ndarray:
    """The column indices of equally long rows."""
    width = matrix.indptr[rows[0] + 1] - matrix.indptr[rows[0]]
    return matrix.indices[matrix.indptr[rows, None] + np.arange(width)]


def _dense(matrix: Sparse, rows: np.ndarray, triangles: np.ndarray, k: int) -> np.ndarray:
    """Gather each patch's rows on its triangles, as (patches, rows, k × triangles)."""
    entries = matrix[rows.ravel()].tocoo()
    patch = entries.row // max(rows.shape[1], 1)
    slot = (triangles[patch] == (entries.col // k)[:, None]).argmax(axis=1)
    dense = np.zeros((rows.size, k * triangles.shape[1]), matrix.dtype)
    dense[entries.row, slot * k + entries.col % k] = entries.data
    return dense.reshape(*rows.shape, dense.shape[1])


def local_factor(source: Rows, target: Rows, derivative: Sparse, k: int) -> Sparse:
    """B such that C₁D - BC₀ is smallest, with each row using only the rows within its patch.

    A patch is the triangles of one edge, or those of a row that belongs to no edge. A row on very
    many triangles gets no factor.
    """
    product = target.matrix @ derivative
    n_rows = len(target)
    labels = np.where(target.edges >= 0, target.edges, -1 - np.arange(n_rows))
    labels = np.unique(labels, return_inverse=True)[1]
    members = HOST.selection(labels, labels.max(initial=-1) + 1).T.tocsr()
    k_target = derivative.shape[0] * k // derivative.shape[1]
    patches = ((members @ _touched(target.matrix, k_target)) > 0).astype(np.int32)
    small = np.diff(patches.indptr) <= LARGEST_PATCH
    members = members[small]
    patches = patches[small]
    touched = _touched(source.matrix, k)
    local = np.flatnonzero(np.diff(touched.indptr) <= LARGEST_PATCH)
    overlap = patches @ touched[local].T
    overlap.data = overlap.data == np.diff(touched.indptr)[local][overlap.indices]
    overlap.eliminate_zeros()
    norms = row_norms(source.matrix)
    sizes = np.stack([np.diff(m.indptr) for m in (members, patches, overlap)], axis=1)
    kinds, kind = np.unique(sizes @ [1 << 40, 1 << 20, 1], return_inverse=True)
    pieces = [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for group in (np.flatnonzero(kind == i) for i in range(len(kinds))):
        _, n_triangles, n_sources = sizes[group[0]]
        for chunk in HOST.chunks(len(group) * (n_sources > 0), 4 * k * n_triangles * n_sources):
            wanted, triangles, used = (_table(m, group[chunk]) for m in (members, patches, overlap))
            used = local[used]
            given = _dense(source.matrix, used, triangles, k) / norms[used][:, :, None]
            factor = _dense(product, wanted, triangles, k) @ np.linalg.pinv(given, rtol=1e-13)
            factor[abs(factor) < 1e-14 * abs(factor).max(axis=2, keepdims=True)] = 0
            parts = np.broadcast_arrays(
                factor / norms[used][:, None], wanted[:, :, None], used[:, None]
            )
            pieces.append((parts[0].ravel(), parts[1].ravel(), parts[2].ravel()))
    values, rows, columns = (np.concatenate(part) for part in zip(*pieces, strict=True))
    result = scipy.sparse.csr_array((values, (rows, columns)), shape=(n_rows, len(source)))
    result.eliminate_zeros()
    return result
