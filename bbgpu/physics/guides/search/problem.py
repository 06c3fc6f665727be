"""A batch of guides whose modes cannot be counted, as the strategies see it."""

from collections.abc import Callable

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.sweeps.chunking import ChunkLayout
from bbgpu.sweeps.modes.eigenproblem import ModesBySample, SampleModes, Spectrum, chunk_solution
from bbgpu.sweeps.strategies.problem import BatchProblem, ChunkSolution
from bbgpu_backends import one_blas_thread

from ..guide import Guide
from .shift_invert import VECTORS, ShiftInvertSearch

REJECTED = "a sample is not valid, or a mode misses its residual"


class ModeSearchProblem(BatchProblem[ModesBySample]):
    """Runs a `ShiftInvertSearch` for k modes on each chunk. `solve_sample` takes the rest."""

    def __init__(self, guide: Guide, k: int, solve_sample: Callable[[int], Spectrum]) -> None:
        super().__init__(guide.chain, guide.batch or 1)
        self.guide = guide
        self.k = k
        self.solve_sample = solve_sample

    def solve_one(self, sample: int) -> ChunkSolution[ModesBySample]:
        return chunk_solution(np.array([sample]), {sample: SampleModes(self.solve_sample(sample))})

    def plan_chunks(self, sample: int) -> ChunkLayout | None:
        if self.guide.shared() is None:
            return None
        pencil = self.guide.chunk_pencil(Chunk(np.array([sample])), may_be_definite=False)
        shift = 1j if ShiftInvertSearch.has_complex_shifts(self.guide) else 1.0
        return ChunkLayout.of(pencil.shifted(shift), VECTORS)

    @one_blas_thread()
    def solve_chunk(
        self, chunk: Chunk, n: int, wants_snapshots: bool
    ) -> ChunkSolution[ModesBySample]:
        results = ShiftInvertSearch(self.guide, chunk, self.k, is_unpivoted=True).spectra()[:n]
        found = {x.sample: SampleModes(x) for x in results if isinstance(x, Spectrum)}
        return chunk_solution(chunk.samples[:n], found, REJECTED)
