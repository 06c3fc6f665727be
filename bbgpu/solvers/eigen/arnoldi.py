"""The block Arnoldi method for (K - σM)⁻¹ M, with one Krylov basis for each sample of a chunk."""

from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array, Backend, to_numpy

from ..orthonormal import LinearMap, gram_schmidt


class RitzPairs(NamedTuple):
    """Approximate eigenpairs of the shifted inverse, on the host. The first axis is samples."""

    values: np.ndarray  # (samples, m)
    residuals: np.ndarray  # (samples, m), for vectors of unit length
    vectors: np.ndarray  # (samples, m, m): their coordinates in the basis
    # (samples, m + width, m): those of their images, which are free and are better vectors.
    images: np.ndarray
    is_finite: np.ndarray  # for each sample

    @property
    def errors(self) -> np.ndarray:
        """The relative residuals."""
        return self.residuals / abs(self.values)


def random_start(backend: Backend, scale: Array, width: int, is_complex: bool) -> Array:
    """Make a block (n, width × samples) that is random once divided by `scale` (n, samples)."""
    xp = backend.xp
    n = scale.shape[0]
    noise = xp.reshape(backend.noise(n * width), (n, width, 1))
    start = xp.reshape(noise * scale[:, None, :], (n, -1))
    return backend.cast(start, xp.complex128 if is_complex else xp.float64)


class BlockArnoldi:
    """Builds bases V and matrices H with (K - σM)⁻¹ M V[:size] = V H, a block at a time.

    Maps take columns, of which number c belongs to sample c modulo their number. Without a `scale`
    the pencil must be Hermitian with a definite M. The inner product is then that of M, and this is
    the Lanczos method with full reorthogonalization. Otherwise it is the Euclidean one for the
    unknowns divided by `scale` (n, samples).
    """

    def __init__(
        self,
        backend: Backend,
        solve: LinearMap,
        mass: LinearMap,
        start: Array,
        *,
        samples: int,
        capacity: int,
        scale: Array | None,
    ) -> None:
        """`start` (n, width × samples) sets the width of a block, and the dtype."""
        self.backend = backend
        self.solve = solve
        self.mass = mass
        self.samples = samples
        self.capacity = capacity
        self.width = start.shape[1] // samples
        self.size = 0  # the vectors whose images are known; the basis has one block more
        self.is_hermitian = scale is None
        shape = (samples, capacity + self.width, start.shape[0])
        self.basis = backend.empty(shape, start.dtype)
        self.weighted = backend.empty(shape, start.dtype) if scale is None else self.basis
        self.scale = None if scale is None else self._rows(scale)
        dtype = complex if backend.is_complex(start) else float
        self.projected = np.zeros((samples, capacity + self.width, capacity), dtype)
        self._append(self._solved(mass(start)), 0)

    @property
    def is_full(self) -> bool:
        return self.size + self.width > self.capacity

    def _rows(self, columns: Array) -> Array:
        """Lay columns out as contiguous rows (samples, m, n)."""
        xp = self.backend.xp
        rows = self.backend.to_samples(columns, self.samples).mT
        return xp.reshape(xp.reshape(rows, (-1,)), rows.shape)

    def _columns(self, rows: Array) -> Array:
        """Turn rows in the units of the basis into columns in those of the pencil."""
        return self.backend.from_samples((rows if self.scale is None else rows * self.scale).mT)

    def _solved(self, loads: Array) -> Array:
        rows = self._rows(self.backend.cast(self.solve(loads), self.basis.dtype))
        return rows if self.scale is None else rows / self.scale

    def _weigh(self, rows: Array) -> Array:
        return self._rows(self.mass(self._columns(rows)))

    def _append(self, rows: Array, top: int) -> np.ndarray:
        """Orthonormalize rows into the basis from `top` on, and return their coordinates."""
        conj = self.backend.conj
        # An image lies mostly along the last two blocks. Without that, one sweep often does.
        near = slice(max(0, top - 2 * self.width), top)
        overlaps = conj(conj(rows) @ self.weighted[:, near, :].mT)
        new = gram_schmidt(
            self.backend,
            rows - overlaps @ self.basis[:, near, :],
            self.basis[:, :top, :],
            self._weigh if self.is_hermitian else None,
            self.weighted[:, :top, :],
        )
        self.basis[:, top : top + self.width, :] = new.vectors
        if self.is_hermitian:
            self.weighted[:, top : top + self.width, :] = new.weighted
        coordinates = new.coordinates.astype(self.projected.dtype)
        coordinates[:, near] += to_numpy(overlaps).mT
        return coordinates

    def expand(self, size: int) -> None:
        """Take steps until there are `size` Ritz pairs, or until the basis is full."""
        while self.size < size and not self.is_full:
            last = slice(self.size, self.size + self.width)
            block = self._columns(self.weighted[:, last, :])
            image = self._solved(block if self.is_hermitian else self.mass(block))
            self.projected[:, : last.stop + self.width, last] = self._append(image, last.stop)
            self.size = last.stop

    def ritz_pairs(self) -> RitzPairs:
        """Solve the projected eigenproblems. The pairs come in no particular order."""
        m = self.size
        matrix = self.projected[:, : m + self.width, :m]
        is_finite = np.asarray(np.isfinite(matrix).all(axis=(1, 2)))
        matrix = np.where(is_finite[:, None, None], matrix, np.eye(m + self.width, m))
        square = matrix[:, :m]
        if self.is_hermitian:
            values, vectors = np.linalg.eigh((square + square.conj().mT) / 2)
        else:
            values, vectors = np.linalg.eig(square)
        images = matrix @ vectors
        return RitzPairs(values, np.linalg.norm(images[:, m:], axis=1), vectors, images, is_finite)

    def vectors(self, coordinates: np.ndarray) -> Array:
        """Combine the basis into columns (n, k × samples), from coordinates (samples, m, k)."""
        backend = self.backend
        basis = self.basis[:, : coordinates.shape[1], :]
        return self._columns(backend.matmul(basis.mT, backend.asarray(coordinates)).mT)

    def restart(self, kept: np.ndarray) -> None:
        """Shrink to an invariant subspace of H, with orthonormal coordinates (samples, size, m).

        This is a thick restart: the last block stays, and the steps go on from it.
        """
        backend = self.backend
        m = kept.shape[2]
        old = slice(self.size)
        last = slice(self.size, self.size + self.width)
        rotation = backend.asarray(np.ascontiguousarray(kept.mT))
        for rows in (self.basis, self.weighted) if self.is_hermitian else (self.basis,):
            last_block = backend.xp.asarray(rows[:, last, :], copy=True)
            rows[:, :m, :] = rotation @ rows[:, old, :]
            rows[:, m : m + self.width, :] = last_block
        square = kept.conj().mT @ self.projected[:, old, old] @ kept
        coupling = self.projected[:, last, old] @ kept
        self.projected[...] = 0
        self.projected[:, :m, :m] = square
        self.projected[:, m : m + self.width, :m] = coupling
        self.size = m
