"""The check of the modes that were found for a chunk: their residuals, and a count.

By Sylvester's law of inertia, the signs of D in K - τM = L D Lᴴ count the eigenvalues below τ. So a
Hermitian sample is accepted only if no eigenvalue is missing among those that were found.
"""

from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import Multifrontal
from bbgpu.solvers.eigen.pairs import ACCURATE, normalized_pairs
from bbgpu.solvers.eigen.pencil import Pencil
from bbgpu.solvers.eigen.solver import Eigensolver
from bbgpu.spaces import Report
from bbgpu.systems.chunks import valid_meshes
from bbgpu_backends import Array

from .eigenproblem import Eigenproblem, ModesBySample, SampleModes, Spectrum

MARGIN = 1e-6  # relative, between an eigenvalue and the shift of a count: 100 times `ACCURATE`
ZERO = 1e-7  # relative: an eigenvalue below it is that of gradients
REJECTED = "a sample is not valid, or its modes miss their residual or their count"


class ChunkEigenproblem(NamedTuple):
    """The pencil of a chunk, and what is sought of it. Arrays have an entry for each sample."""

    chunk: Chunk
    pencil: Pencil
    targets: np.ndarray  # whose nearest eigenvalues are wanted
    is_valid: np.ndarray  # the mesh is, and the pencil is of the same kind as the batch's first
    is_countable: bool


class InertiaCheck:
    """Sets up chunks of a batch of eigenproblems, and accepts or rejects their first k modes.

    One sample shows what kind of problem they all are.
    """

    def __init__(self, eigenproblem: Eigenproblem, sample: int, k: int) -> None:
        self.eigenproblem = eigenproblem
        self.k = k
        dofs = eigenproblem.dofs_of(sample)
        solver = Eigensolver(eigenproblem.pencil(sample, dofs), eigenproblem.chain, "auto")
        target, self.is_below = solver.start()
        self.relative_target = target.real / solver.unit
        self.wants_lowest = self.is_below or eigenproblem.from_below
        self.mass_is_full = solver.mass_is_full
        self.n_modes = solver.n_modes
        self.has_semidefinite_mass = solver.pencil.has_semidefinite_mass
        self.n_gradients = solver.gradients[0].size if solver.gradients else 0
        # Chunks tell gradients by their eigenvalue, which must then be zero.
        self.suits_chunks = not solver.gradients or abs(solver.gradients[1]) <= 1e-9 * solver.unit
        self.count_below: int | None = None  # the negative pivots for a shift below all modes
        if eigenproblem.from_below:
            self.count_below = sum(x.size for x in dofs.null_spaces[1:])
        elif self.is_below and len(dofs.spaces) == 1 and not dofs.n_border:
            self.count_below = 0
        self.first = self.set_up(Chunk(np.array([sample])))

    def set_up(self, chunk: Chunk) -> ChunkEigenproblem:
        """Form the pencil of a chunk, and choose the point from which each search starts."""
        eigenproblem = self.eigenproblem
        pencil = eigenproblem.chunk_pencil(chunk, self.has_semidefinite_mass)
        is_valid = valid_meshes(eigenproblem.system, chunk)
        targets = self.relative_target * pencil.units if pencil.sigmas is None else pencil.sigmas
        is_countable = (
            (pencil.is_hermitian or eigenproblem.signed)
            and pencil.stiffness.has_diagonal  # regularized pivots cost a count too many digits
            and np.isrealobj(targets)
        )
        if pencil.sigmas is None and pencil.has_semidefinite_mass != self.has_semidefinite_mass:
            is_valid[:] = False
        elif self.is_below and not (is_countable and self.count_below is not None):
            # Without a count from the very bottom, the search must start below all of them.
            bound = pencil.lower_bound()
            is_valid &= bound is not None
            targets = (bound or 0.0) - pencil.units
        return ChunkEigenproblem(chunk, pencil, targets, is_valid, is_countable)

    def distances(self, problem: ChunkEigenproblem, values: np.ndarray) -> np.ndarray:
        """Measure eigenvalues (samples, m) from the target. Gradients are infinitely far."""
        pencil = problem.pencil
        offsets = values - problem.targets[:, None]
        distances = offsets.real if self.wants_lowest and problem.is_countable else abs(offsets)
        is_gradient = abs(values) <= ZERO * (pencil.units + pencil.sigma_sizes)[:, None]
        is_excluded = ~np.isfinite(values) | (is_gradient & (self.n_gradients > 0))
        return np.where(is_excluded, np.inf, distances)

    def accepted(
        self,
        problem: ChunkEigenproblem,
        values: np.ndarray,
        vectors: Array,
        has_candidates: np.ndarray,
        report: Report,
    ) -> ModesBySample:
        """Check candidates, nearest first, and return the modes of the samples that pass.

        `values` is (samples, m), and `vectors` is (n, m × samples).
        """
        pencil = problem.pencil
        backend = pencil.backend
        samples, m = values.shape
        pairs = normalized_pairs(pencil, vectors, values.T.ravel())
        columns = np.arange(m * samples).reshape(m, samples).T
        values = pairs.values[columns]
        is_accurate = pairs.meet(ACCURATE)[columns]
        ok = has_candidates & problem.is_valid & is_accurate[:, : self.k].all(axis=1)
        if problem.is_countable and ok.any():
            is_accurate &= (pairs.signs[columns] > 0) & np.isreal(values)
            ok &= self._are_complete(problem, np.where(ok[:, None], values.real, 1), is_accurate)
        local = pencil.dofs.expand(pairs.vectors)
        is_real = not (pencil.stiffness.is_complex or pencil.mass.is_complex)
        found: ModesBySample = {}
        for i, sample in enumerate(problem.chunk.samples.tolist()):
            if not ok[i] or sample in found:
                continue
            wanted = columns[i, np.argsort(values[i, : self.k], kind="stable")]
            eigenvalues = pairs.values[wanted]
            indices = backend.asarray(wanted)
            modes = {j: backend.xp.take(c, indices, axis=2) for j, c in local.items()}
            if is_real and not eigenvalues.imag.any():
                eigenvalues = eigenvalues.real
                modes = {j: backend.real(c) for j, c in modes.items()}
            errors = pairs.residuals[wanted], pairs.backward_errors[wanted]
            spectrum = Spectrum(sample, eigenvalues, *errors, modes, report, pencil.is_bilinear)
            accurate = pairs.take(backend, columns[i, is_accurate[i]])
            found[sample] = SampleModes(spectrum, accurate.vectors, accurate.values)
        return found

    def _are_complete(
        self, problem: ChunkEigenproblem, values: np.ndarray, is_accurate: np.ndarray
    ) -> np.ndarray:
        """Mark the samples in which a count finds no others, up to a gap from the k-th on."""
        pencil = problem.pencil
        k = self.k
        rows = np.arange(len(values))
        distances = np.nan_to_num(self.distances(problem, values), posinf=0)
        margins = MARGIN * (abs(values) + pencil.units[:, None])
        # After the last one the gap is not known, and is hoped to be more than the margin.
        gaps = np.hstack([np.diff(distances, axis=1), 3 * margins[:, -1:]])
        gaps = np.where(np.logical_and.accumulate(is_accurate, axis=1), gaps, -1)
        last = k - 1 + (gaps >= 2.5 * margins)[:, k - 1 :].argmax(axis=1)
        radii = distances[rows, last] + margins[rows, last]
        high = problem.targets + radii
        low = problem.targets - (0 if self.wants_lowest else radii)
        if self.count_below is None:
            below = Multifrontal(pencil.shifted(low)).negative_pivots()
        else:
            below = np.full(len(rows), self.count_below)
        gradients = self.n_gradients * (high > 0) * ((low < 0) | (self.count_below is not None))
        can_count = (gaps[rows, last] > 0) & (below >= 0)
        if self.eigenproblem.signed:
            can_count &= high < -margins[rows, last]  # at zero there are gradients without end
        within = Multifrontal(pencil.shifted(high)).negative_pivots() - below
        return can_count & (within == last + 1 + gradients)
