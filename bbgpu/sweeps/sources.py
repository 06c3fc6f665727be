"""Studies of source problems: a batch of forms and loads, or a function that builds each sample."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from bbgpu.core.checks import batch_length
from bbgpu.forms.algebra import at_sample
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import linear_solver
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Conditions, Report
from bbgpu.systems.coordinates import Coordinates
from bbgpu.systems.factors import Factors
from bbgpu.systems.family import Family
from bbgpu.systems.parts import Local
from bbgpu.systems.system import Fields, System, local_loads
from bbgpu_backends import FallbackError, SolveError, SolverChain

from . import fingerprint
from .reduced import dense
from .reduced.sampler import Sampler
from .study import Outcome, Output, Outputs, Study, check_outputs
from .together import KEPT_BYTES, Together

FEWEST_FOR_REDUCED = 24


def _one_by_one(
    samples: np.ndarray, solve: Callable[[int], tuple[Fields, Outputs]]
) -> Iterator[Outcome]:
    for sample in samples.tolist():
        try:
            solution, outputs = solve(sample)
            loads = outputs.of_loads(sample, solution)
        except FallbackError:
            raise
        except SolveError as error:
            yield Outcome.failure(sample, str(error))
        else:
            yield outputs.outcome(sample, solution, loads)


class Single:
    """Solves one sample of a batch at a time, as `solve` would, with one plan for all if it can."""

    def __init__(self, system: System, chain: SolverChain, keep: bool) -> None:
        self.system, self.chain, self.solver = system, chain, linear_solver("auto", system)
        self.plan = None if system.data_varies else self.solver.plan(system.structure)
        self.last: tuple[object, Factors] | None = None
        self.room = KEPT_BYTES // (16 * sum(V.n_broken for V in system.spaces)) if keep else 0
        self.kept: dict[int, tuple[Local, Report]] = {}

    def solve(self, sample: int) -> Fields:
        local, report = self.kept.get(sample) or self._solve(sample)
        if len(self.kept) < self.room:
            self.kept[sample] = local, report
        return self.system.grid.fields({i: c * 1.0 for i, c in local.items()}, report, sample)

    def _solve(self, sample: int) -> tuple[Local, Report]:
        system, solver, plan, grid = self.system, self.solver, self.plan, self.system.grid
        if not system.is_affine:
            try:
                system = system.sample(sample)
            except ValueError as error:  # a folded triangle, a NaN or data that cannot be met
                raise SolveError(str(error)) from None
        matrix: object = sample  # what tells this sample's matrix from the last one's
        if grid.is_affine and not self.system.rows_vary:
            matrix = [at_sample(w, sample) for form in grid.forms.values() for w, _ in form.terms]
        if self.last is None or self.last[0] != matrix:
            if plan is None:
                solver = linear_solver("auto", system)
                plan = solver.plan(system.structure)
            spare, self.last = self.last[1] if self.last else None, None
            self.last = matrix, solver.factorize(plan, system, self.chain, sample, spare)
        return solve_loads(self.last[1], local_loads(system.loads, sample), system.structure)


class BatchStudy(Study):
    def __init__(
        self, system: System, outputs: dict[str, Output], method: str, rtol: float
    ) -> None:
        self.system, self.rtol, self.names = system, rtol, list(outputs)
        self.outputs = Outputs(outputs, system.grid)
        batches = [load.batch for loads in self.outputs.loads.values() for load in loads.values()]
        self.n_samples = batch_length([system.batch, *batches]) or 1
        self.method = self._chosen(method)

    def _chosen(self, method: str) -> str:
        outputs = [load for loads in self.outputs.loads.values() for load in loads.values()]
        if not (self.system.is_affine and all(load.is_affine for load in outputs)):
            if method not in ("auto", "direct"):
                raise ValueError(
                    f"method {method!r} needs samples that differ only by the weights of their "
                    f"terms, and these differ in their meshes, triangles or conditions"
                )
            return "direct"
        if method == "direct" or (method == "auto" and not Direct().supports(self.system)):
            return "direct"
        size = self._coordinates().size
        if method == "dense" and size > 16 * dense.LARGEST:
            raise ValueError(f"{size} unknowns are too many for method='dense'")
        if method != "auto" or not size:
            return method if size else "direct"
        if self.n_samples > 1 and size <= dense.LARGEST:
            return "dense"
        return "reduced" if self.n_samples >= FEWEST_FOR_REDUCED else "direct"

    def _chain(self) -> SolverChain:
        return self.cached("chain", lambda: SolverChain(self.system.backend))

    def _coordinates(self) -> Coordinates:
        return self.cached("coordinates", lambda: Coordinates(self.system.structure))

    def _sampler(self) -> Sampler:
        def make() -> Sampler:
            family = Family(self.system, self._coordinates(), self.n_samples)
            return Sampler(family, self.outputs, self.method, self._chain(), self.rtol)

        return self.cached("sampler", make)

    def _together(self) -> Together | None:
        def make() -> Together | None:
            if not Together.suits(self.system):
                return None
            return Together(
                self.system, self._coordinates(), self.outputs, self._chain(), self.n_samples
            )

        return self.cached("together", make)

    def _single(self) -> Single:
        # Without outputs, the solutions are what the caller is after.
        return self.cached(
            "single", lambda: Single(self.system, self._chain(), keep=not self.names)
        )

    def signature(self) -> np.ndarray:
        return fingerprint.of_system(self.system, self.outputs.loads.values())

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        if self.method != "direct":
            samples = yield from self._sampler().solve(samples)
        if len(samples) > 1 and (together := self._together()):
            samples = yield from together.solve(samples)
        yield from _one_by_one(samples, lambda sample: (self._single().solve(sample), self.outputs))

    def solution(self, sample: int, method: str) -> Fields:
        if method == self.method != "direct" and (found := self._sampler().solution(sample)):
            return found
        if not self.names and (together := self._together()) and sample in together.kept:
            return together.fields(*together.kept[sample])
        return self._single().solve(sample)


class BuiltStudy(Study):
    """build(parameter) returns (a, f), (a, f, bc) or (a, f, bc, outputs)."""

    method = "direct"

    def __init__(
        self, build: Callable, values: Sequence, bc: Conditions, outputs: dict[str, Output]
    ) -> None:
        self.build, self.values, self.bc, self.outputs = build, values, bc, outputs
        self.n_samples, self.names = len(values), list(outputs)

    def _built(self, sample: int) -> tuple[System, Outputs]:
        built = self.build(self.values[sample])
        if not isinstance(built, tuple) or not 2 <= len(built) <= 4:
            raise TypeError("the function must return (a, f), (a, f, bc) or (a, f, bc, outputs)")
        a, f, bc, outputs = list(built) + [self.bc, None][len(built) - 2 :]
        system = System.of(a, f, bc)
        return system, Outputs(self.outputs | check_outputs(outputs), system.grid)

    def _solve(self, sample: int) -> tuple[Fields, Outputs]:
        system, outputs = self._built(sample)
        chain = self.cached(system.backend, lambda: SolverChain(system.backend))
        factors = linear_solver("auto", system).factors(system, chain)
        local, report = solve_loads(factors, local_loads(system.loads), system.structure)
        return system.grid.fields(local, report), outputs

    def signature(self) -> np.ndarray:
        system, outputs = self._built(self.n_samples - 1)
        values = fingerprint.of_values([self.values, outputs.names])
        return np.concatenate([fingerprint.of_system(system, outputs.loads.values()), values])

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        return _one_by_one(samples, self._solve)

    def solution(self, sample: int, method: str) -> Fields:
        return self._solve(sample)[0]
