"""A batch of eigenproblems, as the strategies see it.

The samples of a chunk take their Arnoldi steps together, without restarts. Where a count will check
the result, each starts from a shift amid the eigenvalues of the nearest sample that has been
solved.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import batched_factors
from bbgpu.solvers.eigen.arnoldi import BlockArnoldi, random_start
from bbgpu.solvers.eigen.dominant import SAME
from bbgpu.systems.factorization import make_report
from bbgpu_backends import Origin, one_blas_thread

from ..chunking import ChunkLayout
from ..reduced.costs import Costs
from ..reduced.selection import SampleSelector, features
from ..strategies.problem import BatchProblem, ChunkSolution
from .eigenproblem import Eigenproblem, ModesBySample, chunk_solution
from .inertia import REJECTED, ZERO, ChunkEigenproblem, InertiaCheck
from .reduced import ModeModel

# Relative residuals of Ritz pairs: a tenth of what is accepted, and more digits for a basis.
TOLERANCE = 1e-9
SNAPSHOT_TOLERANCE = 1e-11
SPARE = 2  # modes beyond the wanted ones, and vectors in a block, once copies have got in the way
REMEMBERED = 64  # samples, whose eigenvalues are kept for the choice of shifts
MOST_SETBACKS = 6  # chunks in a row of which no sample passes, before the rest go alone


class ModeProblem(BatchProblem[ModesBySample]):
    """Finds `needed` modes of each sample, and `spare` more where the space has them."""

    check: InertiaCheck  # these two are there once the chunks have been planned
    selector: SampleSelector

    def __init__(self, eigenproblem: Eigenproblem, needed: int, spare: int, method: str) -> None:
        """`method` is that of a sample which is solved alone."""
        super().__init__(eigenproblem.chain, eigenproblem.batch or 1)
        self.eigenproblem = eigenproblem
        self.needed = needed
        self.k = needed + spare
        self.method = method
        self.has_harmonic_fields = False
        self.known: dict[int, np.ndarray] = {}  # eigenvalues, by sample
        self.extra = 0  # modes and block vectors with which a chunk is first tried
        self.steps = 0  # that the last chunk took, before which convergence is not tested
        self._setbacks = 0
        self._retried: set[int] = set()  # samples that passed only with spare vectors
        self._recent: list[bool] = []  # the same, for those since the last decision on `extra`

    # One sample

    def solve_one(self, sample: int) -> ChunkSolution[ModesBySample]:
        """Solve a sample with restarts, and remember its eigenvalues for the chunks."""
        spare = self.k - self.needed
        modes = self.eigenproblem.solve_sample(sample, self.needed, spare, self.method)
        assert modes.vectors is not None
        is_alike = self.layout and modes.vectors.shape[0] == self.check.first.pencil.dofs.size
        if is_alike:
            values = modes.spectrum.values
            unit = self.check.first.pencil.units[0]
            if self.check.n_gradients and (abs(values) <= ZERO * unit).any():
                self.has_harmonic_fields = True  # which only a count tells from gradients
            else:
                self._remember(sample, values)
        solution = chunk_solution(np.array([sample]), {sample: modes})
        return replace(solution, snapshots=modes.vectors) if is_alike else solution

    def _remember(self, sample: int, values: np.ndarray) -> None:
        self.known[sample] = values
        if len(self.known) > REMEMBERED:
            del self.known[next(iter(self.known))]

    # Planning

    def plan_chunks(self, sample: int) -> ChunkLayout | None:
        """Learn from one sample whether modes can be counted, and whether chunks can find them."""
        eigenproblem = self.eigenproblem
        if self.method != "auto" or eigenproblem.shared() is None:
            return None
        check = InertiaCheck(eigenproblem, sample, self.k)
        self.check = check
        if not check.suits_chunks:
            return None
        arrays = features(eigenproblem.forms, eigenproblem.system.conditions)
        if eigenproblem.sigma is not None and eigenproblem.sigma.ndim:
            arrays.append(eigenproblem.sigma[:, None])
        self.selector = SampleSelector(arrays, self.n_samples)
        has_hidden_gradients = check.n_gradients and not check.first.is_countable
        self.solves_chunks = not has_hidden_gradients and check.n_modes > 4 * self.k + 30
        operator = check.first.pencil.shifted(check.first.targets)
        self.is_complex = operator.is_complex
        return ChunkLayout.of(operator, 2 * self._capacity(SPARE) + 8 * self.k)

    @property
    def needs_pilot(self) -> bool:  # type: ignore[override]
        """Whether a sample must go first. From below the spectrum, a chunk finds only gradients."""
        return bool(self.check.n_gradients) and not self.known

    def _capacity(self, extra: int) -> int:
        """Count the vectors of a Krylov basis: more for wider blocks, and without a count."""
        blocks = 1 + extra // 2 + (not self.check.first.is_countable)
        return min(4 * (self.k + extra) + 36 * blocks, self.check.n_modes - 2 * SPARE)

    def reduced_model(self, is_forced: bool) -> ModeModel | None:
        assert self.layout is not None
        first = self.check.first
        if not (is_forced or first.is_countable):
            return None
        costs = Costs.of(first.pencil.dofs, self.layout, self.is_complex)
        costs = costs.for_modes(self.k, first.pencil.is_hermitian)
        return ModeModel(self.check, self.layout, self.selector, costs, self, is_forced)

    # Chunks

    @one_blas_thread()
    def solve_chunk(
        self, chunk: Chunk, n: int, wants_snapshots: bool
    ) -> ChunkSolution[ModesBySample]:
        """Solve a chunk, and then with spare vectors the samples that copies have hindered."""
        assert self.layout is not None
        samples = chunk.samples[:n]
        tolerance = SNAPSHOT_TOLERANCE if wants_snapshots else TOLERANCE
        found = self._find(chunk, self.extra, tolerance)
        left = np.setdiff1d(samples, list(found))
        if len(left) and not self.extra:
            more = self._find(self.layout.chunk(left, self.backend), SPARE, tolerance)
            self._retried.update(more)
            found |= more
        solution = chunk_solution(samples, found, REJECTED)
        if not (wants_snapshots and found):
            return solution
        columns = [x.vectors for x in found.values() if x.vectors is not None]
        return replace(solution, snapshots=self.backend.joined(columns, axis=1))

    def observe(self, solution: ChunkSolution[ModesBySample]) -> None:
        """Remember the eigenvalues and the steps, and decide how to try the next chunks."""
        assert self.layout is not None
        found = solution.data or {}
        for sample, modes in found.items():
            assert modes.values is not None
            self._remember(sample, modes.values)
        steps = [x.spectrum.report.iterations for i, x in found.items() if i not in self._retried]
        if steps:
            self.steps = min(steps) - 2
        self._recent += [sample in self._retried for sample in solution.samples.tolist()]
        if len(self._recent) >= min(2 * self.layout.width, 8):  # two chunks, if they are narrow
            if 2 * sum(self._recent) > len(self._recent):
                self.extra = SPARE
            self._recent = []
        self._setbacks = 0 if found else self._setbacks + 1
        if self._setbacks >= MOST_SETBACKS:
            self.solves_chunks = False

    def _find(self, chunk: Chunk, extra: int, tolerance: float) -> ModesBySample:
        """Run the Arnoldi method on a chunk, and return the modes of the samples that pass."""
        problem = self.check.set_up(chunk)
        if self.check.n_gradients and not problem.is_countable:
            return {}
        # Without a count, only a second vector can show that an eigenvalue has a copy.
        width = min(self.k + extra, 1 + extra if problem.is_countable else 2 + extra)
        wanted = self.k + extra if problem.is_countable else self.k
        earliest = max(wanted + 10, self.steps if extra == self.extra else 0)
        shifts = self._shifts(problem)
        with self._arnoldi(problem, shifts, width, self._capacity(extra)) as (arnoldi, origin):
            inverses, coordinates, ok = self._converge(
                arnoldi, problem, shifts, wanted, tolerance, earliest
            )
        values = shifts[:, None] + 1 / inverses
        if problem.is_countable and np.iscomplexobj(values):
            # Rounding can turn two copies of a real eigenvalue into a complex pair.
            ok &= (abs(values.imag) <= SAME * abs(values))[:, : self.k].all(axis=1)
            values = values.real
            if not self.backend.is_complex(arnoldi.basis):
                coordinates = coordinates.real + coordinates.imag
        if not problem.is_countable and wanted > width:
            gaps = abs(inverses[:, :, None] - inverses[:, None, :])
            copies = gaps <= SAME * abs(inverses[:, None])
            ok &= ((copies.sum(axis=2) < width) | copies[:, -1]).all(axis=1)
        report = make_report(origin._replace(method="shift-invert"), self.chain, steps=arnoldi.size)
        return self.check.accepted(problem, values, arnoldi.vectors(coordinates), ok, report)

    def _shifts(self, problem: ChunkEigenproblem) -> np.ndarray:
        """Choose each sample's shift. Amid the wanted modes, the method converges much faster."""
        targets = problem.targets
        sigma = self.eigenproblem.sigma
        if not (self.check.wants_lowest and problem.is_countable):
            return targets
        if self.known:
            known = np.array(list(self.known), int)
            nearest = known[self.selector.distances(problem.chunk.samples, known).argmin(axis=1)]
            ends = np.array([np.sort(self.known[i].real)[[0, -1]] for i in nearest.tolist()])
            if sigma is not None and sigma.ndim:
                ends *= (targets / sigma[nearest])[:, None]
        else:
            steps = min(self._capacity(0), self.k + 10)
            with self._arnoldi(problem, targets, 1, steps) as (arnoldi, _):
                inverses = self._converge(arnoldi, problem, targets, self.k, np.inf, steps)[0]
            ends = np.sort((targets[:, None] + 1 / inverses).real)[:, [0, -1]]
        low, high = ends.T
        # Uneven fractions, so that no shift lands on an eigenvalue of a regular spectrum.
        return high - 0.382 * (high - low) - 0.0137 * (abs(high) + problem.pencil.units)

    @contextmanager
    def _arnoldi(
        self, problem: ChunkEigenproblem, shifts: np.ndarray, width: int, capacity: int
    ) -> Iterator[tuple[BlockArnoldi, Origin]]:
        """Factorize at the shifts, and start from random vectors so that no mode is left out."""
        pencil = problem.pencil
        operator = pencil.shifted(shifts)
        scale = pencil.equilibration.right
        is_lanczos = pencil.is_hermitian and self.check.mass_is_full and np.isrealobj(shifts)
        is_regularized = operator.bordered or not operator.has_diagonal
        factors = batched_factors(operator, self.chain)
        arnoldi = BlockArnoldi(
            self.backend,
            partial(factors.unchecked, refined=is_regularized),
            pencil.mass.apply,
            random_start(self.backend, scale, width, operator.is_complex),
            samples=pencil.samples,
            capacity=capacity,
            scale=None if is_lanczos else scale,
        )
        yield arnoldi, factors.inverse.origin

    def _converge(
        self,
        arnoldi: BlockArnoldi,
        problem: ChunkEigenproblem,
        shifts: np.ndarray,
        wanted: int,
        tolerance: float,
        size: int,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Step on from `size` until all samples have their modes, or until the basis is full.

        Returns the wanted Ritz values (samples, wanted), the coordinates of their vectors, and
        which samples have converged.
        """
        while True:
            arnoldi.expand(size)
            ritz = arnoldi.ritz_pairs()
            values = shifts[:, None] + 1 / ritz.values
            distances = self.check.distances(problem, values)
            if (shifts != problem.targets).any():  # then rough Ritz values lie on both sides
                is_rough = ritz.errors > 0.1
                if self.check.n_gradients:  # and rounding brings gradients back, again and again
                    is_rough |= abs(values) <= 3 * ritz.errors * abs(shifts[:, None])
                distances = np.where(is_rough, np.inf, distances)
            chosen = np.argsort(distances, axis=1, kind="stable")[:, :wanted]
            is_accurate = (ritz.errors <= tolerance) & (distances < np.inf)
            is_accurate = np.take_along_axis(is_accurate, chosen, axis=1)
            values = np.take_along_axis(values, chosen, axis=1)
            # A spare mode matters only if it is nearly a copy of the last one.
            last = values[:, self.k - 1, None]
            is_needed = (np.arange(wanted) < self.k) | (abs(values - last) <= 1e-4 * abs(last))
            has_converged = (is_accurate | ~is_needed).all(axis=1) & ritz.is_finite
            if (has_converged | ~ritz.is_finite).all() or arnoldi.is_full:
                coordinates = np.take_along_axis(ritz.images, chosen[:, None, :], axis=2)
                return np.take_along_axis(ritz.values, chosen, axis=1), coordinates, has_converged
            size = arnoldi.size + max(2, arnoldi.width, arnoldi.size // 8)
