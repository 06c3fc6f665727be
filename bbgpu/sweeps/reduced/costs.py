"""Rough seconds of one core, by which "auto" chooses. Only their ratios matter.

They are counted and never timed, so that a sweep takes the same course whenever it runs.
"""

from dataclasses import dataclass

import numpy as np

from bbgpu.systems.dofs import FreeDofs

from ..chunking import ChunkLayout

FLOP = 1 / 25e9  # in a product of matrices
ENTRY = 7e-9  # of compiled factors: to form, eliminate, substitute and check
COEFFICIENT = 1.2e-8  # of a triangle: for the geometry, the load and the true residual
CALL = 2e-4  # what Python takes for each sample
ARRAY_PATH = 5  # times slower, for factors


@dataclass(frozen=True)
class Costs:
    """Estimated seconds for one sample: for its factors, for a residual, and for a flop."""

    n: int  # unknowns
    factors: float
    residual: float
    flop: float
    solving: float = 0.0  # what a direct solve adds, for modes
    counting: float = 0.0  # and what one in a span adds
    cubic: float = 4  # flops over the rank cubed, for the small problem
    vectors: int = 1  # that a snapshot adds to a span

    @staticmethod
    def of(dofs: FreeDofs, layout: ChunkLayout, is_complex: bool) -> "Costs":
        weight = 2.5 if is_complex else 1
        broken = sum(V.n_broken for V in dofs.spaces)
        factors = weight * ENTRY * layout.entries * (1 if layout.lanes > 1 else ARRAY_PATH)
        residual = weight * (CALL + COEFFICIENT * broken)
        return Costs(dofs.size, factors, residual, FLOP * (4 if is_complex else 1))

    @staticmethod
    def guessed(dofs: FreeDofs, n_samples: int, is_complex: bool) -> "Costs":
        """Estimate the costs without a plan, from the fill of a nested dissection."""
        n = dofs.mesh.n_triangles
        shared = sum(null_space.n_shared for null_space in dofs.null_spaces)
        k = sum(V.layout.size for V in dofs.spaces)
        entries = shared**2 / n * (1.7 * np.log2(n + 1) + 4 * n / max(shared, 1)) + n * k * k / 2
        is_compiled = dofs.backend.kernels(n_samples * dofs.work) is not None
        return Costs.of(dofs, ChunkLayout(1, 1 + is_compiled, int(entries)), is_complex)

    def for_modes(self, k: int, hermitian: bool) -> "Costs":
        steps = 3 * k + 12
        step = 0.25 * self.factors + 0.3 * self.residual + 8 * self.flop * self.n * steps
        more = steps * step, 0.6 * self.factors, 30 if hermitian else 150, k
        return Costs(self.n, self.factors, (2 + k / 2) * self.residual, self.flop, *more)

    def affordable_rank(self, terms: int, parameters: int, count: float) -> int:
        """How far a basis for fixed terms may grow. Zero if direct solves should be faster."""
        ranks = np.arange(1, 1000)
        solves = (self.direct + terms * self.residual) / 3 + 4 * CALL
        flops = 4 * self.n * terms * ranks + 30 * ranks**3
        step_costs = solves + self.flop * flops
        totals = (
            12 * self.direct + 50 * CALL + np.cumsum(step_costs) + count * self.flop * 4 * ranks**3
        )
        limit = int(np.searchsorted(totals, count * self.direct))
        # Close to the end it is better to finish than to start again.
        return max(3 * limit // 2, 100) * (parameters == 1 or limit >= 12 * parameters**1.4)

    @property
    def direct(self) -> float:
        return self.factors + self.residual + self.solving

    def reduced(self, rank: float) -> float:
        """The cost of one sample in a span of some rank."""
        small = rank * (2 * rank + self.cubic * rank)
        return (
            self.residual + self.counting + self.flop * rank * (8 * self.n * self.vectors + small)
        )

    def orthogonal(self, rank: float) -> float:
        """The cost of making a span orthonormal, while the other cores wait."""
        return 2 * (self.flop * self.n * rank * (8 * rank + 300) + CALL * rank / self.vectors)

    def projecting(self, rank: float) -> float:
        """The cost of the projected matrices, of which there are about as many as snapshots."""
        count = rank / self.vectors
        return (
            80 * CALL + 2 * count * self.residual + self.flop * self.n * rank**2 * (12 + count / 3)
        )
