"""One step of block elimination, on a batch of dense matrices."""

from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array, Backend


class BlockFactors(NamedTuple):
    """The factors of eliminating the inner unknowns i, where the unknowns k are kept."""

    inverse: Array  # A_ii⁻¹
    extension: Array  # A_ii⁻¹ A_ik
    condensed: Array  # A_ki A_ii⁻¹

    def adjoint(self, backend: Backend) -> "BlockFactors":
        return BlockFactors(
            *(backend.conj(x).mT for x in (self.inverse, self.condensed, self.extension))
        )


def _solve(backend: Backend, a: Array, b: Array) -> Array:
    """Solve a batch. Matrices too large for the backend's batched solver go by halves."""
    if a.shape[1] <= backend.largest_batched:
        return backend.solve(a, b)
    xp = backend.xp
    half = a.shape[1] // 2
    rest = a.shape[1] - half
    coupling = a[:, half:, :half]
    upper = _solve(
        backend, a[:, :half, :half], xp.concat([a[:, :half, half:], b[:, :half, :]], axis=2)
    )
    extension = upper[:, :, :rest]
    inside = upper[:, :, rest:]
    lower = _solve(
        backend, a[:, half:, half:] - coupling @ extension, b[:, half:, :] - coupling @ inside
    )
    return xp.concat([inside - extension @ lower, lower], axis=1)


def schur_step(
    backend: Backend, a: Array, inner: slice, kept: slice, symmetric: bool
) -> tuple[BlockFactors, Array]:
    """Compute the factors and the Schur complement. A singular A_ii quietly gives NaN."""
    xp = backend.xp
    pivot = a[:, inner, inner]
    coupling = a[:, kept, inner]
    if not pivot.shape[1]:
        return BlockFactors(pivot, a[:, inner, kept], coupling), a
    units = xp.broadcast_to(backend.eye(pivot.shape[1], a.dtype), pivot.shape)
    # One stable solve: forming the extension from the inverse would swamp the mass term of a fine
    # H(curl) problem.
    solved = _solve(backend, pivot, xp.concat([units, a[:, inner, kept]], axis=2))
    inverse = solved[:, :, : pivot.shape[1]]
    extension = solved[:, :, pivot.shape[1] :]
    with np.errstate(all="ignore"):
        condensed = extension.mT if symmetric else coupling @ inverse
        return BlockFactors(inverse, extension, condensed), a[:, kept, kept] - coupling @ extension
