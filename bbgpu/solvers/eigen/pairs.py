"""Eigenpairs, normalized and measured: of one pencil, or of those of a chunk at once."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, Backend, to_numpy

COPIES = 1e-9  # relative distance of eigenvalues whose modes may be mixed


class Eigenpairs(NamedTuple):
    """With several samples, entry or column c belongs to sample c modulo their number."""

    values: Array  # on the host, ascending
    vectors: Array  # coordinates, as columns
    residuals: Array
    backward_errors: Array


def peak_phases(backend: Backend, columns: Array) -> np.ndarray:
    """Of each column's largest entry. Between equal ones, rounding does not decide."""
    xp = backend.xp
    bias = 1 + 1e-4 * backend.noise(columns.shape[0])[:, None]
    places = backend.cast(xp.argmax(xp.abs(columns) * bias, axis=0), xp.int64)
    return np.sign(to_numpy(xp.linalg.diagonal(backend.take(columns, places))))


@dataclass(frozen=True)
class Measure:
    stiffness: Operator
    mass: Operator
    equilibration: Equilibration  # of K - λM among the eigenvalues that are sought
    units: np.ndarray  # for each sample, about the size of its lowest eigenvalues
    hermitian: bool

    def is_bilinear(self, vectors: Array) -> bool:
        """A complex symmetric problem has its own, unconjugated, orthogonality."""
        return self.mass.symmetric and not self.hermitian and self.mass.backend.is_complex(vectors)

    def __call__(
        self, vectors: Array, values: np.ndarray, mixing: bool = True
    ) -> tuple[Eigenpairs, np.ndarray]:
        """Normalized and with their true residuals; and the signs of their norms in M.

        Without `mixing`, copies are left as they are.
        """
        backend = self.mass.backend
        xp = self.mass.backend.xp
        samples = len(self.units)
        n = vectors.shape[0]
        m = len(values) // samples

        def by_sample(columns: Array) -> Array:
            return xp.permute_dims(xp.reshape(columns, (n, m, samples)), (2, 0, 1))

        own = by_sample(vectors)
        weighted = by_sample(self.mass.apply(vectors))
        gram = to_numpy(backend.conj(own).mT @ weighted)
        if mixing:
            change = self._normalization(own, weighted, gram, values.reshape(m, samples).T)
        else:  # M may vanish on a mode, such as a complex one
            change = (
                np.eye(m)
                / to_numpy(backend.norm(own / self.equilibration.right.mT[:, :, None], 1))[:, None]
            )
        if not self.is_bilinear(vectors):
            change = change * peak_phases(backend, vectors).conj().reshape(m, samples).T[:, None, :]
        vectors, weighted = (
            xp.reshape(
                xp.permute_dims(backend.matmul(x, backend.asarray(change)), (1, 2, 0)), (n, -1)
            )
            for x in (own, weighted)
        )
        images = self.stiffness.apply(vectors)
        if self.hermitian:
            values = to_numpy(backend.dots(backend.conj(vectors), images)).real
        heights = abs(values) + np.tile(self.units, m)
        # The load and the image of an equation whose residual is K x - λ M x.
        loads = weighted * backend.asarray(heights)
        norms = self.equilibration.residual_norms(
            loads, vectors, weighted * backend.asarray(heights + values) - images
        )
        signs = np.sign(gram.diagonal(axis1=1, axis2=2).real).T.ravel()
        return Eigenpairs(values, vectors, norms.scaled, norms.backward_errors), signs

    def _normalization(
        self, vectors: Array, weighted: Array, gram: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """(samples, m, m): gives the vectors unit norm in M, and makes copies orthogonal."""
        roots = np.sqrt(abs(gram.diagonal(axis1=1, axis2=2)))
        unit = np.eye(gram.shape[1])
        change = (unit / roots[:, None, :]).astype(gram.dtype)
        if not (self.hermitian or self.mass.symmetric):
            return change
        is_bilinear = self.is_bilinear(vectors)
        if is_bilinear:
            gram = to_numpy(vectors.mT @ weighted)
        gaps = abs(values[:, :, None] - values[:, None, :])
        copies = gaps <= COPIES * (abs(values) + self.units[:, None])[:, None, :]
        gram = np.nan_to_num(gram * copies / (roots[:, :, None] * roots[:, None, :]))
        if not is_bilinear:
            eigenvalues, axes = np.linalg.eigh(gram)
            is_valid = eigenvalues[:, 0] > 1e-6
            inverse_roots = axes / np.sqrt(abs(eigenvalues) + 1e-300)[:, None, :] @ axes.conj().mT
            return change @ np.where(is_valid[:, None, None], inverse_roots * copies, unit)
        for i in np.flatnonzero(np.linalg.cond(gram) < 1e6):
            # Older SciPy gives the root in extended precision.
            root = scipy.linalg.sqrtm(gram[i]) if copies[i].sum() > len(unit) else np.sqrt(gram[i])
            change[i] = change[i] @ np.linalg.inv(root.astype(complex)) * copies[i]
        return change
