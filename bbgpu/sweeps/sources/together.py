"""Direct solves of many samples at once, in chunks that fill a vector or a device."""

from collections.abc import Callable, Generator, Iterator
from functools import partial

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.pool import FactorPool
from bbgpu.solvers.direct.routes import Direct
from bbgpu.systems.factorization import Factorization, LinearSolution
from bbgpu.systems.operator import Operator
from bbgpu_backends import Origin, to_numpy

from ..chunking import ChunkLayout, Result, attempt, in_rounds
from ..study import Outcome
from .samples import Posed, Samples, Solved

VECTORS = 20  # that a solve holds for each sample


class Together:
    def __init__(self, samples: Samples, first: int) -> None:
        """`first` is a sample that stands for all."""
        self.samples = samples
        self.backend = samples.backend
        self.spares = FactorPool(samples.chain)
        self.factors: Factorization | None = None  # if all samples have one matrix
        self.is_complex = False
        self.layout = attempt(lambda: self._layout(first)) or ChunkLayout(0, False, 0)

    def _layout(self, first: int) -> ChunkLayout:
        samples = self.samples
        operator = samples.operator(None if samples.has_one_matrix else Chunk(np.array([first])))
        self.is_complex = operator.is_complex
        if not samples.has_one_matrix or not operator.size:
            return ChunkLayout.of(operator, VECTORS)
        self.factors = Direct().invert(operator, samples.chain).probed()
        each = 128 * sum(V.n_broken for V in samples.system.spaces)
        return ChunkLayout(max(8, self.backend.working_bytes() // each), False, 10 * operator.size)

    def suits(self, n_samples: int) -> bool:
        width, must_fill, _ = self.layout
        return width > 0 and n_samples >= max(2, must_fill * width // 2)

    def posed(self, some: np.ndarray) -> Posed:
        shared = self.factors.equations if self.factors else None
        assert shared is None or isinstance(shared, Operator)
        return self.samples.posed(self.layout.chunk(some, self.backend), shared)

    def solve_posed(self, posed: Posed) -> tuple[LinearSolution, np.ndarray, Origin]:
        xp = self.backend.xp
        rhs = posed.rhs
        if self.factors:
            finite = xp.all(xp.isfinite(rhs), axis=0)
            solution = self.factors.solve(xp.where(finite, rhs, xp.zeros_like(rhs)))
            return solution, posed.ok & to_numpy(finite), self.factors.inverse.origin
        with self.spares.factorize(posed.operator) as factors:
            solution = factors.solve(rhs)
        return solution, posed.ok & solution.ok, factors.inverse.origin

    def finished(
        self, some: np.ndarray, posed: Posed, found: tuple[LinearSolution, np.ndarray, Origin]
    ) -> Solved:
        samples = self.samples
        solution, ok, origin = found
        values = {}
        for name in samples.functionals:
            rows, offsets = samples.rows(posed, name)
            values[name] = to_numpy(self.backend.dots(rows, solution.x)) + offsets
        local = samples.coefficients(posed, solution.x) if samples.wants_coefficients else {}
        return Solved(some, ok, origin, solution.residuals, solution.backward_errors, values, local)

    def _solved(self, some: np.ndarray) -> Solved:
        return self.finished(some, posed := self.posed(some), self.solve_posed(posed))

    def in_rounds(
        self, work: Callable[[np.ndarray], Result], chunks: list[np.ndarray], are_bulky: bool
    ) -> Iterator[tuple[np.ndarray, Result | None]]:
        if self.factors:  # which are for one thread at a time, and use the others themselves
            return ((some, attempt(partial(work, some))) for some in chunks)
        return in_rounds(self.backend, work, chunks, are_bulky)

    def solve(self, samples: np.ndarray) -> Generator[Outcome, None, np.ndarray]:
        """Returns the samples that are left to be solved alone."""
        if not self.suits(len(samples)):
            return samples
        chunks = self.layout.split(samples)
        left = []
        for some, solved in self.in_rounds(self._solved, chunks, self.samples.wants_coefficients):
            left.append(some if solved is None else (yield from self.samples.outcomes(solved)))
        return np.concatenate(left)
