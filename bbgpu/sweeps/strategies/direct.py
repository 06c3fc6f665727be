"""The strategies that factorize every sample: many at once, or one at a time."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..chunking import ChunkLayout, map_chunks
from ..errors import result_or_error
from .problem import BatchProblem, ChunkSolution, Data, Strategy, Workload


class SequentialStrategy(Strategy[Data]):
    """Solves each sample alone, with pivoting if need be. It leaves none out."""

    name = "sequential"

    def __init__(self, problem: BatchProblem[Data]) -> None:
        self.problem = problem

    def solve(self, samples: np.ndarray, workload: Workload) -> Iterator[ChunkSolution[Data]]:
        return map(self.solve_one, samples.tolist())

    def solve_one(self, sample: int) -> ChunkSolution[Data]:
        solution = result_or_error(partial(self.problem.solve_one, sample))
        if isinstance(solution, Exception):
            return ChunkSolution(np.array([sample]), np.zeros(1, bool), error=solution)
        return solution


class BatchedStrategy(Strategy[Data]):
    """Factorizes chunks of samples that fill a vector or a device, on all threads."""

    name = "batched"

    def __init__(self, problem: BatchProblem[Data]) -> None:
        self.problem = problem

    def solve(self, samples: np.ndarray, workload: Workload) -> Iterator[ChunkSolution[Data]]:
        """Yield the chunks in order, until the problem finds that they do not pay."""
        problem = self.problem
        if len(samples) < problem.fewest_in_chunks and not workload.wants_snapshots:
            return
        layout = problem.prepare(samples)
        if layout is None or not problem.solves_chunks:
            return
        while len(samples) and problem.needs_pilot:
            yield SequentialStrategy(problem).solve_one(int(samples[0]))
            samples = samples[1:]
        solve = partial(self._solve_chunk, layout, workload.wants_snapshots)
        max_pending = layout.max_pending(problem.backend, problem.chunks_per_thread)
        chunks = layout.split(samples)
        for solution in map_chunks(problem.backend, solve, chunks, max_pending=max_pending):
            problem.observe(solution)
            yield solution
            if not problem.solves_chunks:
                return

    def _solve_chunk(
        self, layout: ChunkLayout, wants_snapshots: bool, samples: np.ndarray
    ) -> ChunkSolution[Data]:
        chunk = layout.chunk(samples, self.problem.backend)
        solve = partial(self.problem.solve_chunk, chunk, len(samples), wants_snapshots)
        with np.errstate(all="ignore"):  # a bad sample is NaN, and fails its check
            solution = result_or_error(solve)
        if isinstance(solution, Exception):
            return ChunkSolution.rejected(samples, solution)
        return solution
