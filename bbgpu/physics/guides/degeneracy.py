"""Modes of one index, of which any mixture is a mode too: which mixtures the user means."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bbgpu.mesh import Mesh
from bbgpu.solvers.eigen.pairs import ACCEPTED

COPIES = 1e-9  # the relative distance of eigenvalues that differ only by rounding
# A mesh splits the two polarizations of a round guide. Up to this distance, their mixture still has
# the residual that is accepted of any mode.
NEAR_COPIES = ACCEPTED
CROSSING = 1e-4  # the relative gap between the slopes of two branches that cross
POLARIZED = 0.5  # the gap between the shares along x of two polarizations
ROUND = 0.03  # the relative gap between a round core's second moments


def near_copies(values: np.ndarray) -> list[np.ndarray]:
    """Group the positions of nearly equal eigenvalues, by rising real part. NaN is left out."""
    groups: list[list[int]] = []
    for i in np.argsort(values.real, kind="stable").tolist():
        near = (x for x in groups if abs(values[x[0]] - values[i]) <= NEAR_COPIES * abs(values[i]))
        group = next(near, None)
        if group is None:
            groups.append([i])
        else:
            group.append(i)
    return [np.array(group) for group in groups if len(group) > 1]


class DegenerateModes(NamedTuple):
    """Gram matrices of some modes that have nearly one eigenvalue."""

    metric: np.ndarray  # of M
    keys: np.ndarray  # of E_x, and a little of the position
    sizes: np.ndarray  # of E_t
    slopes: np.ndarray  # of the pencil's derivative in the wavenumber
    conjugate: bool

    def _quotients(self, top: np.ndarray, bottom: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        tests = vectors.conj() if self.conjugate else vectors
        with np.errstate(all="ignore"):
            return (tests * (top @ vectors)).sum(axis=0) / (tests * (bottom @ vectors)).sum(axis=0)

    def separated(self, are_equal: bool) -> np.ndarray:
        """Combine the modes, the most like TE first.

        Branches that cross are told apart by their slopes, as degenerate perturbation theory has
        it, and so have their own group indices. Others are told apart by their polarization. Two of
        one polarization, such as the supermodes of a wide coupler, stay unless they `are_equal`.
        """
        unchanged = np.eye(len(self.metric))
        if not np.isfinite([self.metric, self.keys, self.slopes]).all():
            return unchanged
        slopes, vectors = scipy.linalg.eig(self.slopes, self.metric)
        gaps = abs(slopes[:, None] - slopes)
        is_same_branch = gaps <= CROSSING * abs(slopes)
        for rows in np.unique(is_same_branch[is_same_branch.sum(axis=1) > 1], axis=0):
            own = unchanged if rows.all() else vectors[:, rows]
            tests = own.conj().T if self.conjugate else own.T
            polarized = (
                own @ scipy.linalg.eig(tests @ self.keys @ own, tests @ self.metric @ own)[1]
            )
            vectors = vectors.astype(np.result_type(vectors, polarized))
            vectors[:, rows] = polarized
        shares = self._quotients(self.keys, self.sizes, vectors).real
        is_meant = are_equal or not is_same_branch.all() or np.ptp(shares) > POLARIZED
        if not (is_meant and np.isfinite(shares).all()):
            return unchanged
        return vectors[:, np.argsort(-shares)]


def is_round(mesh: Mesh, region: np.ndarray) -> bool:
    """Whether a region has the same second moment in all directions, as a fibre's core has."""
    z = mesh.points[mesh.triangles[region]] @ [1, 1j]
    weights = mesh.areas[region, None] / (3 * mesh.areas[region].sum())
    midpoints = (z + np.roll(z, 1, axis=1)) / 2  # at which a rule for quadratics is exact
    arms = midpoints - (weights * midpoints).sum()
    return bool(abs((weights * arms**2).sum()) < ROUND * (weights * abs(arms) ** 2).sum())
