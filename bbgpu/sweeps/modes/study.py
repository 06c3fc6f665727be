"""A study of eigenproblems: their strategies, tracking, outputs, and modes made again."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from bbgpu.spaces import SpaceData
from bbgpu.systems.dofs import constraint_residual
from bbgpu.systems.system import Fields

from .. import fingerprint
from ..errors import changed_since, result_or_error
from ..inputs import InputChecksum
from ..outputs import Output, Outputs, functions_among, perturbed
from ..strategies.choice import choose_strategy
from ..strategies.problem import BatchProblem
from ..study import Outcome, Record, Solution, Study
from . import recall
from .eigenproblem import Eigenproblem, ModesBySample, Spectrum
from .problem import ModeProblem
from .tracking import Tracker, mixed

WINDOW = 256  # samples that may wait for an earlier one


class ModeStudy(Study[Solution]):
    """Finds k modes of each sample.

    `eigenproblem` holds all samples; or it is None, and `eigenproblem_of` gives each its own.
    """

    quantities: tuple[str, ...] = ("values",)  # what `measured` gives

    def __init__(
        self,
        eigenproblem: Eigenproblem | None,
        n_samples: int,
        k: int,
        method: str,
        track: bool,
        outputs: dict[str, Output],
    ) -> None:
        self.eigenproblem = eigenproblem
        self.n_samples = n_samples
        self.k = k
        self.method = method
        self.track = track and n_samples > 1
        self.outputs = outputs
        self.count = k  # it grows when a followed mode is overtaken by others
        self.names = [*self.quantities, *outputs]
        taken = set(self.quantities) & set(outputs)
        if taken:
            raise ValueError(f"the name {taken.pop()!r} is taken: give that output another")
        self.inputs = (
            InputChecksum(eigenproblem.forms, eigenproblem.system.conditions)
            if eigenproblem
            else InputChecksum([], [])
        )
        self.loads = list(self._outputs(eigenproblem).loads.values()) if eigenproblem else []

    # Hooks for subclasses

    @abstractmethod
    def as_result(self, spectrum: Spectrum) -> Solution: ...

    def eigenproblem_of(self, sample: int) -> tuple[Eigenproblem, int]:
        """The batch that holds a sample, and its place there."""
        assert self.eigenproblem is not None
        return self.eigenproblem, sample

    def measured(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        return {"values": spectrum.values}

    def are_modes(self, spectrum: Spectrum) -> np.ndarray:
        return np.ones(len(spectrum.values), bool)

    def with_first_signs(self, spectrum: Spectrum) -> Spectrum:
        """Give the modes the signs from which tracking starts."""
        return spectrum

    def fields(self, spectrum: Spectrum) -> list[Fields]:
        """Make a field of each mode, with its own report."""
        eigenproblem, index = self.eigenproblem_of(spectrum.sample)
        fields = []
        constraints = eigenproblem.constraints(index)
        for j in range(len(spectrum.values)):
            own = {i: c[:, :, j : j + 1] * 1.0 for i, c in spectrum.local.items()}
            report = replace(
                spectrum.report,
                residual=float(spectrum.residuals[j]),
                backward_error=float(spectrum.backward_errors[j]),
                constraint_residual=constraint_residual(constraints, own),
            )
            fields.append(eigenproblem.stiffness.fields(own, report, index))
        return fields

    # Checkpoints

    def signature(self) -> np.ndarray:
        settings = fingerprint.of_text((self.k, self.track, self.method == "reduced"))
        if self.eigenproblem is None:
            return np.array(settings, complex)
        return np.concatenate([settings, self._digest(self.eigenproblem)])

    def _digest(self, eigenproblem: Eigenproblem) -> np.ndarray:
        """Fingerprint an eigenproblem with its shifts and its outputs."""
        system = eigenproblem.system
        loads = [load for x in self.loads for load in x.values()]
        places = (
            [*eigenproblem.stiffness.forms],
            [*eigenproblem.mass.forms],
            [[*x] for x in self.loads],
        )
        own = fingerprint.of_problem(
            eigenproblem.forms + loads, system.structure, system.conditions, places
        )
        return np.append(
            own, [] if eigenproblem.sigma is None else fingerprint.of_rows(eigenproblem.sigma)
        )

    def functions(self) -> dict[str, object]:
        return {**functions_among(self.outputs), **self.inputs.functions}

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        spectrum = self._again(sample, record)
        return self._outcome(spectrum._replace(local=perturbed(spectrum.local, noise_level)))

    # Solving

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        for result in self.spectra(samples):
            if isinstance(result, Outcome):
                yield result
            elif self.track:
                errors = np.zeros(1), np.zeros(1)
                yield Outcome(np.array([result.sample]), "direct", *errors, unfinished=result)
            else:
                yield self._finished(result)

    def spectra(self, samples: np.ndarray) -> Iterator[Spectrum | Outcome]:
        if self.eigenproblem is None:
            return map(self._spectrum_or_failure, samples.tolist())
        return self.solve_batch(self.eigenproblem, samples, self.count)

    def solve_batch(
        self, eigenproblem: Eigenproblem, samples: np.ndarray, n_modes: int
    ) -> Iterator[Spectrum | Outcome]:
        """Find so many modes of each sample, by the strategies of a batch."""
        problem = partial(ModeProblem, eigenproblem, self.k, n_modes - self.k, self._single_method)
        return self.by_strategies(n_modes, problem, self.method, samples)

    def by_strategies(
        self,
        key: Hashable,
        make_problem: Callable[[], BatchProblem[ModesBySample]],
        method: str,
        samples: np.ndarray,
    ) -> Iterator[Spectrum | Outcome]:
        """Yield each sample's spectrum or failure. Strategies are chosen once for a key."""
        if not len(samples):
            return
        workload = self.workload(samples)
        strategies = self.cached(
            key, lambda: choose_strategy(make_problem(), method, samples, workload)
        )
        # Tracked samples are finished in order, so they must not run far ahead.
        for found in strategies.solve(samples, workload, WINDOW if self.track else None):
            for sample in found.finished.tolist():
                if found.error is not None:
                    yield Outcome.failure(sample, found.error, strategies.problem.chain.fallbacks)
                elif found.data:
                    yield found.data[sample].spectrum

    @property
    def _single_method(self) -> str:
        """The method for a sample that is solved alone."""
        return "auto" if self.method in ("reduced", "direct") else self.method

    def _spectrum_or_failure(self, sample: int) -> Spectrum | Outcome:
        spectrum = result_or_error(partial(self.solve_sample, sample, self.count))
        return Outcome.failure(sample, spectrum) if isinstance(spectrum, Exception) else spectrum

    def solve_sample(self, sample: int, count: int) -> Spectrum:
        eigenproblem, index = self.eigenproblem_of(sample)
        modes = eigenproblem.solve_sample(index, self.k, count - self.k, self._single_method)
        return modes.spectrum._replace(sample=sample)

    # Results

    def _outputs(self, eigenproblem: Eigenproblem) -> Outputs:
        return eigenproblem.cached("outputs", lambda: Outputs(self.outputs, eigenproblem.stiffness))

    def _values(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        eigenproblem, index = self.eigenproblem_of(spectrum.sample)
        outputs = self._outputs(eigenproblem)
        values = {name: x[None] for name, x in self.measured(spectrum).items()}
        values |= outputs.of_functions(lambda: self.as_result(spectrum))
        by_mode = (
            [outputs.of_loads(index, u) for u in self.fields(spectrum)] if outputs.loads else []
        )
        values |= {name: np.stack([x[name] for x in by_mode], axis=1) for name in outputs.loads}
        return {name: values[name] for name in self.names}

    def _outcome(self, spectrum: Spectrum) -> Outcome:
        """Compute a sample's outputs, and the notes by which its modes are known again."""
        sample = spectrum.sample
        report = spectrum.report
        eigenproblem = self.eigenproblem_of(spectrum.sample)[0]
        values = result_or_error(partial(self._values, spectrum))
        if isinstance(values, Exception):
            return Outcome.failure(sample, values, report.fallbacks)
        notes = recall.notes(eigenproblem.backend, spectrum, self.count)
        if self.eigenproblem is None:
            notes["digest"] = fingerprint.folded(self._digest(eigenproblem))[None]
        residual, backward = (np.fmax.reduce(x, initial=0, keepdims=True) for x in spectrum[2:4])
        method = "reduced" if report.method == "reduced" else "direct"
        return Outcome(
            np.array([sample]), method, residual, backward, values, report.fallbacks, notes
        )

    def _kept(self) -> dict[int, Spectrum]:
        return self.cached("kept", dict)

    def _finished(self, spectrum: Spectrum) -> Outcome:
        size = sum(16 * math.prod(c.shape) for c in spectrum.local.values())
        if len(self._kept()) * size < self.solution_budget(bool(self.outputs)):
            self._kept()[spectrum.sample] = spectrum
        return self._outcome(spectrum)

    def solution(self, sample: int, record: Record) -> Solution:
        self.inputs.require_intact(sample)
        if self.eigenproblem is None and "digest" in record.notes:
            digest = fingerprint.folded(self._digest(self.eigenproblem_of(sample)[0]))
            if not fingerprint.agree(digest, record.notes["digest"][sample], unknown=True):
                raise changed_since("the problem has")
        return self.as_result(self._kept().get(sample) or self._again(sample, record))

    def _again(self, sample: int, record: Record) -> Spectrum:
        # A few more, since the sweep may have had any of the copies of the last one.
        count = int(record.notes["count"][sample])
        backend = self.eigenproblem_of(sample)[0].backend
        found = self.solve_sample(sample, count + 2 * (self.n_samples > 1))
        values = record.notes["eigenvalues"][sample]
        are_modes = self.are_modes(found._replace(values=values)) & ~np.isnan(values)
        return recall.recalled(backend, found, record, are_modes)

    # Tracking

    def in_caller(
        self, outcomes: Iterator[Outcome], samples: np.ndarray, known: Callable[[], Record]
    ) -> Iterator[Outcome]:
        return self._in_order(outcomes, samples, known) if self.track else outcomes

    def _in_order(
        self, outcomes: Iterator[Outcome], samples: np.ndarray, known: Callable[[], Record]
    ) -> Iterator[Outcome]:
        """Track the modes in the order of the samples. It stops early if more modes are needed."""
        waiting: dict[int, Outcome] = {}
        for sample in samples.tolist():
            while sample not in waiting:
                outcome = next(outcomes)
                waiting[int(outcome.samples[0])] = outcome
            outcome = waiting.pop(sample)
            if not isinstance(outcome.unfinished, Spectrum):
                yield outcome
                continue
            followed = self._followed(outcome.unfinished, known)
            if followed is None:
                self.count = 2 * self.count + 2
                return
            yield self._finished(followed)

    def _space(self, sample: int) -> tuple[int, SpaceData]:
        """The unknown that tracking looks at, and its space."""
        eigenproblem = self.eigenproblem_of(sample)[0]
        unknown = min((i for i, j in eigenproblem.mass.forms if i == j), default=0)
        return unknown, eigenproblem.cached(
            "space", lambda: eigenproblem.stiffness.spaces[unknown].first
        )

    def _followed(self, spectrum: Spectrum, known: Callable[[], Record]) -> Spectrum | None:
        """Pick the followed modes from a spectrum, or return None if it holds too few to tell."""
        sample = spectrum.sample
        unknown, space = self._space(spectrum.sample)
        tracker = self.cached("tracker", lambda: Tracker(unknown))
        if tracker.reference is None or tracker.reference.sample != sample - 1:
            earlier = np.flatnonzero(~np.isnan(known().residuals[:sample]))
            if not len(earlier):
                return self._first(spectrum, tracker, space)
            last = int(earlier[-1])
            tracker.start(
                self._kept().get(last) or self._again(last, known()), self._space(last)[1]
            )
        is_mode = self.are_modes(spectrum)
        is_last = self.count > 4 * self.k + 16 or is_mode.sum() < self.count
        return tracker.follow(spectrum, space, is_mode, self.count > self.k, is_last)

    def _first(self, spectrum: Spectrum, tracker: Tracker, space: SpaceData) -> Spectrum:
        if len(spectrum.values) > self.k:
            spectrum = self.solve_sample(spectrum.sample, self.k)
        spectrum = self.with_first_signs(spectrum)
        tracker.start(
            mixed(space.backend, spectrum, np.diag(self.are_modes(spectrum) * 1.0)), space
        )
        return spectrum
