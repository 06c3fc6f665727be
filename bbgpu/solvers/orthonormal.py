"""Block Gram-Schmidt against a basis, in any inner product, with reorthogonalization."""

from collections.abc import Callable
from operator import matmul, mul
from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array, Backend, to_numpy

LinearMap = Callable[[Array], Array]
MAX_SWEEPS = 4
# One sweep loses orthogonality in proportion to its cancellation. This much costs under a digit.
MILD_CANCELLATION = 8
NEARLY_ORTHONORMAL = 0.1  # in a Gram matrix: from there, whitening loses no digits
GRAM_ROUNDING = 1e-14  # relative, in its eigenvalues


class Orthonormal(NamedTuple):
    """New orthonormal vectors, laid out as the block from which they came."""

    vectors: Array
    weighted: Array  # their images under the inner product's matrix
    coordinates: np.ndarray  # (..., basis + new, given): of the given vectors, as columns


def whitening(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find S with Sᴴ gram S = I, and its inverse. Directions lost to rounding come out short."""
    lengths = np.sqrt(abs(gram.diagonal(axis1=-2, axis2=-1)))[..., None]
    lengths = np.where(lengths > 0, lengths, 1)
    if gram.shape[-1] == 1:
        return 1 / lengths, lengths
    values, vectors = np.linalg.eigh(gram / (lengths * lengths.mT))
    roots = np.sqrt(np.maximum(values, GRAM_ROUNDING))[..., None, :]
    return vectors / roots / lengths, (vectors * roots).conj().mT * lengths.mT


def gram_schmidt(
    backend: Backend,
    rows: Array,
    basis: Array,
    weigh: LinearMap | None = None,
    weighted_basis: Array | None = None,
) -> Orthonormal:
    """Orthonormalize rows (..., width, n) against the rows (..., m, n) of a basis, and each other.

    Leading axes are samples, and one that is not finite spoils no other. `weigh` applies the inner
    product's matrix to rows. With `weighted_basis`, its image of the basis, it is applied less.
    """
    conj = backend.conj
    width = rows.shape[-2]
    identity = np.eye(width)
    combine = mul if width == 1 else matmul  # the same, and several times as fast
    weighted = weigh(rows) if weigh and weighted_basis is None else rows
    overlaps = np.zeros((*rows.shape[:-2], basis.shape[-2], width))
    carried = identity
    for sweep in range(MAX_SWEEPS):
        if weighted_basis is None:
            overlap = conj(conj(weighted) @ basis.mT)
        else:
            overlap = conj(conj(rows) @ weighted_basis.mT)
        rows = rows - overlap @ basis
        weighted = weigh(rows) if weigh else rows
        gram = to_numpy(conj(rows) @ weighted.mT)
        gram = np.where(np.isfinite(gram).all(axis=(-2, -1), keepdims=True), gram, identity)
        whiten, unwhiten = whitening(gram)
        change = backend.asarray(np.ascontiguousarray(whiten.mT))
        rows = combine(change, rows)
        weighted = combine(change, weighted) if weigh else rows
        overlaps = overlaps + to_numpy(overlap).mT @ carried
        carried = unwhiten @ carried
        if sweep and abs(gram - identity).max() < NEARLY_ORTHONORMAL:
            break
        if not sweep and _cancels_little(gram, overlaps, whiten):
            break
    # A vector that is exactly zero has no coordinate.
    carried = carried * (gram.diagonal(axis1=-2, axis2=-1) != 0)[..., None]
    return Orthonormal(rows, weighted, np.concatenate([overlaps, carried], axis=-2))


def _cancels_little(gram: np.ndarray, overlaps: np.ndarray, whiten: np.ndarray) -> bool:
    """Whether the new vectors are modest combinations of the given ones, scaled to unit length."""
    squares = abs(gram.diagonal(axis1=-2, axis2=-1)) + np.nansum(abs(overlaps) ** 2, axis=-2)
    combinations = np.nan_to_num(np.sqrt(squares)[..., None] * whiten)
    if not squares.all():
        return False
    return bool(np.linalg.svd(combinations, compute_uv=False).max() < MILD_CANCELLATION)


def orthonormalized(
    backend: Backend, columns: Array, basis: Array, weigh: LinearMap | None = None, *, drop: float
) -> Orthonormal:
    """Orthonormalize columns (n, width) against the rows of a basis. `weigh` takes columns.

    Directions that shrink below the share `drop` of their length are left out.
    """
    weigh_rows = (lambda rows: weigh(rows.mT).mT) if weigh else None
    rows, weighted, coordinates = gram_schmidt(backend, columns.mT, basis, weigh_rows)
    overlaps, carried = np.split(coordinates, [basis.shape[0]])
    lengths = np.linalg.norm(coordinates, axis=0)
    directions, sizes, _ = np.linalg.svd(carried / np.where(lengths > 0, lengths, 1))
    kept = directions[:, sizes > drop]
    vectors = rows.mT @ backend.asarray(kept)
    weighted = weighted.mT @ backend.asarray(kept) if weigh else vectors
    return Orthonormal(vectors, weighted, np.vstack([overlaps, kept.conj().T @ carried]))
