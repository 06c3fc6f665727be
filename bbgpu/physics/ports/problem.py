"""A batch of planar devices, as the strategies see it: sources with a load for each port mode."""

from dataclasses import replace

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import batched_factors
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Report
from bbgpu.sweeps.chunking import ChunkLayout
from bbgpu.sweeps.reduced.costs import Costs
from bbgpu.sweeps.reduced.selection import SampleSelector, features
from bbgpu.sweeps.strategies.problem import BatchProblem, ChunkSolution, ReducedModel
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, SolveError, SolverChain, one_blas_thread, to_numpy

from .device import Device, ScatteringSolution, ScatteringSystem

RTOL = 1e-8  # a backward error
# Relative residuals, of a chunk and in a span. There the error of S is about the square of it.
DIRECT = 1e-9
REDUCED = 1e-6
STEPS = 20  # that the iteration on the ports is taken to need
REJECTED = "a sample is not valid, or its fields miss their residual"


def _checked(
    samples: np.ndarray, found: ScatteringSolution, limit: float
) -> ChunkSolution[ScatteringSolution]:
    ok = (found.residuals <= limit) & (found.backward_errors <= RTOL)
    return ChunkSolution(samples, ok[: len(samples)], found, REJECTED)


class PortProblem(BatchProblem[ScatteringSolution]):
    """Finds the fields that each mode of each port excites, and their S-matrices."""

    def __init__(self, device: Device) -> None:
        super().__init__(SolverChain(device.backend), len(device.wavenumbers))
        self.device = device

    def solve_sample(self, sample: int) -> tuple[ScatteringSystem, ScatteringSolution, Report]:
        """Solve one sample by any solver, or raise an error."""
        self.device.space.sample(sample)  # which says what is wrong with its mesh
        system = ScatteringSystem(self.device, Chunk(np.array([sample])))
        factors = Direct().invert(system.operator, self.chain)
        found = system.measured(system.solved(factors))
        residual = float(found.residuals[0])
        error = float(found.backward_errors[0])
        if not (residual <= REDUCED and error <= RTOL):
            raise SolveError(f"the fields have a relative residual of {residual:.1e}")
        return system, found, factors.report(residual, error)

    def solve_one(self, sample: int) -> ChunkSolution[ScatteringSolution]:
        return ChunkSolution(np.array([sample]), np.ones(1, bool), self.solve_sample(sample)[1])

    def plan_chunks(self, sample: int) -> ChunkLayout | None:
        operator = self.device.operator(Chunk(np.array([sample])))
        return ChunkLayout.of(operator, 8 * self.device.n_inputs)

    @one_blas_thread()
    def solve_chunk(
        self, chunk: Chunk, n: int, wants_snapshots: bool
    ) -> ChunkSolution[ScatteringSolution]:
        system = ScatteringSystem(self.device, chunk)
        factors = batched_factors(system.operator, self.chain)
        found = system.measured(system.solved(factors.unchecked))
        solution = _checked(chunk.samples[:n], found, DIRECT)
        if not wants_snapshots:
            return solution
        inputs = len(chunk) * np.arange(self.device.n_inputs)
        columns = self.backend.asarray((np.flatnonzero(solution.ok)[:, None] + inputs).ravel())
        return replace(solution, snapshots=self.backend.take_columns(found.x, columns))

    def reduced_model(self, is_forced: bool) -> "PortModel":
        assert self.layout is not None
        return PortModel(self.device, self.layout)


class PortModel(ReducedModel[ScatteringSolution]):
    """Solves a device in the span of some samples' fields, with the ports' exact condition."""

    tolerance = 0.1 * REDUCED

    def __init__(self, device: Device, layout: ChunkLayout) -> None:
        costs = Costs.of(device.dofs, layout, True)
        solving = 0.1 * STEPS * device.n_inputs * costs.factors
        costs = replace(costs, solving=solving, vectors=device.n_inputs)
        selector = SampleSelector(features([device.form], []), len(device.wavenumbers))
        super().__init__(device.dofs, layout, selector, costs)
        self.device = device

    def operators(self, chunk: Chunk) -> list[Operator]:
        return [self.device.operator(chunk)]

    def absorb(self, snapshots: Array) -> float:
        """The span has settled once the last sample brings nothing to that of all before it."""
        last = snapshots.shape[1] - self.device.n_inputs
        self.span.absorb(snapshots[:, :last])
        return self.span.absorb(snapshots[:, last:])

    def bases(self) -> tuple[Array, Array]:
        """Tested without conjugation, the small system is as reciprocal as the large one."""
        trial = self.span.bases()[1]
        return self.backend.conj(trial), trial

    def project(self, step: int) -> None:
        super().project(step)
        self.traces = to_numpy(self.device.traces(self.trial))

    @one_blas_thread()
    def solve(self, samples: np.ndarray) -> list[ChunkSolution[ScatteringSolution]]:
        """Solve the small systems of several chunks at once, and then check each chunk."""
        backend = self.backend
        xp = backend.xp
        traces = self.traces
        parts = self.layout.split(samples)
        systems = [ScatteringSystem(self.device, self.layout.chunk(x, backend)) for x in parts]
        corrections = np.concatenate([x.correction for x in systems])
        loads = np.concatenate([x.loads for x in systems])
        matrices = self.projections[0].matrices([x.operator for x in systems])
        matrices = matrices + backend.asarray(traces.T @ corrections @ traces)
        y = backend.solve(matrices, backend.asarray(traces.T @ loads))
        fields = backend.matmul(self.trial, backend.from_samples(y))
        n = fields.shape[0]
        fields = xp.reshape(fields, (n, self.device.n_inputs, -1))
        solutions = []
        start = 0
        for part, system in zip(parts, systems, strict=True):
            x = xp.reshape(fields[:, :, start : start + len(system.chunk)], (n, -1))
            start += len(system.chunk)
            solutions.append(_checked(part, system.measured(x)._replace(method="reduced"), REDUCED))
        return solutions
