"""Strategies in turn, each for the samples that those before it have left."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Generic

import numpy as np

from bbgpu_backends.errors import logger

from .problem import BatchProblem, ChunkSolution, Data, Strategy, Workload


class Cascade(Generic[Data]):
    """Finishes each sample exactly once, and records why any fell to a slower strategy."""

    def __init__(self, problem: BatchProblem[Data], strategies: list[Strategy[Data]]) -> None:
        """The last strategy must leave no sample out."""
        self.problem = problem
        self.strategies = strategies

    def solve(
        self, samples: np.ndarray, workload: Workload, window: int | None = None
    ) -> Iterator[ChunkSolution[Data]]:
        """Yield solutions in which just the wanted samples are `ok`, or have an `error`.

        But for snapshots, a `window` of samples is finished before the next is begun.
        """
        is_pending = np.zeros(self.problem.n_samples, bool)
        is_pending[samples] = True
        while len(samples):
            left = samples[:window]
            for strategy in self.strategies:
                if len(left):
                    left = yield from self._run(strategy, left, workload, is_pending)
            samples = samples[is_pending[samples]]

    def _run(
        self,
        strategy: Strategy[Data],
        samples: np.ndarray,
        workload: Workload,
        is_pending: np.ndarray,
    ) -> Generator[ChunkSolution[Data], None, np.ndarray]:
        """Run one strategy and strike off what it finishes. Returns the samples that it left."""
        rejected: dict[str, list[int]] = {}
        for solution in strategy.solve(samples, workload):
            if solution.error is None and not solution.ok.all():
                rejected.setdefault(solution.cause, []).extend(solution.samples[~solution.ok])
            if is_pending[solution.finished].any():
                wanted = replace(solution, ok=solution.ok & is_pending[solution.samples])
                is_pending[wanted.finished] = False
                yield wanted
        left = samples[is_pending[samples]]
        logger.debug("%s: finished %d of %d", strategy.name, len(samples) - len(left), len(samples))
        for cause, failed in rejected.items():
            fallen = np.intersect1d(failed, left)
            if len(fallen):
                detail = f"; {len(fallen)} samples take a slower route, such as {fallen[0]}"
                self.problem.chain.record(f"{strategy.name}: {cause}", detail)
        return left
