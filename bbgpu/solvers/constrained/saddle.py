"""The paper's bordered matrix, with redundant rows left out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bbgpu.constraints.rows import row_norms
from bbgpu.spaces import Constraints
from bbgpu.systems.factorization import Factorization, Inverse
from bbgpu.systems.parts import BlockMatrices
from bbgpu.systems.system import System
from bbgpu_backends import SolverChain, Structure

from ..base import LinearSolver
from .broken import Bordered, BrokenMatrix, BrokenRows


@dataclass(frozen=True)
class Saddle(LinearSolver[BrokenRows]):
    """Factorizes [[A, Cᴴ], [C, 0]] by a sparse solver that pivots."""

    allow_singular: bool = False

    def plan(self, structure: Sequence[Constraints]) -> BrokenRows:
        return BrokenRows(structure, independent=True)

    def factorize(
        self,
        plan: BrokenRows,
        system: System,
        chain: SolverChain,
        sample: int,
        spare: Factorization | None,
    ) -> Factorization:
        return self.invert(
            plan, system.block_form.parts(sample), system.block_form.symmetric, chain
        )

    def invert(
        self, plan: BrokenRows, parts: BlockMatrices, symmetric: bool, chain: SolverChain
    ) -> Factorization:
        broken = BrokenMatrix(plan, parts, symmetric)
        # Each multiplier gets the units of the coefficients in its row.
        bordered = Bordered(broken, broken.natural_weights() ** 2 * row_norms(plan.rows.matrix))
        return Factorization(bordered, self.inverses(bordered, chain), chain, self.allow_singular)

    def inverses(self, bordered: Bordered, chain: SolverChain) -> Iterator[Inverse]:
        scales = (bordered.equilibration.left, bordered.equilibration.right)
        structure = Structure(bordered.broken.symmetric)
        return chain.inverses("saddle", bordered.matrix(), scales, structure)
