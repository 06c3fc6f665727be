"""The reduced basis method, for samples that differ in a few parameters which nobody has named.

The basis is the span of snapshots: the full solutions of some samples from all over the batch.
Those are samples like any other, so little is lost if the span never settles.
"""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from ..chunking import map_chunks, threads_of
from ..errors import result_or_error
from .cascade import Cascade
from .problem import NOISE, ChunkSolution, Data, ReducedModel, Strategy, Workload

MOST_DIMENSIONS = 12  # of the samples, beyond which no span is tried unless it is asked for
MAX_RANK = 400  # the dense solves of a sample then cost as much as its sparse factors
LARGEST_GROUP = 64  # samples, if their fields are not wanted


class ReducedStrategy(Strategy[Data]):
    """Grows a span while that promises to pay, and solves the other samples within it."""

    name = "reduced"

    def __init__(self, model: ReducedModel[Data], direct: Cascade[Data], is_forced: bool) -> None:
        """`direct` solves the snapshots. With `is_forced`, the span grows whatever it costs."""
        self.model = model
        self.direct = direct
        self.problem = direct.problem
        self.is_forced = is_forced
        self.tolerance = model.tolerance
        self.snapshots = np.zeros(0, int)  # the samples that have been taken
        self.novelties: list[float] = []  # after each step, the least share that was new so far
        self.has_settled = False
        self.is_given_up = not is_forced and model.selector.dimension > MOST_DIMENSIONS
        layout = model.layout
        busy = layout.lanes * threads_of(model.backend) if layout.lanes > 1 else 0
        # The snapshots of one step keep all threads busy, but are no more than a third of all.
        self.step = max(2, min(max(8, busy), 32, self.problem.n_samples // 3))

    def solve(self, samples: np.ndarray, workload: Workload) -> Iterator[ChunkSolution[Data]]:
        """Train, solve in the span, and train to a tighter tolerance if many samples miss."""
        while len(samples) and not self.is_given_up:
            if not self.has_settled:
                before = len(self.snapshots)
                yield from self._train(workload.pool, workload.expected)
                samples = np.setdiff1d(samples, self.snapshots[before:])
            if not self.has_settled or not len(samples):
                break
            # A few from all over show whether the span is good enough, before all pay for it.
            trial = samples[:: max(1, len(samples) // self.step)][: self.step]
            missed = yield from self._solve_in_span(trial)
            samples = np.setdiff1d(samples, trial)
            if 4 * len(missed) <= len(trial):
                samples = yield from self._solve_in_span(samples)
            samples = np.union1d(samples, missed)
            is_at_noise = self.tolerance < 300 * NOISE
            if len(samples) < 2 * self.step or is_at_noise or not self._pays(len(samples)):
                break
            workload = Workload(samples, len(samples))
            self.has_settled = False
            self.tolerance /= 10
        if self.is_forced and self.is_given_up and len(samples):
            self.problem.chain.record("reduced: the span of the snapshots did not settle")

    def _train(self, pool: np.ndarray, expected: float) -> Iterator[ChunkSolution[Data]]:
        """Add snapshots from the pool until the last ones bring nothing new, or give up."""
        # A worker's snapshots are mostly other workers' samples, and so are a loss.
        most = len(self.snapshots) + expected * (1 if len(pool) == expected else 0.25)
        while len(self.snapshots) < most:
            pool = np.setdiff1d(pool, self.snapshots)
            if not len(pool) or not self._pays(min(expected, len(pool))):
                break
            chosen = self.model.selector.farthest(pool, self.snapshots, self.step)
            self.snapshots = np.concatenate([self.snapshots, chosen])
            solutions = []
            for solution in self.direct.solve(chosen, Workload(chosen, len(chosen), True)):
                solutions.append(solution)
                yield solution
            novelty = self.model.grow(solutions)
            if novelty is None:
                break
            self.novelties.append(max(min([novelty, *self.novelties]), NOISE))
            if novelty <= self.tolerance and self.model.rank:
                self.model.project(2 * self.step)
                self.has_settled = True
                return
        self.is_given_up = True

    def _snapshots_still_needed(self) -> float:
        """Extrapolate from how fast the span has been settling, which is hopeful."""
        if len(self.novelties) < 3 or self.has_settled:
            return max(self.step, 8 + 8 * self.model.selector.dimension - len(self.snapshots))
        steps = len(self.novelties) // 2
        rate = np.log(self.novelties[-1 - steps] / self.novelties[-1]) / (steps * self.step)
        return max(self.step, np.log(self.novelties[-1] / self.tolerance) / max(rate, 1e-3))

    def _pays(self, n_samples: float) -> bool:
        """Whether so many more samples would be solved sooner if the span grew."""
        costs = self.model.costs
        rank = self.model.rank
        more = self.step if self.is_forced else self._snapshots_still_needed()
        final = rank + more * costs.vectors
        if final > MAX_RANK or 100 * final * costs.n > self.model.backend.memory() // 2:
            return False
        if self.is_forced:
            return n_samples > 0
        growing = costs.orthogonal(final) - costs.orthogonal(rank) + costs.projecting(final)
        return (n_samples - more) * (costs.direct - costs.reduced(final)) > growing

    def _solve_in_span(
        self, samples: np.ndarray
    ) -> Generator[ChunkSolution[Data], None, np.ndarray]:
        """Solve on all threads, and return the samples that missed their check."""
        model = self.model
        per_thread = self.problem.chunks_per_thread
        groups = model.groups(samples, LARGEST_GROUP if per_thread > 2 else 2 * self.step)
        max_pending = model.layout.max_pending(model.backend, per_thread)
        if not model.layout.is_threaded:  # only the shared factors are for one thread
            max_pending = threads_of(model.backend) * per_thread
        missed = [samples[:0]]
        for solutions in map_chunks(
            model.backend, self._solve_group, groups, max_pending=max_pending
        ):
            missed += [x.samples[~x.ok] for x in solutions]
            yield from solutions
        return np.concatenate(missed)

    def _solve_group(self, samples: np.ndarray) -> list[ChunkSolution[Data]]:
        with np.errstate(all="ignore"):  # a bad sample is NaN, and fails its check
            solutions = result_or_error(partial(self.model.solve, samples))
        if isinstance(solutions, Exception):
            return [ChunkSolution.rejected(samples, solutions)]
        return solutions
