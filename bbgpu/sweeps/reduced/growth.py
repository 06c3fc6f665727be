"""Samples of a few hidden parameters, solved in the span of the solutions of some of them.

Those snapshots are samples like any other, so little is lost if the span never settles.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Generic, TypeVar

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu_backends import Backend

from ..chunking import ChunkLayout, threads_of
from .costs import Costs
from .selection import SampleSelector
from .span import SolutionSpan

Result = TypeVar("Result")
MOST_DIMENSIONS = 12
MAX_RANK = 400
NOISE = 1e-13  # of a snapshot


class Growth(ABC, Generic[Result]):
    """Generators yield results, and return the samples that they leave for a direct solve."""

    tolerance: float  # for the share of the last snapshots that was new
    vectors_each = 1  # that a snapshot adds

    def __init__(
        self,
        backend: Backend,
        layout: ChunkLayout,
        selector: SampleSelector,
        costs: Costs,
        is_forced: bool,
    ) -> None:
        self.backend = backend
        self.layout = layout
        self.selector = selector
        self.costs = costs
        self.span: SolutionSpan | None = None
        self.unlearned: list[np.ndarray] = []  # snapshots that the projection has not seen
        self.novelties: list[float] = []
        self.known = np.zeros(0, int)
        self.is_forced = is_forced
        self.is_ready = False
        self.is_given_up = not is_forced and selector.dimension > MOST_DIMENSIONS
        self.step = min(max(8, layout.width * threads_of(backend)), 32) if layout.must_fill else 8
        self.step = max(2, min(self.step, len(selector.places) // 3))

    @abstractmethod
    def take(
        self, chosen: np.ndarray, wanted: np.ndarray
    ) -> Generator[Result, None, tuple[np.ndarray, float | None]]:
        """Solve these and add them to the span. Also returns their novelty, if any was solved."""

    @abstractmethod
    def project(self) -> None: ...

    @abstractmethod
    def reduce(self, samples: np.ndarray) -> Generator[Result, None, np.ndarray]: ...

    def solve(
        self, samples: np.ndarray, pool: np.ndarray, count: float, wanted: np.ndarray | None = None
    ) -> Generator[Result, None, np.ndarray]:
        """Snapshots come from `pool`, of which `count` are to be solved here, now or later.

        Those among `wanted`, by default the samples, are yielded.
        """
        left = [samples[:0]]
        wanted = samples if wanted is None else wanted
        while len(samples) and not self.is_given_up:
            if not self.is_ready:
                before = len(self.known)
                left.append((yield from self._train(wanted, pool, count)))
                samples = np.setdiff1d(samples, self.known[before:])
            if not self.is_ready or not len(samples):
                break
            # A few from all over show whether the span is good enough, before all pay for it.
            trial = samples[:: max(1, len(samples) // self.step)][: self.step]
            missed = yield from self.reduce(trial)
            samples = np.setdiff1d(samples, trial)
            if 4 * len(missed) <= len(trial):
                missed = np.concatenate([missed, (yield from self.reduce(samples))])
                samples = samples[:0]
            wanted = pool = samples = np.union1d(samples, missed)
            count = len(samples)
            if count < 2 * self.step or self.tolerance < 300 * NOISE or not self._pays(count):
                break
            self.is_ready = False
            self.tolerance = self.tolerance / 10
        return np.sort(np.concatenate([*left, samples]))

    def _still_needed(self) -> float:
        """Snapshots, if the span goes on settling as fast as it has, which is hopeful."""
        if len(self.novelties) < 3 or self.is_ready:
            return max(self.step, 8 + 8 * self.selector.dimension - len(self.known))
        since = len(self.novelties) // 2
        gain = np.log(self.novelties[-1 - since] / self.novelties[-1]) / (since * self.step)
        return max(self.step, np.log(self.novelties[-1] / self.tolerance) / max(gain, 1e-3))

    def _pays(self, count: float) -> bool:
        """Whether so many more samples would be solved sooner if the span grew."""
        costs = self.costs
        rank = self.span.rank if self.span else 0
        more = self.step if self.is_forced else self._still_needed()
        final = rank + more * self.vectors_each
        if final > MAX_RANK or 100 * final * costs.n > self.backend.memory() // 2:
            return False
        if self.is_forced:
            return count > 0
        growing = costs.orthogonal(final) - costs.orthogonal(rank) + costs.projecting(final)
        return (count - more) * (costs.direct - costs.reduced(final)) > growing

    def _train(
        self, wanted: np.ndarray, pool: np.ndarray, count: float
    ) -> Generator[Result, None, np.ndarray]:
        """Add snapshots until the last ones brought nothing new."""
        # A worker's snapshots are mostly other workers' samples, and so are a loss.
        failed = [wanted[:0]]
        most = len(self.known) + count * (1 if len(pool) == count else 0.25)
        while len(pool := np.setdiff1d(pool, self.known)) and len(self.known) < most:
            count = min(count, len(pool))
            if not self._pays(count):
                break
            chosen = self.selector.farthest(pool, self.known, self.step)
            self.known = np.concatenate([self.known, chosen])
            left, novelty = yield from self.take(chosen, wanted)
            failed.append(left)
            if novelty is None:
                break
            self.novelties.append(max(min([novelty, *self.novelties]), NOISE))
            if novelty <= self.tolerance and self.span and self.span.rank:
                self.project()
                self.is_ready = True
                return np.concatenate(failed)
        self.is_given_up = True
        return np.concatenate(failed)

    def pieces(self, samples: np.ndarray) -> list[Chunk]:
        """Of snapshots, from which a projection learns."""
        return [
            Chunk(samples[i : i + 2 * self.step], self.backend)
            for i in range(0, len(samples), 2 * self.step)
        ]

    def groups(self, samples: np.ndarray, are_bulky: bool) -> list[np.ndarray]:
        """Of whole chunks, since one chunk is too narrow to pay for reading the basis."""
        assert self.span is not None
        width = self.layout.width
        each = self.vectors_each
        size = min(self.span.rank // 4, self.backend.working_bytes() // (16 * self.costs.n)) // each
        size = width * max(1, min(size, 2 * self.step if are_bulky else 64) // width)
        return [samples[i : i + size] for i in range(0, len(samples), size)]
