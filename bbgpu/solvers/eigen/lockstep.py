"""A block Krylov method for many operators at once, each with a basis of its own.

It never restarts. What has not converged in the room that it is given is left to `krylov.py`.
"""

from collections.abc import Callable
from operator import mul, truediv

import numpy as np

from bbgpu_backends import Array, Backend, to_numpy

from ..orthonormal import LinearMap

Judge = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From Ritz values and their relative residuals (samples, m): those wanted, and who has them."""


class Lockstep:
    """Maps take columns, of which number c belongs to sample c modulo their number."""

    is_careful = False  # it orthogonalizes twice, for images that may lie almost within the basis

    def __init__(
        self,
        backend: Backend,
        maps: tuple[LinearMap, LinearMap],
        start: Array,
        scale: Array,
        capacity: int,
        hermitian: bool,
    ) -> None:
        """For the product of `maps`, a solve and M. `scale` (n, samples) equilibrates unknowns.

        If the product is `hermitian` the inner product is that of M, and otherwise the scaled one.
        """
        self.backend = backend
        self.solve, self.mass = maps
        self.hermitian = hermitian
        self.samples = scale.shape[1]
        self.capacity = capacity
        self.done = 0
        self.top = 0
        self.width = start.shape[1] // self.samples
        self.scale = scale
        shape = self.samples, capacity + self.width, start.shape[0]
        self.basis = backend.empty(shape, start.dtype)
        self.weighted = backend.empty(shape, start.dtype) if hermitian else self.basis
        self.projected = backend.zeros((self.samples, shape[1], capacity), start.dtype)
        self._extend(self._image(self.mass(self._unscaled(start)) if hermitian else start))

    def _unscaled(self, columns: Array, power: int = 1) -> Array:
        return self.backend.by_sample(mul if power > 0 else truediv, columns, self.scale)

    def _image(self, weighted: Array) -> Array:
        if self.hermitian:
            return self.solve(weighted)
        return self._unscaled(self.solve(self.mass(self._unscaled(weighted))), -1)

    def _columns(self, rows: Array) -> Array:
        """From (samples, m, n)."""
        xp = self.backend.xp
        return xp.reshape(xp.permute_dims(rows, (2, 1, 0)), (rows.shape[2], -1))

    def _extend(self, columns: Array, first: int | None = None) -> None:
        """With the images of the vectors from `first` on."""
        backend = self.backend
        xp = self.backend.xp
        samples = self.samples
        for j in range(self.width):
            top = self.top
            v = columns[:, j * samples : (j + 1) * samples].mT[:, None, :]
            # An image lies mostly along the last blocks. Without that, one sweep is enough.
            for low in (max(0, top - 3 * self.width), *[0] * (1 + self.is_careful)) if top else ():
                shares = backend.conj(backend.conj(v) @ self.weighted[:, low:top, :].mT)
                v = v - shares @ self.basis[:, low:top, :]
                if first is not None:
                    self.projected[:, low:top, first + j] += shares[:, 0, :]
            image = self.mass(v[:, 0, :].mT).mT if self.hermitian else v[:, 0, :]
            length = xp.sqrt(xp.abs(backend.conj(v) @ image[:, :, None]))[:, 0, :]
            self.basis[:, top, :] = v[:, 0, :] * (1.0 / backend.safe_divisor(length))
            if self.hermitian:
                self.weighted[:, top, :] = image * (1.0 / length)
            if first is not None:
                self.projected[:, top, first + j] = backend.cast(length[:, 0], v.dtype)
            self.top += 1

    def ritz(self, steps: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Values (samples, m), their relative residuals, their coordinates, and who is finite."""
        while self.done < min(steps, self.capacity - self.width + 1):
            first = self.done
            self.done = self.done + self.width
            block = self._columns(self.weighted[:, first : self.done, :])
            self._extend(self._image(block), first)
        m = self.done
        matrix = to_numpy(self.projected[:, : self.top, : self.done])
        is_finite = np.isfinite(matrix).all(axis=(1, 2))
        matrix = np.where(is_finite[:, None, None], matrix, np.eye(self.top, m))
        square = matrix[:, :m]
        values, vectors = (
            np.linalg.eigh((square + square.conj().mT) / 2)
            if self.hermitian
            else np.linalg.eig(square)
        )
        # One more application of the operator, for free, damps what is left of high modes.
        weights = matrix @ vectors
        return values, np.linalg.norm(weights[:, m:], axis=1) / abs(values), weights, is_finite

    def converge(self, judge: Judge, earliest: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Ritz values (samples, k), the coordinates of their vectors, and who has converged."""
        while True:
            values, errors, weights, is_finite = self.ritz(earliest)
            chosen, has_all = judge(values, errors)
            if (has_all | ~is_finite).all() or self.done + self.width > self.capacity:
                weights = np.take_along_axis(weights, chosen[:, None, :], axis=2)
                return np.take_along_axis(values, chosen, axis=1), weights, has_all & is_finite
            earliest = self.done + max(2, self.width, self.done // 8)

    def vectors(self, weights: np.ndarray) -> Array:
        """Columns, from coordinates (samples, m, k)."""
        backend = self.backend
        basis = self.basis[:, : self.top, :]
        columns = self._columns(backend.matmul(basis.mT, backend.asarray(weights)).mT)
        return columns if self.hermitian else self._unscaled(columns)
