"""Direct solves of many samples at once, in chunks that fill a vector or a device."""

from collections.abc import Generator
from queue import Empty, SimpleQueue
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.mesh import MeshBatch
from bbgpu.solvers.direct.multifrontal import Fronts, Multifrontal
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Constraints, Report
from bbgpu.systems.chunks import BoundaryValues, ReducedLoads, copies_hold
from bbgpu.systems.coordinates import Coordinates, constraint_residual, lifts
from bbgpu.systems.factors import Factors, solve_samples
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import Local, apply_parts
from bbgpu.systems.system import Fields, System
from bbgpu_backends import HOST, Array, FallbackError, Origin, SolveError, SolverChain, to_numpy
from bbgpu_backends.threads import thread_count

from .study import Outcome, Outputs

CHUNKS_AT_ONCE = 18  # for each thread, between two chances to save and to report progress
HOST_CHUNK_BYTES = 1 << 25
KEPT_BYTES = 1 << 30


class Solved(NamedTuple):
    samples: np.ndarray
    ok: np.ndarray
    residuals: Array
    backward_errors: Array
    outputs: dict[str, np.ndarray]
    origin: Origin
    coefficients: Local  # if they are wanted


class Together:
    def __init__(
        self,
        system: System,
        coordinates: Coordinates,
        outputs: Outputs,
        chain: SolverChain,
        n_samples: int,
    ) -> None:
        self.system, self.coordinates = system, coordinates
        self.outputs, self.chain = outputs, chain
        self.backend, self.n_samples = system.backend, n_samples
        self.loads = ReducedLoads(system.loads, coordinates)
        self.functionals = {name: ReducedLoads(x, coordinates) for name, x in outputs.loads.items()}
        self.boundary_values = {
            i: BoundaryValues(system.spaces[i], bc, system.structure[i])
            for i, bc in enumerate(system.conditions)
            if system.data_varies and BoundaryValues.are_needed(bc)
        }
        self.factors: Factors | None = None  # if all samples have one matrix
        self.kept: dict[int, tuple[Solved, int]] = {}
        # Without outputs, the solutions are what the caller is after.
        self.room = (
            0 if outputs.names else KEPT_BYTES // (16 * sum(V.n_broken for V in system.spaces))
        )

    @staticmethod
    def suits(system: System) -> bool:
        """Whether the samples share their coordinates."""
        pairs = zip(system.spaces, system.conditions, strict=True)
        needs = [(V, bc) for V, bc in pairs if system.data_varies and BoundaryValues.are_needed(bc)]
        liftable = all(BoundaryValues.can_lift(V, bc) for V, bc in needs)
        return not system.rows_vary and liftable and Direct().supports(system)

    def _operator(self, samples: int | Chunk) -> Operator:
        grid = self.system.grid
        return Operator(
            self.coordinates, grid.parts(samples), grid.symmetric, repeats=self.n_samples
        )

    def _width(self, samples: np.ndarray) -> tuple[int, bool]:
        """The samples in a chunk, or zero to go one by one; and whether it must be full."""
        backend, size, fronts = self.backend, self.coordinates.size, Fronts.of(self.coordinates)
        budget = HOST_CHUNK_BYTES if backend is HOST else backend.chunk_bytes()
        if self.system.grid.batch is None:
            self.factors = self.factors or Direct().invert(self._operator(0), self.chain).probed()
            return max(8, budget // (128 * sum(V.n_broken for V in self.system.spaces))), False
        if not fronts.local.is_local:
            return 0, False
        with np.errstate(all="ignore"):
            operator = self._operator(Chunk(samples[:1]))
        if (kernels := operator.kernels) is None:
            levels = fronts.levels(self.coordinates)
            each = 8 * (1 + operator.is_complex) * (levels.entries + 4 * levels.largest + 20 * size)
            return max(1, budget // each), False
        lanes = kernels.lanes(complex if operator.is_complex else float)
        needed = 2 * thread_count() * 64 * fronts.schedule(kernels, lanes).cells
        return lanes * (2 * len(samples) >= lanes and needed < backend.memory() // 2), True

    def solve(self, samples: np.ndarray) -> Generator[Outcome, None, np.ndarray]:
        """Returns the samples that are left to be solved alone."""
        if len(samples) < 2 or not self.coordinates.size:
            return samples
        try:
            width, must_fill = self._width(samples)
        except FallbackError:
            raise
        except (SolveError, ValueError):  # alone, each sample will say what is wrong with it
            return samples
        if not width:
            return samples
        chunks, left = [samples[i : i + width] for i in range(0, len(samples), width)], []
        spares: SimpleQueue[Multifrontal] = SimpleQueue()
        each = 2 if self.outputs.functions or self.room else CHUNKS_AT_ONCE  # solutions need room
        at_once = 1 if self.factors or self.backend is not HOST else each * thread_count()
        for start in range(0, len(chunks), at_once):
            some = chunks[start : start + at_once]
            results = self.backend.run_all(
                lambda x: self._try(x, width if must_fill else len(x), spares), some
            )
            for chunk, solved in zip(some, results, strict=True):
                left.append(chunk if solved is None else chunk[~solved.ok])
                if solved is not None:
                    yield from self._outcomes(solved)
        return np.concatenate(left)

    def _try(self, samples: np.ndarray, width: int, spares: SimpleQueue) -> Solved | None:
        chunk = Chunk(np.pad(samples, (0, width - len(samples)), mode="edge"))
        try:
            with np.errstate(all="ignore"):
                solved = self._solve(chunk, spares)
        except FallbackError:
            raise
        except (SolveError, ValueError):
            return None
        return solved._replace(samples=samples, ok=solved.ok[: len(samples)])

    def _solve(self, chunk: Chunk, spares: SimpleQueue) -> Solved:
        xp, coordinates, data = self.backend.xp, self.coordinates, self.system.structure
        operator = self.factors.equations if self.factors else self._operator(chunk)
        assert isinstance(operator, Operator)
        lifted, ok = self._lifts(chunk)
        rhs = self.loads.at(chunk)
        if lifted:
            rhs = rhs - coordinates.restrict(apply_parts(operator.parts, lifted))
        if coordinates.n_border:
            rhs = rhs + coordinates.border_load(data)
        if self.factors:
            finite = xp.all(xp.isfinite(rhs), axis=0)
            solution, passed = (
                self.factors.solve(xp.where(finite, rhs, xp.zeros_like(rhs))),
                to_numpy(finite),
            )
            origin = self.factors.inverse.origin
        else:
            inverse = Multifrontal(operator, _any_of(spares))
            solution, passed = solve_samples(operator, inverse, rhs)
            origin = inverse.origin
            spares.put(inverse)
        is_plain = coordinates.is_real and not lifted
        local: Local = {}
        if self.outputs.functions or len(self.kept) < self.room or not is_plain:
            local = {
                i: c + lifted[i] if i in lifted else c
                for i, c in coordinates.expand(solution.x).items()
            }
        values = {}
        for name, functional in self.functionals.items():
            if is_plain:
                values[name] = to_numpy(functional.of(chunk, solution.x))
            else:
                shares = [
                    xp.sum(f.local(chunk) * local[i], axis=(0, 1))
                    for i, f in functional.loads.items()
                ]
                values[name] = sum(map(to_numpy, shares), np.zeros(len(chunk)))
            ok &= np.isfinite(values[name])
        wanted = local if self.outputs.functions or self.room else {}
        return Solved(chunk.samples, ok & passed, *solution[1:3], values, origin, wanted)

    def _lifts(self, chunk: Chunk) -> tuple[Local, np.ndarray]:
        """And the samples whose mesh and conditions are in order."""
        system, xp, ok = self.system, self.backend.xp, np.ones(len(chunk), bool)
        lifted = {
            i: xp.broadcast_to(c, (*c.shape[:2], len(chunk)))
            for i, c in lifts(system.structure).items()
        }
        if isinstance(system.mesh, MeshBatch):
            ok &= system.mesh.stack(chunk)[1]
            for constraints in system.structure:
                ok &= copies_hold(system.mesh, chunk, constraints)
        for i, boundary_values in self.boundary_values.items():
            lifted[i], consistent = boundary_values.at(chunk)
            ok &= consistent
        return lifted, ok

    def _outcomes(self, solved: Solved) -> Generator[Outcome, None, None]:
        """One for the chunk; or one for each sample if functions, which may be slow, see each."""
        good = np.flatnonzero(solved.ok)
        if solved.coefficients and len(self.kept) < self.room:
            self.kept |= {int(solved.samples[i]): (solved, i) for i in good.tolist()}
        for chosen in good[:, None] if self.outputs.functions else [good]:
            values = {name: x[chosen] for name, x in solved.outputs.items()}
            if self.outputs.functions:
                values |= self.outputs.of_functions(self.fields(solved, int(chosen[0])))
            errors = solved.residuals[chosen], solved.backward_errors[chosen]
            values = {name: values[name] for name in self.outputs.names}
            yield Outcome(
                solved.samples[chosen], "direct", *errors, values, "", tuple(self.chain.fallbacks)
            )

    def fields(self, solved: Solved, i: int) -> Fields:
        system, sample = self.system, int(solved.samples[i])
        local = {j: c[:, :, i : i + 1] * 1.0 for j, c in solved.coefficients.items()}
        data = system.structure
        if self.boundary_values:
            pairs = zip(system.spaces, system.conditions, strict=True)
            data = [
                Constraints(V.sample(sample), [c.sample(sample, V) for c in bc]) for V, bc in pairs
            ]
        method, solver, device, size = solved.origin
        report = Report(
            method,
            solver,
            device,
            float(solved.residuals[i]),
            constraint_residual(data, local),
            fallbacks=tuple(self.chain.fallbacks),
            size=size,
            backward_error=float(solved.backward_errors[i]),
        )
        return system.grid.fields(local, report, sample)


def _any_of(spares: SimpleQueue) -> Multifrontal | None:
    try:
        return spares.get_nowait()
    except Empty:
        return None
