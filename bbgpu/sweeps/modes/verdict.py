"""What is known of a batch's spectra, and the verdict on modes that were found for a chunk.

The signs of D in K - τM = L D Lᴴ count the eigenvalues below τ. So a Hermitian sample is accepted
only if no eigenvalue is missing among those that were found.
"""

from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.pool import FactorPool
from bbgpu.solvers.eigen.search import Eigensolver
from bbgpu.spaces import Report
from bbgpu_backends import Array, Origin

from .pencils import ChunkPencil, Pencils, Spectrum

RESIDUAL = 1e-8
ROUNDING = 1e-13  # the second is a backward error
MARGIN = 1e-6  # relative, between an eigenvalue and the shift of a count
ZERO = 1e-7  # relative: an eigenvalue below it is that of gradients


class Found(NamedTuple):
    """For the samples of a chunk that passed."""

    spectra: list[Spectrum]
    vectors: list[Array]  # their coordinates, with any spare ones
    values: list[np.ndarray]


class Posed(NamedTuple):
    pencil: ChunkPencil
    targets: np.ndarray  # whose nearest eigenvalues are wanted
    hermitian: bool
    is_countable: bool


class Verdict:
    def __init__(self, pencils: Pencils, sample: int, k: int) -> None:
        """`sample` shows what kind of problem this is."""
        self.pencils = pencils
        self.k = k
        self.spares = FactorPool(pencils.chain)
        pencil = pencils.at(sample)
        search = Eigensolver(pencil, pencils.chain, "auto")
        target, self.is_below = search.start()
        self.start = target / pencil.unit
        self.is_lowest = self.is_below or pencils.from_below
        self.mass_is_full = search.mass_is_full
        self.n_modes = search.n_modes
        self.has_semidefinite_mass = pencil.has_semidefinite_mass
        self.n_gradients = search.gradients[0].size if search.gradients else 0
        self.can_batch = not search.gradients or abs(search.gradients[1]) <= 1e-9 * pencil.unit
        self.floor: int | None = None  # the negative pivots below the spectrum
        dofs = pencil.dofs
        if pencils.from_below:
            self.floor = sum(x.size for x in dofs.null_spaces[1:])
        elif self.is_below and len(dofs.spaces) == 1 and not dofs.n_border:
            self.floor = 0
        self.first = self.posed(Chunk(np.array([sample])))

    def posed(self, chunk: Chunk) -> Posed:
        pencils = self.pencils
        pencil = ChunkPencil(self.pencils, chunk)
        targets = self.start.real * pencil.units if pencil.sigmas is None else pencil.sigmas
        is_definite = self.has_semidefinite_mass and pencil.has_semidefinite_mass()
        hermitian = is_definite and pencil.is_hermitian()
        # The regularized pivots of multipliers cost too many digits for a count.
        is_countable = (hermitian or pencils.signed) and pencil.stiffness.has_diagonal
        is_countable = is_countable and np.isrealobj(targets)
        if pencil.sigmas is None and is_definite != self.has_semidefinite_mass:
            pencil.ok[:] = False
        elif self.is_below and not (is_countable and self.floor is not None):
            # Without a count from the very bottom, the search must start below all of them.
            bound = pencil.lower_bound()
            pencil.ok[:] &= bound is not None
            targets = (bound or 0.0) - pencil.units
        return Posed(pencil, targets, hermitian, is_countable)

    def distances(self, posed: Posed, values: np.ndarray) -> np.ndarray:
        """Of eigenvalues (samples, m) from the target; infinite for those of gradients."""
        offsets = values - posed.targets[:, None]
        distances = offsets.real if self.is_lowest and posed.is_countable else abs(offsets)
        is_gradient = abs(values) <= ZERO * (posed.pencil.units + posed.pencil.reach)[:, None]
        is_excluded = ~np.isfinite(values) | (is_gradient & (self.n_gradients > 0))
        return np.where(is_excluded, np.inf, distances)

    def judged(
        self, posed: Posed, values: np.ndarray, vectors: Array, ok: np.ndarray, report: Report
    ) -> Found:
        """Of candidates (samples, m), nearest first. `ok` marks the samples that may have them."""
        pencil = posed.pencil
        samples, m = values.shape
        backend = posed.pencil.backend
        measure = pencil.measure(posed.hermitian)
        pairs, signs = measure(vectors, values.T.ravel())
        values, residuals, errors, signs = (
            np.reshape(x, (m, samples)).T for x in (pairs.values, *pairs[2:], signs)
        )
        is_good = (residuals <= RESIDUAL) | (errors <= ROUNDING)
        ok = ok & pencil.ok & is_good[:, : self.k].all(axis=1)
        if posed.is_countable and ok.any():
            is_good &= (signs > 0) & np.isreal(values)
            ok &= self._are_complete(posed, np.where(ok[:, None], values.real, 1), is_good)
        local = pencil.dofs.expand(pairs.vectors)
        found = Found([], [], [])
        is_real = not (pencil.stiffness.is_complex or pencil.mass.is_complex)
        for i in np.unique(pencil.chunk.samples, return_index=True)[1].tolist():
            if not ok[i]:
                continue
            order = np.argsort(values[i, : self.k], kind="stable")
            own = values[i, order]
            columns = backend.asarray(order * samples + i)
            fields = {j: backend.xp.take(c, columns, axis=2) for j, c in local.items()}
            if is_real and not own.imag.any():
                own = own.real
                fields = {j: backend.real(c) for j, c in fields.items()}
            numbers = own, residuals[i, order], errors[i, order]
            is_bilinear = pencil.mass.symmetric and not posed.hermitian
            sample = int(pencil.chunk.samples[i])
            found.spectra.append(Spectrum(sample, *numbers, fields, report, is_bilinear))
            good = backend.asarray(np.flatnonzero(is_good[i]) * samples + i)
            found.vectors.append(backend.take_columns(pairs.vectors, good))
            found.values.append(values[i, is_good[i]])
        return found

    def _are_complete(self, posed: Posed, values: np.ndarray, is_good: np.ndarray) -> np.ndarray:
        """Whether a count finds nothing but them, up to some gap from the k-th on."""
        pencil = posed.pencil
        k = self.k
        rows = np.arange(len(values))
        distances = np.nan_to_num(self.distances(posed, values), posinf=0)
        margins = MARGIN * (abs(values) + pencil.units[:, None])
        # After the last one the gap is not known, and is hoped to be more than the margin.
        gaps = np.hstack([np.diff(distances, axis=1), 3 * margins[:, -1:]])
        gaps = np.where(np.logical_and.accumulate(is_good, axis=1), gaps, -1)
        last = k - 1 + (gaps >= 2.5 * margins)[:, k - 1 :].argmax(axis=1)
        radii = distances[rows, last] + margins[rows, last]
        high = posed.targets + radii
        low = posed.targets - (0 if self.is_lowest else radii)
        below = self._count(pencil, low) if self.floor is None else self.floor
        gradients = self.n_gradients * (high > 0) * ((low < 0) | (self.floor is not None))
        is_valid = (gaps[rows, last] > 0) & (np.asarray(below) >= 0)
        if self.pencils.signed:
            is_valid &= high < -margins[rows, last]  # at zero there are gradients without end
        return is_valid & (self._count(pencil, high) - below == last + 1 + gradients)

    def _count(self, pencil: ChunkPencil, shifts: np.ndarray) -> np.ndarray:
        return self.spares.negative_eigenvalues(pencil.shifted(shifts))

    def report(self, origin: Origin, method: str, steps: int = 0) -> Report:
        fallbacks = tuple(self.pencils.chain.fallbacks)
        return Report(method, origin.solver, origin.device, 0.0, 0.0, steps, fallbacks, origin.size)
