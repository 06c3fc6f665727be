"""Eigenproblems in the span of the modes of some samples, by the Rayleigh-Ritz method."""

from typing import Protocol

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.eigen.dominant import SAME
from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.factorization import make_report
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, Origin, to_numpy

from ..chunking import ChunkLayout
from ..reduced.costs import Costs
from ..reduced.selection import SampleSelector
from ..strategies.problem import ChunkSolution, ReducedModel
from .eigenproblem import ModesBySample, chunk_solution
from .inertia import REJECTED, ChunkEigenproblem, InertiaCheck

# A mode is a modest combination of the snapshots. Other Ritz vectors may be spurious.
LARGEST_COMBINATION = 30
FAINT = 1e-6  # singular values of the snapshots count as at least this


class DirectFindings(Protocol):
    """What the direct solves of a batch have shown so far."""

    extra: int  # the spare modes that copies make necessary
    has_harmonic_fields: bool


class ModeModel(ReducedModel[ModesBySample]):
    """Accepts a sample as a chunk does: on its true residuals, and on a count if there is one."""

    tolerance = 3e-9  # below the residual that is accepted
    noise = 3e-12  # and below that of the snapshots

    def __init__(
        self,
        check: InertiaCheck,
        layout: ChunkLayout,
        selector: SampleSelector,
        costs: Costs,
        findings: DirectFindings,
        is_forced: bool,
    ) -> None:
        """With `is_forced`, samples whose modes cannot be counted are solved too."""
        dofs = check.first.pencil.dofs.replaced(phase_factors={})
        super().__init__(dofs, layout, selector, costs)
        self.check = check
        self.findings = findings
        self.is_forced = is_forced

    def operators(self, chunk: Chunk) -> list[Operator]:
        pencil = self.check.eigenproblem.chunk_pencil(chunk, may_be_definite=False)
        return [pencil.stiffness, pencil.mass]

    def equilibration(self, sample: int) -> Equilibration:
        return self.check.first.pencil.equilibration

    def absorb(self, snapshots: Array) -> float:
        """The span has settled once a whole sample's modes lie in that of the others."""
        self.span.absorb(snapshots)
        weights = self.span.weights
        self.axes, self.singular_values, _ = np.linalg.svd(weights, full_matrices=False)
        last = weights.shape[1] - self.check.k
        return float(self.singular_values[last]) if last < len(self.singular_values) else 0.0

    def groups(self, samples: np.ndarray, most: int) -> list[np.ndarray]:
        """The count factorizes, so a group is one chunk."""
        return self.layout.split(samples)

    def solve(self, samples: np.ndarray) -> list[ChunkSolution[ModesBySample]]:
        """Choose the wanted Ritz pairs of each sample of a chunk, and have them checked."""
        backend = self.backend
        check = self.check
        problem = check.set_up(self.layout.chunk(samples, backend))
        may_go_uncounted = self.is_forced and not self.findings.has_harmonic_fields
        if not (problem.is_countable or may_go_uncounted):
            return [chunk_solution(samples, {}, "the modes cannot be counted")]
        values, y = self._ritz_pairs(problem)
        y = y / np.linalg.norm(y, axis=1, keepdims=True)
        combinations = self.axes.conj().T @ y / np.maximum(self.singular_values, FAINT)[:, None]
        is_mode = np.linalg.norm(combinations, axis=1) <= LARGEST_COMBINATION
        distances = np.where(is_mode, check.distances(problem, values), np.inf)
        wanted = check.k + self.findings.extra if problem.is_countable else check.k
        chosen = np.argsort(distances, axis=1, kind="stable")[:, :wanted]
        ok = np.isfinite(np.take_along_axis(distances, chosen, axis=1))[:, : check.k].all(axis=1)
        values = np.take_along_axis(values, chosen, 1)
        y = np.take_along_axis(y, chosen[:, None], 2)
        if np.iscomplexobj(values) and (problem.is_countable or not values.imag.any()):
            ok &= (abs(values.imag) <= SAME * abs(values)).all(axis=1)
            values = values.real
            y = y if backend.is_complex(self.trial) else y.real + y.imag
        columns = y.transpose(1, 2, 0).reshape(y.shape[1], -1)
        vectors = backend.matmul(self.trial, backend.asarray(columns))
        origin = Origin("reduced", "dense", backend.device_name, self.rank)
        report = make_report(origin, check.eigenproblem.chain)
        found = check.accepted(problem, values, vectors, ok, report)
        return [chunk_solution(samples, found, REJECTED)]

    def _ritz_pairs(self, problem: ChunkEigenproblem) -> tuple[np.ndarray, np.ndarray]:
        """Solve the small eigenproblems, for values (samples, rank) and vectors as columns."""
        pencil = problem.pencil
        stiffness = to_numpy(self.projections[0].matrices([pencil.stiffness]))
        mass = to_numpy(self.projections[1].matrices([pencil.mass]))
        is_finite = (np.isfinite(stiffness) & np.isfinite(mass)).all(axis=(1, 2), keepdims=True)
        stiffness = np.where(is_finite, stiffness, np.eye(self.rank))
        mass = np.where(is_finite, mass, np.eye(self.rank))
        if pencil.is_hermitian and self.check.mass_is_full and self.test is self.trial:
            root = np.linalg.inv(np.linalg.cholesky(mass))
            values, y = np.linalg.eigh(root @ stiffness @ root.conj().mT)
            return values, root.conj().mT @ y
        shifts = problem.targets[:, None]
        inverses, y = np.linalg.eig(np.linalg.solve(stiffness - shifts[:, :, None] * mass, mass))
        return shifts + 1 / inverses, y
