"""What the strategies need of a batch of problems, be they sources, modes or ports."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, SolverChain
from bbgpu_backends.errors import describe, logger

from ..chunking import ChunkLayout, split
from ..errors import result_or_error
from ..reduced.costs import Costs
from ..reduced.projection import GalerkinProjection
from ..reduced.selection import SampleSelector
from ..reduced.span import SolutionSpan

Data = TypeVar("Data")
NOISE = 1e-13  # the relative error of a snapshot
# Ends and middles of a batch tend to be special, as on a path through the Brillouin zone.
TYPICAL_PLACE = 0.41


@dataclass(frozen=True)
class ChunkSolution(Generic[Data]):
    """What a strategy found for some samples. Those that are not `ok` go on to the next one."""

    samples: np.ndarray
    ok: np.ndarray
    data: Data | None = None  # the problem's own record of the solutions
    cause: str = ""  # why the others are not ok, in words that many samples share
    snapshots: Array | None = None  # if asked for: the vectors of those that are ok, as columns
    error: Exception | None = None  # by which its only sample has failed for good

    @staticmethod
    def rejected(samples: np.ndarray, error: Exception) -> "ChunkSolution[Data]":
        return ChunkSolution(samples, np.zeros(len(samples), bool), cause=describe(error))

    @property
    def finished(self) -> np.ndarray:
        """The samples that need no further strategy."""
        return self.samples if self.error is not None else self.samples[self.ok]


class Workload(NamedTuple):
    """What a process may be asked to solve, so that a basis can be made for all of it at once."""

    pool: np.ndarray  # the samples
    expected: float  # about how many of them, as other workers take the rest
    wants_snapshots: bool = False


class Strategy(ABC, Generic[Data]):
    """One way to solve samples. It may leave out any of them, and may solve others as well."""

    name: str

    @abstractmethod
    def solve(self, samples: np.ndarray, workload: Workload) -> Iterator[ChunkSolution[Data]]: ...


class BatchProblem(ABC, Generic[Data]):
    """Samples that can be solved alone, and perhaps in chunks or in a reduced basis too.

    Chunks are solved on several threads at once, so `solve_chunk` changes nothing that another
    call reads. What a problem learns from its solutions, it learns in `observe`.
    """

    solves_chunks = True  # a problem may find that they do not pay
    fewest_in_chunks = 1  # samples, for which it is worth planning chunks
    needs_pilot = False  # whether the next sample must be solved alone, for the others' sake
    chunks_per_thread = 2  # at most, whose results are held at once

    def __init__(self, chain: SolverChain, n_samples: int) -> None:
        self.chain = chain
        self.backend = chain.backend
        self.n_samples = n_samples
        self.layout: ChunkLayout | None = None
        self._is_prepared = n_samples == 1

    @abstractmethod
    def solve_one(self, sample: int) -> ChunkSolution[Data]:
        """Solve a sample by the safest route, or raise an error that says what is wrong with it."""

    @abstractmethod
    def plan_chunks(self, sample: int) -> ChunkLayout | None:
        """Do the work that all chunks share, for which one sample stands for all.

        Returns None if the samples have too little in common.
        """

    @abstractmethod
    def solve_chunk(self, chunk: Chunk, n: int, wants_snapshots: bool) -> ChunkSolution[Data]:
        """Solve and check the first n samples of a chunk. Any others are padding."""

    def observe(self, solution: ChunkSolution[Data]) -> None:
        """Learn from a chunk that has been solved."""

    def reduced_model(self, is_forced: bool) -> "ReducedModel[Data] | None":
        """Describe how the samples are solved in a span of snapshots, if they can be."""
        return None

    def affine_strategy(self, method: str, expected: float) -> Strategy[Data] | None:
        """Offer a strategy for a sum of a few fixed terms, if it is one and if that pays."""
        return None

    def prepare(self, samples: np.ndarray) -> ChunkLayout | None:
        """Plan the chunks at the first call, from one of up to three of these samples."""
        if self._is_prepared:
            return self.layout
        self._is_prepared = True
        places = [int(TYPICAL_PLACE * len(samples)), 0, -1]
        for sample in dict.fromkeys(samples[places].tolist()):
            with np.errstate(all="ignore"):
                planned = result_or_error(partial(self.plan_chunks, sample))
            if planned is None:
                logger.info("the samples cannot share a factorization, and go one by one")
            if not isinstance(planned, Exception):
                self.layout = planned
                return planned
            cause = describe(planned)
        self.chain.record(f"batched: {cause}")
        return None


class ReducedModel(ABC, Generic[Data]):
    """A span of snapshots, a problem's matrices projected on it, and the solutions within it."""

    tolerance: float  # the span has settled once the last snapshots lie this close to it
    noise = NOISE  # directions that are a smaller share of a snapshot are left out
    span: SolutionSpan
    test: Array  # the bases as columns, once `project` has been called
    trial: Array

    def __init__(
        self, dofs: FreeDofs, layout: ChunkLayout, selector: SampleSelector, costs: Costs
    ) -> None:
        self.backend = dofs.backend
        self.dofs = dofs
        self.layout = layout
        self.selector = selector
        self.costs = costs
        self.projections: list[GalerkinProjection] = []  # one for each of `operators`
        self.rank = 0
        self._unprojected: list[np.ndarray] = []  # samples that the projections have not seen

    @abstractmethod
    def operators(self, chunk: Chunk) -> list[Operator]:
        """Form the matrices of a chunk that are to be projected."""

    @abstractmethod
    def solve(self, samples: np.ndarray) -> list[ChunkSolution[Data]]:
        """Solve one of the `groups` in the span, and check it against the full equations."""

    def equilibration(self, sample: int) -> Equilibration:
        """The scaling of the unknowns in which the span is orthonormal."""
        return self.operators(Chunk(np.array([sample]), self.backend))[0].equilibration

    def absorb(self, snapshots: Array) -> float:
        """Add columns to the span, and return the share of the last ones that was new."""
        return self.span.absorb(snapshots)

    def bases(self) -> tuple[Array, Array]:
        return self.span.bases()

    def grow(self, solutions: list[ChunkSolution[Data]]) -> float | None:
        """Add the snapshots of some solutions. Returns what `absorb` does, or None without any."""
        solved = [x.samples[x.ok] for x in solutions if x.snapshots is not None and x.ok.any()]
        if not solved:
            return None
        if not hasattr(self, "span"):
            self.span = SolutionSpan(self.equilibration(int(solved[0][0])), self.noise)
        self._unprojected += solved
        snapshots = [x.snapshots for x in solutions if x.snapshots is not None]
        novelty = self.absorb(self.backend.joined(snapshots, axis=1))
        self.rank = self.span.rank
        return novelty

    def project(self, step: int) -> None:
        """Learn how the matrices vary from the new snapshots, `step` at a time, and project."""
        for samples in split(np.concatenate(self._unprojected), step):
            operators = self.operators(Chunk(samples, self.backend))
            self.projections = self.projections or [
                GalerkinProjection(self.dofs) for _ in operators
            ]
            for projection, operator in zip(self.projections, operators, strict=True):
                projection.learn(operator)
        self._unprojected = []
        self.test, self.trial = self.bases()
        for projection in self.projections:
            projection.project(self.test, self.trial)

    def groups(self, samples: np.ndarray, most: int) -> list[np.ndarray]:
        """Split samples into groups of whole chunks, which share one pass over the basis."""
        width = self.layout.width
        vectors = min(self.rank // 4, self.backend.working_bytes() // (16 * self.costs.n))
        size = min(vectors // self.costs.vectors, most)
        return split(samples, width * max(1, size // width))
