"""A study of S-matrices: in the span of some samples' fields, many at once, or one by one."""

from collections.abc import Generator, Iterator
from dataclasses import replace

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.pool import FactorPool
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Field, Report
from bbgpu.sweeps import fingerprint
from bbgpu.sweeps.chunking import ChunkLayout, attempt, in_rounds
from bbgpu.sweeps.inputs import InputChecksum
from bbgpu.sweeps.outputs import perturbed
from bbgpu.sweeps.reduced.costs import Costs
from bbgpu.sweeps.reduced.growth import NOISE, Growth
from bbgpu.sweeps.reduced.projection import GalerkinProjection
from bbgpu.sweeps.reduced.selection import SampleSelector, features
from bbgpu.sweeps.reduced.span import SolutionSpan
from bbgpu.sweeps.study import Outcome, Record, Study
from bbgpu_backends import Array, SolveError, SolverChain, one_blas_thread, to_numpy

from ..walls import IMPEDANCE
from .device import Device, Posed, Scattered

RTOL = 1e-8  # a backward error
# Relative residuals. In a span, the error of S is about the square of it.
DIRECT = 1e-9
REDUCED = 1e-6
STEPS = 20  # that the iteration on the ports is taken to need
FEWEST_FOR_REDUCED = 24


def _outcome(some: np.ndarray, found: Scattered, method: str, limit: float) -> Outcome:
    """Of the samples that pass."""
    good = np.flatnonzero(
        ((found.residuals <= limit) & (found.backward_errors <= RTOL))[: len(some)]
    )
    values = {"s": found.s[good], "n_eff": found.n_eff[good]}
    return Outcome(some[good], method, found.residuals[good], found.backward_errors[good], values)


class Together:
    def __init__(self, device: Device, first: int) -> None:
        self.device = device
        self.spares = FactorPool(SolverChain(device.backend))
        self.inputs = sum(x.count for x in device.ports)
        self.layout = ChunkLayout.of(device.operator(Chunk(np.array([first]))), 8 * self.inputs)

    def _chunk(self, some: np.ndarray) -> tuple[Posed, Scattered]:
        with one_blas_thread():
            posed = Posed(self.device, self.layout.chunk(some, self.device.backend))
            with self.spares.factorize(posed.operator) as factors:
                return posed, posed.measured(posed.solved(factors.unchecked))

    def solve(self, samples: np.ndarray) -> Iterator[tuple[np.ndarray, Posed, Scattered]]:
        """The chunks that did not fail as a whole."""
        chunks = self.layout.split(samples)
        results = in_rounds(self.device.backend, self._chunk, chunks, True)
        return ((some, *result) for some, result in results if result)


class Snapshots(Growth[Outcome]):
    tolerance = 1e-7

    def __init__(self, together: Together, is_forced: bool) -> None:
        self.together = together
        self.device = together.device
        self.vectors_each = together.inputs
        device = self.device
        layout = together.layout
        costs = Costs.of(device.dofs, layout, True)
        costs = replace(
            costs, solving=0.1 * STEPS * together.inputs * costs.factors, vectors=together.inputs
        )
        selector = SampleSelector(features([device.form], []), len(device.wavenumbers))
        super().__init__(device.backend, layout, selector, costs, is_forced)
        self.projection = GalerkinProjection(device.dofs)

    def take(
        self, chosen: np.ndarray, wanted: np.ndarray
    ) -> Generator[Outcome, None, tuple[np.ndarray, float | None]]:
        backend = self.backend
        columns = []
        solved = [chosen[:0]]
        for some, posed, found in self.together.solve(chosen):
            good = np.flatnonzero(np.isin(some, _outcome(some, found, "direct", DIRECT).samples))
            own = good[:, None] + len(posed.chunk) * np.arange(self.vectors_each)
            columns.append(backend.take_columns(found.x, backend.asarray(own.ravel())))
            solved.append(some[good])
            self.span = self.span or SolutionSpan(posed.operator.equilibration, 0, NOISE)
            is_wanted = np.isin(posed.chunk.samples, wanted)
            yield _outcome(
                some,
                found._replace(residuals=np.where(is_wanted, found.residuals, np.nan)),
                "direct",
                DIRECT,
            )
        known = np.concatenate(solved)
        left = np.setdiff1d(np.intersect1d(chosen, wanted), known)
        if self.span is None or not len(known):
            return left, None
        self.unlearned.append(known)
        # The span has settled once the last sample brings nothing to that of all before it.
        fields = backend.joined(columns, axis=1)
        self.span.absorb(fields[:, : -self.vectors_each])
        return left, self.span.absorb(fields[:, -self.vectors_each :])

    def project(self) -> None:
        assert self.span is not None
        for some in self.pieces(np.concatenate(self.unlearned)):
            self.projection.learn(self.device.operator(some))
        self.unlearned = []
        self.trial = self.span.bases()[1]
        # Tested without conjugation, the small system is as reciprocal as the large one.
        self.projection.project(self.backend.conj(self.trial), self.trial)
        self.traces = to_numpy(self.device.traces(self.trial))

    def reduce(self, samples: np.ndarray) -> Generator[Outcome, None, np.ndarray]:
        done = [samples[:0]]
        for _, outcomes in in_rounds(
            self.backend, self._in_span, self.groups(samples, True), False
        ):
            done += [x.samples for x in outcomes or []]
            yield from outcomes or []
        return np.setdiff1d(samples, np.concatenate(done))

    @one_blas_thread()
    def _in_span(self, group: np.ndarray) -> list[Outcome]:
        backend = self.backend
        xp = self.backend.xp
        traces = self.traces
        chunks = self.layout.split(group)
        posed = [Posed(self.device, self.layout.chunk(some, backend)) for some in chunks]
        matrices = self.projection.matrices([x.operator for x in posed])
        corrections, loads = (
            np.concatenate([getattr(x, name) for x in posed]) for name in ("correction", "loads")
        )
        matrices = matrices + backend.asarray(traces.T @ corrections @ traces)
        y = backend.solve(matrices, backend.asarray(traces.T @ loads))
        start = 0
        outcomes = []
        fields = backend.matmul(
            self.trial, xp.reshape(xp.permute_dims(y, (1, 2, 0)), (y.shape[1], -1))
        )
        fields = xp.reshape(fields, (fields.shape[0], self.vectors_each, -1))
        for some, one in zip(chunks, posed, strict=True):
            own = slice(start, start := start + len(one.chunk))
            x: Array = xp.reshape(fields[:, :, own], (fields.shape[0], -1))
            outcomes.append(_outcome(some, one.measured(x), "reduced", REDUCED))
        return outcomes


class PortStudy(Study[list[Field]]):
    def __init__(self, device: Device, method: str, is_magnetic: bool) -> None:
        self.device = device
        self.method = method
        self.is_magnetic = is_magnetic
        self.n_samples = len(device.wavenumbers)
        self.names = ["s", "n_eff"]
        self.forms = [device.form, *(a for port in device.ports for a in port.forms)]
        self.inputs = InputChecksum(self.forms, [])

    def signature(self) -> np.ndarray:
        system = self.device.system
        ports = [(x.name, x.count) for x in self.device.ports]
        return fingerprint.of_problem(self.forms, system.structure, system.conditions, ports)

    def functions(self) -> dict[str, object]:
        return dict(self.inputs.functions)

    def _ways(self, first: int, count: float) -> tuple[Together | None, Snapshots | None]:
        together = attempt(lambda: Together(self.device, first)) if self.n_samples > 1 else None
        if together is None or not together.layout.width:
            return None, None
        is_forced = self.method == "reduced"
        may_reduce = is_forced or (self.method == "auto" and count >= FEWEST_FOR_REDUCED)
        return together, Snapshots(together, is_forced) if may_reduce else None

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        pool, count = self.expected(samples)
        together, snapshots = self.cached("ways", lambda: self._ways(int(samples[0]), count))
        if snapshots:
            samples = yield from snapshots.solve(samples, pool, count)
        for some, _, found in together.solve(samples) if together else ():
            yield (outcome := _outcome(some, found, "direct", DIRECT))
            samples = np.setdiff1d(samples, outcome.samples)
        for sample in samples.tolist():
            try:
                outcome = _outcome(np.array([sample]), self._alone(sample)[1], "direct", REDUCED)
            except Exception as error:
                outcome = Outcome.failure(sample, error)
            yield outcome

    def _alone(self, sample: int) -> tuple[Posed, Scattered, Report]:
        self.device.space.sample(sample)  # which says what is wrong with its mesh
        posed = Posed(self.device, Chunk(np.array([sample])))
        chain = self.cached("chain", lambda: SolverChain(self.device.backend))
        factors = Direct().invert(posed.operator, chain)
        found = posed.measured(posed.solved(factors))
        residual = float(found.residuals[0])
        error = float(found.backward_errors[0])
        if not (residual <= REDUCED and error <= RTOL):
            raise SolveError(f"the fields have a relative residual of {residual:.1e}")
        return posed, found, factors.report(residual, error)

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        posed, found, _ = self._alone(sample)
        moved = posed.measured(perturbed({0: found.x[:, None, :]}, noise_level)[0][:, 0, :])
        return _outcome(np.array([sample]), found._replace(s=moved.s), "direct", REDUCED)

    def solution(self, sample: int, record: Record) -> list[Field]:
        self.inputs.require_intact(sample)
        _, found, report = self._alone(sample)
        device = self.device
        # The power of a mode is β u N u / 2k, over Z₀ for E_z and times it for H_z.
        size = (2 * device.wavenumbers[sample] * IMPEDANCE ** (1 - 2 * self.is_magnetic)) ** 0.5
        local = device.dofs.expand(found.x * complex(-2j * size))[0]
        return [
            Field(device.space.sample(sample), local[:, :, j], report)
            for j in range(local.shape[2])
        ]
