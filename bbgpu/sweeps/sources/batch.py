"""The study of a batch of source problems, given as forms and loads."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bbgpu.core.checks import batch_length
from bbgpu.forms import Form, Load
from bbgpu.systems.factorization import LARGEST_ERROR
from bbgpu.systems.system import Fields, System
from bbgpu_backends import SolverChain

from .. import fingerprint
from ..errors import changed_since, result_or_error
from ..inputs import InputChecksum, copied_conditions
from ..outputs import Output, Outputs, perturbed
from ..reduced import dense
from ..strategies.choice import choose_strategy
from ..strategies.problem import ChunkSolution
from ..study import Outcome, Record, Study
from .demands import Demands
from .equations import SourceEquations, shared_dofs
from .problem import SourceProblem
from .solutions import SourceSolution, SourceSolutions


class BatchStudy(Study[Fields]):
    """Solves a `SourceProblem`, calls the output functions, and keeps or remakes solutions."""

    def __init__(
        self, system: System, outputs: dict[str, Output], method: str, rtol: float
    ) -> None:
        self.system = system
        self.method = method
        self.rtol = rtol
        self.names = list(outputs)
        system.conditions = copied_conditions(system.conditions)
        self.outputs = Outputs(outputs, system.block_form)
        loads = [load for by_field in self.outputs.loads.values() for load in by_field.values()]
        self.n_samples = batch_length([system.batch, *(load.batch for load in loads)]) or 1
        self.is_affine = system.is_affine and all(load.is_affine for load in loads)
        sums: list[Form | Load] = [*system.block_form.forms.values(), *system.loads.values()]
        self.sums = [*sums, *loads]
        self.inputs = InputChecksum(sums, system.conditions)
        if method == "dense":
            self._require_dense()

    def _require_dense(self) -> None:
        if not self.is_affine:
            raise ValueError(
                "method 'dense' needs samples that differ only by the weights of their terms, "
                "and these differ in their meshes, triangles or conditions"
            )
        size = sum(constraints.eliminate().null_space.size for constraints in self.system.structure)
        if size > 16 * dense.LARGEST:
            raise ValueError(f"{size} unknowns are too many for method='dense'")

    def _problem(self) -> SourceProblem:
        """Set up the problem, once in each process."""

        def compute() -> SourceProblem:
            system = self.system
            shared = shared_dofs(system, self.n_samples)
            equations = None
            if shared is not None:
                equations = SourceEquations(system, self.outputs.loads, shared, self.n_samples)
            demands = Demands(self.rtol, wants_checksums=self.inputs.calls_functions_late)
            demands.wants_fields = bool(self.outputs.functions or self._room())
            if self.outputs.functions:  # which may look just where a solution is small
                demands.field_tolerance = demands.output_tolerance
            chain = SolverChain(system.backend)
            return SourceProblem(system, self.outputs, equations, demands, chain, self.n_samples)

        return self.cached("problem", compute)

    # Checkpoints

    def signature(self) -> np.ndarray:
        system = self.system
        outputs = map(list, self.outputs.loads.values())
        places = [[*system.block_form.forms], [*system.loads], *outputs]
        return fingerprint.of_problem(self.sums, system.structure, system.conditions, places)

    def first_signature(self) -> np.ndarray | None:
        if not self.is_affine:
            return None
        return fingerprint.first_of_system(self.system, self.outputs.loads.values())

    def functions(self) -> dict[str, object]:
        return {**self.outputs.functions, **self.inputs.functions}

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        problem = self._problem()
        local, report = problem.solve_sample(sample)
        solution = SourceSolution(perturbed(local, noise_level), report)
        return self._with_functions(sample, problem.measured(sample, solution), 0)

    # Solving

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        problem = self._problem()
        workload = self.workload(samples)
        choose = partial(choose_strategy, problem, self.method, samples, workload)
        for solution in self.cached("strategies", choose).solve(samples, workload):
            yield from self._outcomes(solution)

    def _outcomes(self, found: ChunkSolution[SourceSolutions]) -> Iterator[Outcome]:
        """Yield one outcome for a chunk, or one for each sample if functions must see each."""
        fallbacks = self._problem().chain.fallbacks
        if found.error is not None:
            yield Outcome.failure(int(found.samples[0]), found.error, fallbacks)
            return
        assert found.data is not None
        places = np.flatnonzero(found.ok)
        self._keep(found.samples, found.data, places)
        if not self.outputs.functions:
            yield found.data.outcome(found.samples[places], places, fallbacks)
            return
        for place, sample in zip(places.tolist(), found.samples[places].tolist(), strict=True):
            outcome = result_or_error(partial(self._with_functions, sample, found.data, place))
            if isinstance(outcome, Exception):
                outcome = Outcome.failure(sample, outcome, fallbacks)
            yield outcome

    def _with_functions(self, sample: int, solutions: SourceSolutions, place: int) -> Outcome:
        """Call each output function once, on the solution at a place of a chunk."""
        fallbacks = self._problem().chain.fallbacks
        outcome = solutions.outcome(np.array([sample]), np.array([place]), fallbacks)
        fields = partial(self._fields, sample, solutions.solution(place))
        values = outcome.outputs | self.outputs.of_functions(fields)
        outcome.outputs = {name: values[name] for name in self.names}
        return outcome

    # Solutions

    def _kept(self) -> dict[int, SourceSolution]:
        return self.cached("kept", dict)

    def _room(self) -> int:
        """Count the further solutions to keep."""
        if not self.names:  # then they are all that the caller is after
            budget = 4 * self.solution_budget(False)
        elif self.outputs.functions or self.inputs.calls_functions_late:
            budget = self.solution_budget(True)
        else:  # they can always be made again, and keeping them would slow the sweep down
            budget = 0
        return budget // (16 * sum(V.n_broken for V in self.system.spaces)) - len(self._kept())

    def _keep(self, samples: np.ndarray, solutions: SourceSolutions, places: np.ndarray) -> None:
        for place in places[: max(0, self._room())].tolist():
            if self.outputs.functions or solutions.has_field(place):
                self._kept()[int(samples[place])] = solutions.solution(place)
        self._problem().demands.wants_fields = bool(self.outputs.functions) or self._room() > 0

    def _fields(self, sample: int, solution: SourceSolution) -> Fields:
        system = self.system
        equations = self._problem().equations
        constraints = system.structure
        is_measured = not np.isnan(solution.report.constraint_residual)
        if not is_measured and equations and (equations.boundary_values or equations.bloch):
            constraints = system.constraints_of(sample)
        return solution.fields(system.block_form, constraints, sample)

    def solution(self, sample: int, record: Record) -> Fields:
        self.inputs.require_intact(sample)
        solution = self._kept().get(sample)
        affine = self._problem().affine
        if solution is None and affine and record.method(sample) == affine.name:
            solution = affine.solution(sample)
        return self._fields(sample, solution or self._solved_again(sample, record))

    def _solved_again(self, sample: int, record: Record) -> SourceSolution:
        """Solve a sample alone, and make sure that no function has changed its solution."""
        problem = self._problem()
        solution = problem.solve_sample(sample)
        if "checksum" in record.notes:
            stored, length = record.notes["checksum"][sample]
            tolerance = max(LARGEST_ERROR, problem.demands.output_tolerance)
            if abs(problem.checksum(solution.local)[0, 0] - stored) > tolerance * abs(length):
                raise changed_since("a function among its coefficients or conditions has")
        if self._room() > 0:
            self._kept()[sample] = solution
        return solution
