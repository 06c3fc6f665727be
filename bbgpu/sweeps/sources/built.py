"""The study of a function that builds each sample."""

import copy
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu.core.spill import on_host, on_one_backend
from bbgpu.spaces import Conditions, Constraints
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import BlockForm, Fields, System
from bbgpu_backends import Backend, SolverChain
from bbgpu_backends.errors import UserCode

from .. import fingerprint
from ..errors import changed_since, result_or_error
from ..outputs import Output, Outputs, check_outputs, perturbed
from ..strategies.choice import choose_strategy
from ..strategies.problem import Workload
from ..study import Outcome, Record, Study
from . import derivatives
from .demands import Demands
from .gathering import BuiltSample, GatheredProblem
from .solutions import FIELD_ERROR, SourceSolution

# Samples that are built but not yet solved. Each such window grows its own reduced basis, so it
# should be long. But a checkpoint can lose it: there it is no longer than what has been solved.
WINDOW_BYTES = 1 << 29
LONGEST_WINDOW = 1024
CHECKPOINTED_WINDOWS = (4, 256)


class MemoryCount:
    """The bytes of some objects that are kept alive, in which a shared one counts once."""

    def __init__(self) -> None:
        self.n_bytes = 0
        self._ids: set[int] = set()

    def add(self, bytes_by_id: dict[int, int]) -> None:
        self.n_bytes += sum(size for key, size in bytes_by_id.items() if key not in self._ids)
        self._ids |= bytes_by_id.keys()


class KeptSolution(NamedTuple):
    """A solution with its spaces and conditions, but without the forms that it came from."""

    solution: SourceSolution
    spaces: BlockForm
    constraints: list[Constraints]


class Window:
    """Samples that wait to be solved together, and failures that wait to be reported after them."""

    def __init__(self, most_samples: int) -> None:
        self.most_samples = most_samples
        self.groups: dict[Hashable, list[BuiltSample]] = {}
        self.failures: list[Outcome] = []
        self.n_samples = 0
        self.memory = MemoryCount()

    def add(self, built: BuiltSample, key: Hashable) -> None:
        self.groups.setdefault(key, []).append(built)
        self.memory.add(built.term_bytes() | built.mesh_bytes())
        self.n_samples += 1

    @property
    def is_full(self) -> bool:
        return self.n_samples >= self.most_samples or self.memory.n_bytes > WINDOW_BYTES

    def drained(self, solve: Callable[[list[BuiltSample]], Iterator[Outcome]]) -> Iterator[Outcome]:
        """Solve all groups. Failures come last, lest the sweep be taken for a hopeless one."""
        for members in self.groups.values():
            for outcome in solve(members):
                if outcome.error is None:
                    yield outcome
                else:
                    self.failures.append(outcome)
        yield from self.failures


class BuiltStudy(Study[Fields]):
    """Calls build(value) for each sample in order, and solves those that are alike as batches.

    It returns (a, f), (a, f, bc) or (a, f, bc, outputs). An output function may read what it has
    just stored, so a sample that has one is finished before the next is built.
    """

    def __init__(
        self,
        build: Callable,
        values: Sequence,
        bc: Conditions,
        outputs: dict[str, Output],
        method: str,
        rtol: float,
        *,
        with_derivatives: bool,
        is_checkpointed: bool,
    ) -> None:
        self.arguments = derivatives.Arguments(values) if with_derivatives else None
        self.build = build
        self.values = values
        self.bc = bc
        self.outputs = outputs
        self.n_samples = len(values)
        self.names = list(outputs)
        self.method = method
        self.rtol = rtol
        self.is_checkpointed = is_checkpointed

    def _chain(self, backend: Backend) -> SolverChain:
        return self.cached(backend, lambda: SolverChain(backend))

    # Building

    def _built(self, sample: int) -> BuiltSample:
        built = self._built_from(sample, self.values[sample])
        names = built.outputs.names
        digests = fingerprint.of_problem(built.sums(), built.system.structure, [], names)
        return built._replace(digest=fingerprint.folded(digests))

    def _built_from(self, sample: int, value: object) -> BuiltSample:
        """Call the function, and check what it returns."""
        with UserCode():
            built = self.build(value)
            if not isinstance(built, tuple) or not 2 <= len(built) <= 4:
                raise TypeError(
                    "the function must return (a, f), (a, f, bc) or (a, f, bc, outputs)"
                )
            a, f = built[:2]
            bc = built[2] if len(built) > 2 else self.bc
            given = self.outputs | check_outputs(built[3] if len(built) > 3 else None)
            a, f, given = (on_host if self.has_left_device else on_one_backend)((a, f, given))
            system = System.of(a, f, bc)
            outputs = Outputs(given, system.block_form)
        if system.batch is not None:
            raise ValueError(
                f"the function must build one problem, but built a batch of {system.batch}: make "
                f"those values arguments of the function too, or pass the batch without a function"
            )
        return BuiltSample(sample, system, outputs, np.zeros(0))

    def _built_with_key(self, sample: int) -> tuple[BuiltSample, Hashable | None]:
        """Build a sample, and say with which others it can be solved. None means with none."""
        built = self._built(sample)
        must_go_alone = self.arguments is not None or built.outputs.functions
        return built, None if must_go_alone else built.batch_key()

    # Checkpoints

    def signature(self) -> np.ndarray:
        # Each sample has a digest of its own.
        return np.array(fingerprint.of_text(self.arguments is None), complex)

    def first_signature(self) -> np.ndarray:
        _, system, outputs, _ = self._built(self.n_samples - 1)
        values = fingerprint.first_of_values([self.values, outputs.names])
        return np.concatenate([fingerprint.first_of_system(system, outputs.loads.values()), values])

    def functions(self) -> dict[str, object]:
        return {"build": self.build, "values": self.values, "bc": self.bc, "outputs": self.outputs}

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        return self._solve_alone(self._built(sample), noise_level)

    # Solving

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        """Build the samples in order, and solve them a window at a time."""
        window = self._new_window(0)
        for n_built, sample in enumerate(samples.tolist(), 1):
            result = result_or_error(partial(self._built_with_key, sample))
            if isinstance(result, Exception):
                window.failures.append(Outcome.failure(sample, result))
            elif result[1] is None:
                outcome = self._outcome_alone(result[0])
                if outcome.error is None:
                    yield outcome
                else:
                    window.failures.append(outcome)
            else:
                window.add(*result)
            if window.is_full or not window.groups:
                yield from window.drained(self._solve_together)
                window = self._new_window(n_built)
        yield from window.drained(self._solve_together)

    def _new_window(self, n_solved: int) -> Window:
        if self.is_checkpointed and not self.workers:  # a worker's share is short anyway
            return Window(int(np.clip(n_solved, *CHECKPOINTED_WINDOWS)))
        return Window(LONGEST_WINDOW)

    def _solve_together(self, members: list[BuiltSample]) -> Iterator[Outcome]:
        """Solve samples that have one `batch_key` by the strategies of a batch."""
        if len(members) == 1:
            yield self._outcome_alone(members[0])
            return
        chain = self._chain(members[0].system.backend)
        demands = Demands(self.rtol, self._has_room(members[0]), FIELD_ERROR)
        problem = GatheredProblem(members, demands, chain)
        everyone = np.arange(len(members))
        workload = Workload(everyone, len(members))
        strategies = choose_strategy(problem, self.method, everyone, workload)
        for found in strategies.solve(everyone, workload):
            finished = [members[i] for i in found.finished.tolist()]
            if found.error is not None:
                yield Outcome.failure(finished[0].sample, found.error, chain.fallbacks)
                continue
            assert found.data is not None
            places = np.flatnonzero(found.ok)
            for built, place in zip(finished, places.tolist(), strict=True):
                if found.data.has_field(place) and self._has_room(built):
                    self._keep(built, found.data.solution(place))
            demands.wants_fields = self._has_room(finished[-1])
            samples = np.array([built.sample for built in finished])
            outcome = found.data.outcome(samples, places, chain.fallbacks)
            outcome.notes = {"digest": np.stack([built.digest for built in finished])}
            yield outcome

    def _outcome_alone(self, built: BuiltSample) -> Outcome:
        outcome = result_or_error(partial(self._solve_alone, built))
        return Outcome.failure(built.sample, outcome) if isinstance(outcome, Exception) else outcome

    def _solve_alone(self, built: BuiltSample, noise_level: float = 0.0) -> Outcome:
        """Solve one sample, and find all of its outputs and their derivatives."""
        system = built.system
        chain = self._chain(system.backend)
        solution, factors = built.solve(chain)
        noisy = solution._replace(local=perturbed(solution.local, noise_level))
        samples = np.array([built.sample])
        outcome = built.measured(noisy).outcome(samples, np.zeros(1, int), chain.fallbacks)
        fields = partial(noisy.fields, system.block_form, system.structure)
        values = outcome.outputs | built.outputs.of_functions(fields)
        outcome.outputs = {name: values[name] for name in built.outputs.names}
        outcome.outputs |= self._derivatives(built, factors, solution.local)
        outcome.notes = {"digest": built.digest[None]}
        if self._has_room(built):
            self._keep(built, solution)
        return outcome

    def _derivatives(
        self, built: BuiltSample, factors: Factorization, local: LocalVectors
    ) -> dict[str, np.ndarray]:
        """Differentiate the outputs that are loads with respect to the argument, if asked to."""
        if self.arguments is None:
            return {}
        lagrangian = derivatives.Lagrangian.of(built, factors, local)
        build = partial(self._built_from, built.sample)
        return derivatives.derivatives(lagrangian, built, build, self.arguments)

    # Solutions

    def _kept(self) -> dict[int, KeptSolution]:
        return self.cached("kept", dict)

    def _has_room(self, built: BuiltSample) -> bool:
        used = self.cached("kept memory", MemoryCount).n_bytes
        return used < self.solution_budget(bool(built.outputs.names))

    def _keep(self, built: BuiltSample, solution: SourceSolution) -> None:
        system = built.system
        spaces = copy.copy(system.block_form)
        spaces.forms = {}
        self._kept()[built.sample] = KeptSolution(solution, spaces, system.structure)
        coefficients = {id(solution): 16 * sum(V.n_broken for V in system.spaces)}
        self.cached("kept memory", MemoryCount).add(coefficients | built.mesh_bytes())

    def solution(self, sample: int, record: Record) -> Fields:
        """Return the solution that was kept, or else build the sample again and verify it."""
        kept = self._kept().get(sample)
        if kept is not None:
            return kept.solution.fields(kept.spaces, kept.constraints)
        built = self._built(sample)
        stored = record.notes.get("digest")
        if stored is not None and not fingerprint.agree(built.digest, stored[sample], unknown=True):
            raise changed_since("what the function builds has")
        system = built.system
        solution = built.solve(self._chain(system.backend))[0]
        return solution.fields(system.block_form, system.structure)
