"""Sums of a few fixed terms, solved in a small space for the samples where that can be trusted."""

from collections.abc import Generator

import numpy as np

from bbgpu.systems.affine import AffineSystem
from bbgpu.systems.system import Fields
from bbgpu_backends import Array, Origin, to_numpy

from ..reduced.basis import ReducedBasis, ReducedSolutions
from ..reduced.dense import DenseSolver
from ..study import Outcome
from .samples import Samples, Solved

FEW_DIRECT = 3
TIGHTER = 1e-3  # with more doubtful outputs than that, the basis gains these digits


class Affine:
    def __init__(
        self, samples: Samples, affine: AffineSystem, space: DenseSolver | ReducedBasis
    ) -> None:
        self.samples = samples
        self.affine = affine
        self.space = space
        self.backend = affine.backend
        method = "dense" if isinstance(space, DenseSolver) else "reduced"
        self.origin = Origin(method, "dense", self.backend.device_name, 0)
        self.functionals = {name: affine.functional(x) for name, x in samples.outputs.loads.items()}

    def solve(self, samples: np.ndarray, pool: np.ndarray) -> Generator[Outcome, None, np.ndarray]:
        """A basis is made for all of `pool`. Returns the samples left for a direct solve."""
        missed = []
        doubted = samples
        rtol = self.samples.rtol
        for tolerance in rtol, max(TIGHTER * rtol, 1e-13):
            if isinstance(self.space, ReducedBasis):
                self.space.train(pool if doubted is samples else doubted, tolerance)
            rows = {name: self._rows(x[1]) for name, x in self.functionals.items()}
            left = []
            for piece in self._pieces(doubted):
                batch = self.space.solve(piece)
                solved = self._solved(piece, batch, rows, bool(self.samples.outputs.functions))
                missed.append(piece[~batch.ok])
                left.append(np.setdiff1d((yield from self.samples.outcomes(solved)), missed[-1]))
            doubted = np.concatenate(left)
            if len(doubted) <= FEW_DIRECT:
                break
        return np.sort(np.concatenate([*missed, doubted]))

    def solution(self, sample: int) -> Fields | None:
        some = np.array([sample])
        return self.samples.solution(self._solved(some, self.space.solve(some), {}, True), 0)

    def _pieces(self, samples: np.ndarray) -> list[np.ndarray]:
        pieces = self.space.groups(samples)
        if not self.samples.outputs.functions:
            return pieces
        each = 64 * sum(V.n_broken for V in self.affine.dofs.spaces)
        step = max(4, self.backend.working_bytes() // each)
        return [x[i : i + step] for x in pieces for i in range(0, len(x), step)]

    def _rows(self, rows: Array) -> Array:
        """An output's terms, and below them the same with random signs, so that nothing cancels."""
        signs = self.backend.xp.sign(self.backend.noise(rows.shape[1]))
        both = self.backend.joined([rows, rows * signs])
        return self.space.reduce_rows(both) if isinstance(self.space, ReducedBasis) else both

    @np.errstate(all="ignore")
    def _solved(
        self, some: np.ndarray, batch: ReducedSolutions, rows: dict[str, Array], with_fields: bool
    ) -> Solved:
        backend = self.backend
        samples = self.samples
        values = {}
        trusted = batch.ok.copy()
        for name, own in rows.items():
            weights, _, offsets = self.functionals[name]
            terms, scrambled = np.hsplit(to_numpy(batch.y @ own.mT), 2)
            values[name] = ((terms + offsets) * weights[some]).sum(axis=1)
            if batch.error_estimates is not None:
                reach = weights[some] @ to_numpy(own)[: len(offsets)]
                error_estimate = np.linalg.norm(reach * batch.error_estimates, axis=1)
                uncancelled = abs((scrambled * weights[some]).sum(axis=1))
                trusted &= (
                    error_estimate <= samples.share * abs(values[name]) + samples.rtol * uncancelled
                )
        solved = Solved(
            some, trusted, self.origin, batch.residuals, batch.backward_errors, values, {}
        )
        if not with_fields:
            return solved
        dofs = self.affine.dofs
        data = self.affine.system.structure
        perturbed = None
        if batch.error_estimates is not None:
            moves = backend.asarray(batch.error_estimates) * backend.xp.sign(
                backend.noise(batch.y.shape[1])
            )
            perturbed = dofs.coefficients(self.space.expand(batch.y + moves), data)
        local = dofs.coefficients(self.space.expand(batch.y), data)
        return solved._replace(coefficients=local, perturbed=perturbed)
