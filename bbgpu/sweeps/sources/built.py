"""A function that builds each sample. Those that turn out alike are solved as batches."""

import math
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bbgpu.core.spill import alike, on_host
from bbgpu.forms.varying import numbers_of
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import linear_solver
from bbgpu.spaces import Conditions, Report
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import Fields, System, local_loads
from bbgpu_backends import SolverChain

from .. import fingerprint
from ..outputs import Output, Outputs, check_outputs, perturbed
from ..study import KEPT_BYTES, Outcome, Record, Study, changed_since
from . import derivatives
from .batch import Ways
from .gathering import Built, Gathered
from .samples import presented

WINDOW_BYTES = 1 << 29
WINDOW_SECONDS = 2.5  # of samples that are built but not yet solved


class BuiltStudy(Study[Fields]):
    """build(parameter) returns (a, f), (a, f, bc) or (a, f, bc, outputs)."""

    def __init__(
        self,
        build: Callable,
        values: Sequence,
        bc: Conditions,
        outputs: dict[str, Output],
        method: str,
        rtol: float,
        with_derivatives: bool = False,
    ) -> None:
        self.numbers = derivatives.as_numbers(list(values)) if with_derivatives else None
        self.build = build
        self.values = values
        self.bc = bc
        self.outputs = outputs
        self.n_samples = len(values)
        self.names = list(outputs)
        self.method = method
        self.rtol = rtol

    def _kept(self) -> dict[int, tuple[LocalVectors, Report]]:
        return self.cached("kept", dict)

    def _built(self, sample: int) -> Built:
        problem = self._built_from(sample, self.values[sample])
        parts = fingerprint.of_problem(
            problem.sums(), problem.system.structure, [], problem.outputs.names
        )
        return problem._replace(digest=fingerprint.folded(parts))

    def _built_from(self, sample: int, value: object) -> Built:
        built = self.build(value)
        if not isinstance(built, tuple) or not 2 <= len(built) <= 4:
            raise TypeError("the function must return (a, f), (a, f, bc) or (a, f, bc, outputs)")
        a, f, bc, more = list(built) + [self.bc, None][len(built) - 2 :]
        given = self.outputs | check_outputs(more)
        a, f, given = (on_host if self.has_left_device else alike)((a, f, given))
        system = System.of(a, f, bc)
        system.require_single()
        outputs = Outputs(given, system.block_form)
        return Built(sample, system, outputs, np.zeros(0))

    def _factors(self, built: Built) -> Factorization:
        system = built.system
        chain = self.cached(system.backend, lambda: SolverChain(system.backend))
        return linear_solver("auto", system).factors(system, chain)

    def _alone(
        self, built: Built, factors: Factorization | None = None
    ) -> tuple[LocalVectors, Report]:
        loads = local_loads(built.system.loads)
        return solve_loads(factors or self._factors(built), loads, built.system.structure)

    def _derivatives(
        self, built: Built, factors: Factorization, local: LocalVectors
    ) -> dict[str, np.ndarray]:
        if self.numbers is None:
            return {}
        sample = built.sample
        numbers = self.numbers

        def beside(moved: np.ndarray) -> Built:
            other = self._built_from(sample, derivatives.like(self.values[sample], moved))
            if not np.array_equal(other.system.mesh.cells, built.system.mesh.cells):
                raise ValueError("the mesh has other triangles")
            return other

        scale = self.cached("sizes", lambda: derivatives.parameter_scales(numbers))[sample, ...]
        lagrangian = derivatives.Lagrangian.of(built, factors, local)
        return derivatives.derivatives(lagrangian, beside, numbers[sample, ...], scale)

    def signature(self) -> np.ndarray:
        # Each sample has a digest of its own.
        return np.array(fingerprint.of_text(self.numbers is None), complex)

    def first_signature(self) -> np.ndarray:
        _, system, outputs, _ = self._built(self.n_samples - 1)
        values = fingerprint.first_of_values([self.values, outputs.names])
        return np.concatenate([fingerprint.first_of_system(system, outputs.loads.values()), values])

    def functions(self) -> dict[str, object]:
        given = {"build": self.build, "values": self.values, "bc": self.bc}
        return given | {"outputs": self.outputs}

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        window = _Window()
        for sample in samples.tolist():
            try:
                built = self._built(sample)
                kind = (
                    built.kind() if self.numbers is None and not built.outputs.functions else None
                )
            except Exception as error:
                window.failures.append(Outcome.failure(sample, error))
            else:
                if kind is None:
                    yield self._outcome(built)
                else:
                    window.add(built, kind)
            if window.is_full() or not window.groups:
                yield from self._emptied(window)
                window = _Window()
        yield from self._emptied(window)

    def _room(self, built: Built) -> int:
        """Without outputs, the solutions are what the caller is after."""
        if built.outputs.names or self.workers:
            return 0
        each = 16 * sum(V.n_broken for V in built.system.spaces)
        return KEPT_BYTES // each - len(self._kept())

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        return self._outcome(self._built(sample), noise_level)

    def _outcome(self, built: Built, noise_level: float = 0.0) -> Outcome:
        try:
            local, report = self._alone(built, factors := self._factors(built))
            outcome = built.outputs.outcome(
                0, built.system.block_form.fields(perturbed(local, noise_level), report)
            )
            outcome.outputs |= self._derivatives(built, factors, local)
        except Exception as error:
            return Outcome.failure(built.sample, error)
        if self._room(built) > 0:
            self._kept()[built.sample] = local, report
        return replace(
            outcome, samples=np.array([built.sample]), notes={"digest": built.digest[None]}
        )

    def _emptied(self, window: "_Window") -> Iterator[Outcome]:
        for members in window.groups.values():
            left = np.arange(len(members))
            if len(members) > 1:
                numbers = np.array([x.sample for x in members])
                digests = np.stack([x.digest for x in members])
                gathered = Gathered(members, self.rtol, self._room(members[0]))
                done = []
                for outcome in Ways(gathered, self.method).solve(left, left, len(left)):
                    done.append(own := outcome.samples)
                    yield replace(outcome, samples=numbers[own], notes={"digest": digests[own]})
                left = np.setdiff1d(left, np.concatenate([left[:0], *done]))
                self._kept().update({numbers[i]: x for i, x in gathered.kept.items()})
            yield from (self._outcome(members[i]) for i in left.tolist())
        yield from window.failures

    def solution(self, sample: int, record: Record) -> Fields:
        built = self._built(sample)
        stored = record.notes.get("digest")
        if stored is not None and not fingerprint.agree(built.digest, stored[sample], unknown=True):
            raise changed_since("what the function builds has")
        local, report = self._kept().get(sample) or self._alone(built)
        return presented(built.system, built.system.structure, 0, local, report)


class _Window:
    def __init__(self) -> None:
        self.groups: dict[Hashable, list[Built]] = {}
        self.failures: list[Outcome] = []
        self.start = time.monotonic()
        self.size = 0
        self.seen = set[int]()

    def add(self, built: Built, kind: Hashable) -> None:
        is_new = kind not in self.groups
        mesh = built.system.mesh
        self.groups.setdefault(kind, []).append(built)
        sizes = {
            id(x): 8 * math.prod(numbers_of(x).shape)
            for a in built.sums()
            for _, x in a.fixed_terms()
        }
        sizes[id(mesh)] = 120 * mesh.n_triangles
        sizes[id(mesh.topology)] = (
            200 + 40 * is_new * built.system.spaces[0].layout.size
        ) * mesh.n_triangles
        self.size += sum(size for key, size in sizes.items() if key not in self.seen)
        self.seen |= sizes.keys()

    def is_full(self) -> bool:
        return self.size > WINDOW_BYTES or time.monotonic() - self.start > WINDOW_SECONDS
