"""Outputs and fields from a small space, for the samples where they can be trusted."""

from collections.abc import Generator

import numpy as np

from bbgpu.spaces import Report
from bbgpu.systems.coordinates import constraint_residual
from bbgpu.systems.family import Family
from bbgpu.systems.parts import Local
from bbgpu.systems.system import Fields
from bbgpu_backends import Array, SolverChain, to_numpy

from ..study import Outcome, Outputs
from .basis import Batch, ReducedBasis
from .dense import DenseBatches

OUTPUT_ERROR = 1e3  # times rtol: the doubt that an output may have, relative to itself
FIELD_ERROR = 1e-3  # and that which a field may have on any triangle, relative to its size there
FEW_DIRECT, TIGHTER = 3, 1e-3  # with more doubtful outputs than that, the basis gains these digits


class Sampler:
    def __init__(
        self, family: Family, outputs: Outputs, method: str, chain: SolverChain, rtol: float
    ) -> None:
        self.family, self.outputs, self.method, self.chain, self.rtol = (
            family,
            outputs,
            method,
            chain,
            rtol,
        )
        self.backend = family.backend
        self.space = (
            DenseBatches(family) if method == "dense" else ReducedBasis(family, chain, rtol)
        )
        self.functionals = {name: family.functional(x) for name, x in outputs.loads.items()}

    def solve(self, samples: np.ndarray) -> Generator[Outcome, None, np.ndarray]:
        """Returns the samples that are left for a direct solve."""
        missed, doubted = [], samples
        for rtol in self.rtol, max(TIGHTER * self.rtol, 1e-13):
            if isinstance(self.space, ReducedBasis):
                self.space.train(doubted, rtol)
            rows, left = {name: self._rows(x[1]) for name, x in self.functionals.items()}, []
            for piece in self.space.pieces(doubted):
                batch = self.space.solve(piece)
                values, trusted = self._outputs(piece, batch, rows)
                missed.append(piece[~batch.good])
                left.append(piece[batch.good & ~trusted])
                errors = batch.residuals[trusted], batch.backward_errors[trusted]
                values = {name: values[name][trusted] for name in self.outputs.names}
                yield Outcome(
                    piece[trusted], self.method, *errors, values, "", tuple(self.chain.fallbacks)
                )
            if len(doubted := np.concatenate(left)) <= FEW_DIRECT:
                break
        return np.sort(np.concatenate([*missed, doubted]))

    def solution(self, sample: int) -> Fields | None:
        batch = self.space.solve(np.array([sample]))
        if not batch.good[0]:
            return None
        local, shaken = self._coefficients(batch, 0, FIELD_ERROR)
        return None if shaken else self._fields(local, batch, 0)

    def _rows(self, rows: Array) -> Array:
        """An output's terms, and below them the same with random signs, so that nothing cancels."""
        both = self.backend.joined(
            [rows, rows * self.backend.xp.sign(self.backend.noise(rows.shape[1]))]
        )
        return self.space.reduce_rows(both) if isinstance(self.space, ReducedBasis) else both

    def _outputs(
        self, samples: np.ndarray, batch: Batch, rows: dict[str, Array]
    ) -> tuple[dict[str, np.ndarray], Array]:
        """Their values, and the samples on which all of them can be trusted."""
        values, trusted, share = {}, batch.good.copy(), min(OUTPUT_ERROR * self.rtol, 0.1)
        for name, (weights, _, offsets) in self.functionals.items():
            with np.errstate(all="ignore"):
                terms, scrambled = np.hsplit(to_numpy(batch.y @ rows[name].mT), 2)
                values[name] = ((terms + offsets) * weights[samples]).sum(axis=1)
                if batch.doubts is not None:
                    reach = weights[samples] @ to_numpy(rows[name])[: len(offsets)]
                    doubt = np.linalg.norm(reach * batch.doubts, axis=1)
                    uncancelled = abs((scrambled * weights[samples]).sum(axis=1))
                    trusted &= doubt <= share * abs(values[name]) + self.rtol * uncancelled
        found: dict[str, list[Array]] = {name: [] for name in self.outputs.functions}
        for i in range(len(samples) if found else 0):
            numbers = dict.fromkeys(found, np.array([np.nan]))
            if trusted[i]:
                local, shaken = self._coefficients(batch, i, share)
                numbers = self.outputs.of_functions(self._fields(local, batch, i))
                if shaken:  # the function may look just where the solution is too small to be right
                    others = self.outputs.of_functions(self._fields(shaken, batch, i))
                    trusted[i] = not any(
                        abs(others[n] - x) > share * abs(x) for n, x in numbers.items()
                    )
            for name, number in numbers.items():
                found[name].append(number)
        return values | {name: np.concatenate(x) for name, x in found.items()}, trusted

    def _coefficients(self, batch: Batch, i: int, share: float) -> tuple[Local, Local | None]:
        """A solution; and a copy moved by its doubt, if on some triangle that exceeds `share`."""
        backend, xp, y = self.backend, self.backend.xp, batch.y[i : i + 1, :]
        if batch.doubts is not None:
            y = backend.joined(
                [y, y + backend.asarray(batch.doubts[i]) * xp.sign(backend.noise(y.shape[1]))]
            )
        both = self.family.coordinates.coefficients(
            self.space.expand(y), self.family.system.structure
        )
        local, moved = (
            {j: c[:, :, k : k + 1] for j, c in both.items()} for k in (0, y.shape[0] - 1)
        )
        if batch.doubts is not None:
            for j, c in local.items():
                if bool(
                    xp.any(xp.sum(xp.abs(moved[j] - c), axis=1) > share * xp.sum(xp.abs(c), axis=1))
                ):
                    return local, moved
        return local, None

    def _fields(self, local: Local, batch: Batch, i: int) -> Fields:
        system = self.family.system
        report = Report(
            self.method,
            "dense",
            self.backend.device_name,
            float(batch.residuals[i]),
            constraint_residual=constraint_residual(system.structure, local),
            fallbacks=tuple(self.chain.fallbacks),
            backward_error=float(batch.backward_errors[i]),
        )
        return system.grid.fields(local, report)
