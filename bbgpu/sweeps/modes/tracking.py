"""Follow modes from one sample to the next, by their overlap."""

from typing import NamedTuple

import numpy as np

from bbgpu.forms import mass
from bbgpu.spaces import Field, SpaceData
from bbgpu.systems.parts import LocalVectors
from bbgpu_backends import Array, Backend, to_numpy

from .eigenproblem import Spectrum

# Shares of a mode's square: in its match, that settle it; and in all candidates, that keep it.
CLEAR = 0.8
KEPT = 0.5
# Relative distances of eigenvalues: within which modes may be mixed, and within which they are
# matched as a group.
COPIES = 1e-9
NEARLY_COPIES = 1e-5


class FollowedModes(NamedTuple):
    """The followed modes of the last sample. A lost one is zero."""

    sample: int
    space: SpaceData
    columns: Array  # (n_triangles, k, modes)


def mixed(backend: Backend, spectrum: Spectrum, mixture: np.ndarray) -> Spectrum:
    """Combine copies of a mode by the columns of `mixture`. A column of zeros gives NaN."""
    is_lost = ~mixture.any(axis=0)
    source = abs(mixture).argmax(axis=0)
    factors = backend.asarray(np.where(is_lost, np.nan, mixture))
    local: LocalVectors = {i: backend.matmul(c, factors) for i, c in spectrum.local.items()}
    residuals, errors = (
        np.where(is_lost, np.nan, (x[:, None] * (mixture != 0)).max(axis=0))
        for x in (spectrum.residuals, spectrum.backward_errors)
    )
    values = np.where(is_lost, np.nan, spectrum.values[source])
    return spectrum._replace(
        values=values, residuals=residuals, backward_errors=errors, local=local
    )


def copies_among(values: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    size = abs(values).max(initial=0)
    return abs(values[:, None] - others) <= distance * (abs(others) + 1e-3 * size)


def nearest_isometry(overlaps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Orthonormal columns, each on the rows of its group, that are most like `overlaps`."""
    result = np.zeros_like(overlaps)
    for rows in np.unique(groups[:, groups.any(axis=0)].T, axis=0):
        block = np.ix_(rows, (rows == groups.T).all(axis=1))
        left, _, right = np.linalg.svd(overlaps[block], full_matrices=False)
        result[block] = left @ right
    return result


class Tracker:
    """Matches each sample's modes to the last one's,
    by an assignment that maximizes their overlap.
    """

    def __init__(self, unknown: int) -> None:
        """Overlaps are taken in L2, of one `unknown` of a mixed problem."""
        self.unknown = unknown
        self.reference: FollowedModes | None = None

    def start(self, spectrum: Spectrum, space: SpaceData) -> None:
        columns = spectrum.local[self.unknown]
        xp = space.backend.xp
        known = xp.where(xp.isfinite(columns), columns, xp.zeros_like(columns))
        self.reference = FollowedModes(spectrum.sample, space, known)

    def _carried(self, space: SpaceData) -> Array:
        """The reference in this space. Moved meshes carry their coefficients along."""
        assert self.reference is not None
        _, old, columns = self.reference
        if old.mesh is space.mesh or np.array_equal(old.mesh.cells, space.mesh.cells):
            return columns
        fields = [Field(old, columns[:, :, j]) for j in range(columns.shape[2])]
        moved = [
            space.interpolate(lambda *x, u=u: u(*x, outside=0.0)).coefficients[:, :, None]  # type: ignore[attr-defined]
            for u in fields
        ]
        return space.backend.joined(moved, axis=2)

    def follow(
        self,
        spectrum: Spectrum,
        space: SpaceData,
        is_mode: np.ndarray,
        is_wide: bool,
        is_last: bool,
    ) -> Spectrum | None:
        """Pick and align the followed modes; or return None if more are needed, unless `is_last`.

        `is_wide` says that the spectrum already holds more modes than are followed.
        """
        from scipy.optimize import linear_sum_assignment

        backend = space.backend
        xp = space.backend.xp
        values = spectrum.values
        candidates = spectrum.local[self.unknown]
        previous = self._carried(space)
        both = backend.joined([candidates, previous], axis=2)
        m = len(values)
        images = space.cached("l2", lambda: mass(space).elements()).apply(both)
        flat, images = (xp.reshape(x, (-1, both.shape[2])) for x in (both, images))
        gram = to_numpy(backend.conj(flat).mT @ images)
        lengths = np.sqrt(gram.diagonal().real)
        is_alive = lengths[m:] > 0
        gram = gram / np.outer(*[np.where(lengths > 0, lengths, 1)] * 2)
        overlaps = gram[:m, m:] * is_mode[:, None]
        near = copies_among(values, values, NEARLY_COPIES)
        weights = abs(overlaps) ** 2
        shares = near @ weights
        chosen = linear_sum_assignment((shares + 1e-3 * weights).T, maximize=True)[1]
        shares = shares[chosen, np.arange(len(chosen))]
        fit = np.linalg.lstsq(gram[:m, :m], overlaps, rcond=1e-10)[0]
        is_kept = (overlaps.conj() * fit).sum(axis=0).real >= KEPT
        is_clear = (shares >= CLEAR) | (is_wide & is_kept) | ~is_alive
        if not (is_clear.all() or is_last):
            return None
        is_kept &= is_alive & is_mode[chosen]
        # At a crossing any mixture is a mode: carry on with the one nearest to the last picture.
        carried = overlaps * near[:, chosen] * is_kept / lengths[:m, None].clip(min=1e-300)
        carried /= np.linalg.norm(carried, axis=0).clip(min=1e-300)
        self.reference = FollowedModes(
            spectrum.sample, space, backend.matmul(candidates, backend.asarray(carried))
        )
        is_real = spectrum.is_bilinear or not backend.is_complex(candidates)
        groups = copies_among(values, values[chosen], COPIES) & is_kept
        mixture = nearest_isometry(overlaps.real if is_real else overlaps, groups)
        return mixed(backend, spectrum, mixture)
