"""Source problems in the span of snapshots."""

from collections.abc import Generator

import numpy as np

from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, Origin, to_numpy

from ..chunking import in_rounds
from ..reduced.costs import Costs
from ..reduced.growth import NOISE, Growth
from ..reduced.projection import GalerkinProjection
from ..reduced.selection import SampleSelector
from ..reduced.span import SolutionSpan
from ..study import Outcome
from .samples import Posed, Solved
from .together import Together

ERROR_ALLOWED = 10  # times rtol, in the solution


class Snapshots(Growth[Outcome]):
    def __init__(self, together: Together, is_forced: bool) -> None:
        self.together = together
        samples = together.samples
        self.samples = samples
        layout = together.layout
        costs = Costs.of(samples.dofs, layout, together.is_complex)
        selector = SampleSelector(samples.features(), samples.n_samples)
        super().__init__(together.backend, layout, selector, costs, is_forced)
        self.rtol = self.tolerance = samples.rtol
        self.projection = GalerkinProjection(samples.dofs)
        self.coarse = 0  # the rank before the last snapshots
        # Whether a direct solve gets the plain residual below rtol, which depends on the units.
        self.residual_counts = True

    def take(
        self, chosen: np.ndarray, wanted: np.ndarray
    ) -> Generator[Outcome, None, tuple[np.ndarray, float | None]]:
        found = []
        failed = [chosen[:0]]
        for some, result in self.together.in_rounds(
            self._snapshot, self.layout.split(chosen), True
        ):
            if result is not None:
                found.append(result)
                ok = result[0].ok[: len(some)] & np.isin(some, wanted)
                some = yield from self.samples.outcomes(result[0]._replace(ok=ok))
            failed.append(np.intersect1d(some, wanted))
        return np.concatenate(failed), self._absorb(found)

    def project(self) -> None:
        assert self.span is not None
        for some in self.pieces(np.concatenate(self.unlearned)):
            self.projection.learn(
                self.samples.operator(None if self.samples.has_one_matrix else some)
            )
        self.unlearned = []
        test, self.trial = self.span.bases()
        self.projection.project(test, self.trial)
        self.conjugate_test = self.backend.conj(test)

    def _snapshot(self, some: np.ndarray) -> tuple[Solved, Posed, Array]:
        posed = self.together.posed(some)
        found = self.together.solve_posed(posed)
        return self.together.finished(some, posed, found), posed, found[0].x

    def _absorb(self, found: list[tuple[Solved, Posed, Array]]) -> float | None:
        """The largest share of a snapshot that was new; or None if there is none."""
        backend = self.backend
        masks = [x.ok & (np.arange(len(x.ok)) < len(x.samples)) for x, _, _ in found]
        if not any(mask.any() for mask in masks):
            return None
        good = backend.asarray(np.flatnonzero(np.concatenate(masks)))
        for mask, (solved, posed, _) in zip(masks, found, strict=True):
            self.residual_counts &= bool((solved.residuals[mask] <= 0.1 * self.rtol).all())
            if self.span is None and mask.any():
                self.span = SolutionSpan(posed.operator.equilibration, int(mask.argmax()), NOISE)
        assert self.span is not None
        self.unlearned += [
            x.samples[mask[: len(x.samples)]] for mask, (x, *_) in zip(masks, found, strict=True)
        ]
        self.coarse = self.span.rank
        return self.span.absorb(
            backend.take_columns(backend.joined([x[2] for x in found], 1), good)
        )

    def _operators(self, posed: list[Posed]) -> list[Operator]:
        return [x.operator for x in posed[: 1 if self.samples.has_one_matrix else None]]

    def reduce(self, samples: np.ndarray) -> Generator[Outcome, None, np.ndarray]:
        bulky = self.samples.wants_coefficients
        left = [samples[:0]]
        for group, results in in_rounds(
            self.backend, self._in_span, self.groups(samples, bulky), bulky
        ):
            left += [group] if results is None else []
            for solved in results or []:
                left.append((yield from self.samples.outcomes(solved)))
        return np.concatenate(left)

    def _projected(self, basis: Array, columns: list[Array]) -> Array:
        """(samples, r)."""
        return self.backend.matmul(basis.mT, self.backend.joined(columns, axis=1)).mT

    def _in_span(self, group: np.ndarray) -> list[Solved]:
        backend = self.backend
        xp = self.backend.xp
        samples = self.samples
        r = self.trial.shape[1]
        chunks = self.layout.split(group)
        posed = [self.together.posed(some) for some in chunks]
        loads = self._projected(self.conjugate_test, [x.rhs for x in posed])
        y, error_estimates = self._small_solutions(
            self.projection.matrices(self._operators(posed)), loads
        )
        ok = to_numpy(
            backend.norm(error_estimates, 1) <= ERROR_ALLOWED * self.rtol * backend.norm(y, 1)
        )
        values = {}
        for name in samples.functionals:
            rows, offsets = zip(*(samples.rows(x, name) for x in posed), strict=True)
            is_load = rows[0] is posed[0].rhs and self.conjugate_test is self.trial
            small = loads if is_load else self._projected(self.trial, list(rows))
            found, error_estimate = (
                to_numpy(xp.sum(small * x, axis=1)) for x in (y, error_estimates)
            )
            values[name] = found + np.concatenate(offsets)
            excess = abs(error_estimate) - samples.share * abs(values[name])
            if (excess > 0).any():  # it may be zero in theory, and only noise in practice
                signs = xp.sign(backend.noise(self.trial.shape[0]))[:, None]
                scrambled = self._projected(self.trial, [x * signs for x in rows])
                ok &= excess <= self.rtol * abs(to_numpy(xp.sum(scrambled * y, axis=1)))
        solutions = backend.matmul(self.trial, y.mT)
        start = 0
        results = []
        origin = Origin("reduced", "dense", backend.device_name, r)
        for some, one in zip(chunks, posed, strict=True):
            own = slice(start, start := start + len(one.chunk))
            x = solutions if len(chunks) == 1 else solutions[:, own] * 1.0
            # The true residual, with each sample's own matrix.
            residuals, errors = one.operator.errors(one.rhs, x)
            passed = ok[own] & one.ok & (errors <= self.rtol)
            passed &= (residuals <= self.rtol) | (not self.residual_counts)
            outputs = {name: v[own] for name, v in values.items()}
            local = {}
            perturbed = None
            if samples.wants_coefficients:
                moved = x + backend.matmul(self.trial, error_estimates[own, :].mT)
                local, perturbed = (samples.coefficients(one, v) for v in (x, moved))
            results.append(
                Solved(some, passed, origin, residuals, errors, outputs, local, perturbed)
            )
        return results

    def _small_solutions(self, matrices: Array, loads: Array) -> tuple[Array, Array]:
        """And their doubts: what the last snapshots changed, which overrates the error."""
        backend = self.backend
        xp = self.backend.xp
        n, r = loads.shape
        c = self.coarse
        dtype = xp.result_type(matrices, loads)
        matrices = xp.broadcast_to(backend.cast(matrices, dtype), (n, r, r))
        loads = backend.cast(loads, dtype)[:, :, None]
        y = backend.solve(matrices, loads)[:, :, 0]
        error_estimates = y + NOISE / r**0.5 * backend.norm(y, 1)[:, None] * backend.noise(r)
        error_estimates[:, :c] -= backend.solve(matrices[:, :c, :c], loads[:, :c, :])[:, :, 0]
        return y, error_estimates
