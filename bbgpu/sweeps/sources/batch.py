"""A batch of source problems, and the choice of a way to solve it."""

from collections.abc import Generator, Iterator

import numpy as np

from bbgpu.core.checks import batch_length
from bbgpu.forms import Form, Load
from bbgpu.spaces import Report
from bbgpu.systems.affine import AffineSystem
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import Fields, System

from .. import fingerprint
from ..inputs import InputChecksum, copied_conditions
from ..outputs import Output, Outputs, perturbed
from ..reduced import dense
from ..reduced.basis import ReducedBasis
from ..reduced.costs import Costs
from ..reduced.selection import SampleSelector
from ..study import KEPT_BYTES, Outcome, Record, Study
from .affine import Affine
from .alone import Alone
from .samples import Samples
from .snapshots import Snapshots
from .together import Together

FEWEST_FOR_REDUCED = 24


class Ways:
    """Samples go down these in turn: an affine space, snapshots, and direct solves at once."""

    def __init__(self, samples: Samples, method: str) -> None:
        self.samples = samples
        self.method = method
        self.is_affine = samples.is_affine
        self.together: Together | None = None
        self.affine: Affine | None = None
        self.snapshots: Snapshots | None = None
        self.has_chosen = method == "direct" or not (samples.are_alike and samples.dofs.size)

    def _together(self, first: int) -> Together:
        self.together = self.together or Together(self.samples, first)
        return self.together

    def _choose(self, first: int, count: float) -> None:
        samples = self.samples
        method = self.method
        self.has_chosen = True
        if self.is_affine:
            is_small = samples.n_samples > 1 and samples.dofs.size <= dense.LARGEST
            if method == "auto" and not is_small and count < FEWEST_FOR_REDUCED:
                return
            family = AffineSystem(samples.system, samples.dofs, samples.n_samples)
            if method == "dense" or (method == "auto" and is_small):
                self.affine = Affine(samples, family, dense.DenseSolver(family, samples.chain))
                return
            limit = self._affordable_rank(family, count) if method == "auto" else np.inf
            if limit:
                basis = ReducedBasis(family, samples.chain, samples.rtol, limit)
                self.affine = Affine(samples, family, basis)
                return
        if (method == "reduced" or count >= FEWEST_FOR_REDUCED) and self._together(
            first
        ).layout.width:
            self.snapshots = Snapshots(self._together(first), is_forced=method == "reduced")

    def _affordable_rank(self, family: AffineSystem, count: float) -> int:
        samples = self.samples
        terms = len(family.operators)
        parameters = terms + np.linalg.matrix_rank(family.load_weights[:999]) - 2
        if parameters > 1:
            parameters = min(
                parameters, SampleSelector(samples.features(), samples.n_samples).dimension
            )
        costs = Costs.guessed(samples.dofs, samples.n_samples, np.iscomplexobj(family.weights))
        return costs.affordable_rank(terms, max(parameters, 1), count)

    def solve(
        self, samples: np.ndarray, pool: np.ndarray, count: float
    ) -> Generator[Outcome, None, np.ndarray]:
        """Returns the samples that are left to be solved alone."""
        if not self.has_chosen:
            self._choose(int(samples[0]), count)
        if self.affine:
            samples = yield from self.affine.solve(samples, pool)
        if self.snapshots:
            samples = yield from self.snapshots.solve(samples, pool, count)
        if len(samples) > 1 and self.samples.are_alike:
            samples = yield from self._together(int(samples[0])).solve(samples)
        return samples


class BatchStudy(Study[Fields]):
    def __init__(
        self, system: System, outputs: dict[str, Output], method: str, rtol: float
    ) -> None:
        self.system = system
        self.method = method
        self.rtol = rtol
        self.names = list(outputs)
        system.conditions = copied_conditions(system.conditions)
        self.outputs = Outputs(outputs, system.block_form)
        self.loads = [load for loads in self.outputs.loads.values() for load in loads.values()]
        self.n_samples = batch_length([system.batch, *(load.batch for load in self.loads)]) or 1
        sums: list[Form | Load] = [*system.block_form.forms.values(), *system.loads.values()]
        self.sums = [*sums, *self.loads]
        self.inputs = InputChecksum(sums, system.conditions)
        if method == "dense" and not self._ways().is_affine:
            raise ValueError(
                "method 'dense' needs samples that differ only by the weights of their terms, "
                "and these differ in their meshes, triangles or conditions"
            )
        if method == "dense" and (size := system_size(system)) > 16 * dense.LARGEST:
            raise ValueError(f"{size} unknowns are too many for method='dense'")

    def _ways(self) -> Ways:
        def make() -> Ways:
            # Without outputs, the solutions are what the caller is after.
            each = 16 * sum(V.n_broken for V in self.system.spaces)
            room = 0 if self.names or self.workers else 4 * KEPT_BYTES // each
            samples = Samples(self.system, self.outputs, self.n_samples, self.rtol, room)
            return Ways(samples, self.method)

        return self.cached("ways", make)

    def _solved_alone(self, sample: int) -> tuple[LocalVectors, Report]:
        chain = self._ways().samples.chain
        return self.cached("alone", lambda: Alone(self.system, chain)).solve(sample)

    def _alone(self, sample: int) -> Fields:
        samples = self._ways().samples
        local, report = self._solved_alone(sample)
        if len(samples.kept) < samples.room:
            samples.kept[sample] = local, report
        return self.system.block_form.fields({i: c * 1.0 for i, c in local.items()}, report, sample)

    def signature(self) -> np.ndarray:
        system = self.system
        places = [
            [*system.block_form.forms],
            [*system.loads],
            *map(list, self.outputs.loads.values()),
        ]
        return fingerprint.of_problem(self.sums, system.structure, system.conditions, places)

    def first_signature(self) -> np.ndarray | None:
        if not self._ways().is_affine:
            return None
        return fingerprint.first_of_system(self.system, self.outputs.loads.values())

    def functions(self) -> dict[str, object]:
        return {**self.outputs.functions, **self.inputs.functions}

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        local, report = self._solved_alone(sample)
        fields = self.system.block_form.fields(perturbed(local, noise_level), report, sample)
        return self.outputs.outcome(sample, fields)

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        samples = yield from self._ways().solve(samples, *self.expected(samples))
        for sample in samples.tolist():
            try:
                outcome = self.outputs.outcome(sample, self._alone(sample))
            except Exception as error:
                outcome = Outcome.failure(sample, error)
            yield outcome

    def solution(self, sample: int, record: Record) -> Fields:
        ways = self._ways()
        self.inputs.require_intact(sample)
        kept = ways.samples.kept.get(sample)
        if kept and ways.samples.are_alike:
            return ways.samples.fields(sample, *kept)
        if kept:
            return self.system.block_form.fields(
                {i: c * 1.0 for i, c in kept[0].items()}, kept[1], sample
            )
        if ways.affine and record.method(sample) == ways.affine.origin.method:
            return ways.affine.solution(sample) or self._alone(sample)
        return self._alone(sample)


def system_size(system: System) -> int:
    return sum(constraints.eliminate().null_space.size for constraints in system.structure)
