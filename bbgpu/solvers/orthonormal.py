"""Orthonormalization of a block of vectors against a basis, in any inner product."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array, Backend, to_numpy

LinearMap = Callable[[Array], Array]


class Orthonormal(NamedTuple):
    vectors: Array  # columns
    weighted: Array  # their images under the inner product's matrix
    coordinates: Array  # on the host: of the given block, in the basis and then in `vectors`


def whitening(gram: Array) -> tuple[Array, Array]:
    """S with Sᴴ gram S = I, and its inverse. Directions lost to rounding come out short."""
    sizes = np.sqrt(abs(gram.diagonal()))
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    roots = np.sqrt(np.maximum(values, 1e-14))
    return vectors / roots / sizes[:, None], (vectors * roots).conj().T * sizes


def orthonormalized(
    backend: Backend, block: Array, basis: Array, weigh: LinearMap | None = None, drop: float = 0.0
) -> Orthonormal:
    """The vectors of `basis` are its rows. Directions that shrink below `drop` are left out."""
    width = block.shape[1]
    weighted = weigh(block) if weigh else block
    overlaps: Array = np.zeros((basis.shape[0], width))
    carried: Array = np.eye(width)
    for sweep in range(4):
        overlap = backend.conj(basis @ backend.conj(weighted))
        block = block - basis.mT @ overlap
        weighted = weigh(block) if weigh else block
        gram = to_numpy(backend.conj(block).mT @ weighted)
        whiten, back = whitening(gram)
        block = block @ backend.asarray(whiten)
        weighted = weighted @ backend.asarray(whiten) if weigh else block
        overlaps = overlaps + to_numpy(overlap) @ carried
        carried = back @ carried
        if sweep and abs(gram - np.eye(width)).max() < 0.1:
            break
        # One sweep is enough if it cancelled little.
        lengths = np.sqrt(abs(gram.diagonal()) + np.sum(abs(overlaps) ** 2, axis=0))
        if not sweep and lengths.all() and np.linalg.norm(lengths[:, None] * whiten, 2) < 8:
            break
    if drop:
        norms = np.linalg.norm(np.vstack([overlaps, carried]), axis=0)
        directions, sizes, _ = np.linalg.svd(carried / norms * (gram.diagonal() != 0)[:, None])
        kept = directions[:, sizes > drop]
        block, weighted = (x @ backend.asarray(kept) for x in (block, weighted))
        carried = kept.conj().T @ carried
    return Orthonormal(block, weighted, np.vstack([overlaps, carried]))
