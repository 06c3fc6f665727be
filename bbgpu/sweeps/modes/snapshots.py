"""Modes in the span of those of some samples."""

from collections.abc import Generator

import numpy as np

from bbgpu.solvers.eigen.krylov import SAME
from bbgpu_backends import Array, Origin, to_numpy

from ..chunking import in_rounds
from ..reduced.costs import Costs
from ..reduced.growth import Growth
from ..reduced.projection import GalerkinProjection
from ..reduced.span import SolutionSpan
from ..study import Outcome
from .pencils import ChunkPencil, Spectrum
from .together import Together, sample_of
from .verdict import Posed

SNAPSHOT_TOLERANCE = 1e-11
# A mode is a modest combination of the snapshots. Other Ritz vectors may be spurious.
LARGEST_COMBINATION = 30
FAINT = 1e-6


class Snapshots(Growth[Spectrum | Outcome]):
    tolerance = 3e-9

    def __init__(self, together: Together, is_forced: bool) -> None:
        self.together = together
        self.verdict = together.verdict
        self.vectors_each = together.k
        layout = together.chunks
        costs = Costs.of(together.dofs, layout, together.is_complex)
        costs = costs.for_modes(together.k, self.verdict.first.hermitian)
        super().__init__(together.backend, layout, together.selector, costs, is_forced)
        self.is_given_up |= not layout.width or not (is_forced or self.verdict.first.is_countable)
        plain = together.dofs.replaced(phase_factors={})
        self.projections = GalerkinProjection(plain), GalerkinProjection(plain)

    def take(
        self, chosen: np.ndarray, wanted: np.ndarray
    ) -> Generator[Spectrum | Outcome, None, tuple[np.ndarray, float | None]]:
        backend = self.backend
        columns = []
        solved = []
        for result, vectors in self.together.solve(chosen, SNAPSHOT_TOLERANCE):
            if isinstance(result, Spectrum) and vectors is not None:
                columns.append(vectors)
                solved.append(result.sample)
            if sample_of(result) in wanted:
                yield result
        if not solved or any(x.shape[0] != self.costs.n for x in columns):
            return chosen[:0], None
        self.unlearned.append(np.array(solved))
        if self.span is None:
            self.span = SolutionSpan(
                self.verdict.first.pencil.measure(False).equilibration, 0, 3e-12
            )
        self.span.absorb(backend.joined(columns, axis=1))
        # The span has settled once a whole sample's modes lie in that of the others.
        self.axes, self.sizes, _ = np.linalg.svd(self.span.weights, full_matrices=False)
        last = self.span.weights.shape[1] - self.vectors_each
        return chosen[:0], float(self.sizes[last]) if last < len(self.sizes) else 0.0

    def project(self) -> None:
        assert self.span is not None
        for some in self.pieces(np.concatenate(self.unlearned)):
            pencil = ChunkPencil(self.verdict.pencils, some)
            for projection, a in zip(
                self.projections, (pencil.stiffness, pencil.mass), strict=True
            ):
                projection.learn(a)
        self.unlearned = []
        self.test, self.trial = self.span.bases()
        for projection in self.projections:
            projection.project(self.test, self.trial)

    def reduce(self, samples: np.ndarray) -> Generator[Spectrum | Outcome, None, np.ndarray]:
        done: list[int] = []
        for _, spectra in in_rounds(self.backend, self._in_span, self.layout.split(samples), True):
            done += [spectrum.sample for spectrum in spectra or []]
            yield from spectra or []
        return np.setdiff1d(samples, done)

    def _in_span(self, some: np.ndarray) -> list[Spectrum]:
        backend = self.backend
        verdict = self.verdict
        posed = verdict.posed(self.layout.chunk(some, self.backend))
        if not (posed.is_countable or (self.is_forced and not self.together.has_harmonic_fields)):
            return []
        values, y = self._ritz_pairs(posed)
        y = y / np.linalg.norm(y, axis=1, keepdims=True)
        combinations = self.axes.conj().T @ y / np.maximum(self.sizes, FAINT)[:, None]
        is_mode = np.linalg.norm(combinations, axis=1) <= LARGEST_COMBINATION
        distances = np.where(is_mode, verdict.distances(posed, values), np.inf)
        wanted = verdict.k + self.together.extra * posed.is_countable
        chosen = np.argsort(distances, axis=1, kind="stable")[:, :wanted]
        ok = np.isfinite(np.take_along_axis(distances, chosen, axis=1))[:, : verdict.k].all(axis=1)
        values = np.take_along_axis(values, chosen, 1)
        y = np.take_along_axis(y, chosen[:, None], 2)
        is_real = (abs(values.imag) <= SAME * abs(values)).all(axis=1)
        if np.iscomplexobj(values) and (posed.is_countable or not values.imag.any()):
            values = values.real
            ok = ok & is_real
            y = y if backend.is_complex(self.trial) else y.real + y.imag
        columns = y.transpose(1, 2, 0).reshape(y.shape[1], -1)
        vectors: Array = backend.matmul(self.trial, backend.asarray(columns))
        origin = Origin("reduced", "dense", backend.device_name, self.trial.shape[1])
        return verdict.judged(posed, values, vectors, ok, verdict.report(origin, "reduced")).spectra

    def _ritz_pairs(self, posed: Posed) -> tuple[np.ndarray, np.ndarray]:
        pencil = posed.pencil
        unit = np.eye(self.trial.shape[1])
        stiffness, mass = (
            to_numpy(projection.matrices([a]))
            for projection, a in zip(self.projections, (pencil.stiffness, pencil.mass), strict=True)
        )
        is_valid = (np.isfinite(stiffness) & np.isfinite(mass)).all(axis=(1, 2))[:, None, None]
        stiffness, mass = (np.where(is_valid, x, unit) for x in (stiffness, mass))
        if posed.hermitian and self.verdict.mass_is_full and self.test is self.trial:
            root = np.linalg.inv(np.linalg.cholesky(mass))
            values, y = np.linalg.eigh(root @ stiffness @ root.conj().mT)
            return values, root.conj().mT @ y
        shifts = posed.targets[:, None]
        inverses, y = np.linalg.eig(np.linalg.solve(stiffness - shifts[:, :, None] * mass, mass))
        return shifts + 1 / inverses, y
