"""A study of eigenproblems: the ways to solve them, tracking, outputs, and modes made again."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from bbgpu.spaces import SpaceData
from bbgpu.systems.dofs import constraint_residual
from bbgpu.systems.system import Fields

from .. import fingerprint
from ..inputs import InputChecksum
from ..outputs import Output, Outputs, functions_among, perturbed
from ..study import KEPT_BYTES, Outcome, Record, Solution, Study
from . import recall
from .pencils import Pencils, Spectrum
from .tracking import Tracker, mixed
from .ways import Ways, single_method

WINDOW = 256  # samples that may wait for an earlier one


class ModeStudy(Study[Solution]):
    """`pencils` holds all samples; or is None, and `problem` gives each its own."""

    quantities: tuple[str, ...] = ("values",)  # what `measured` gives

    def __init__(
        self,
        pencils: Pencils | None,
        n_samples: int,
        k: int,
        method: str,
        track: bool,
        outputs: dict[str, Output],
    ) -> None:
        self.pencils = pencils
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
            InputChecksum(pencils.forms, pencils.system.conditions)
            if pencils
            else InputChecksum([], [])
        )
        self.loads = list(self._outputs(pencils).loads.values()) if pencils else []

    # Hooks for subclasses

    @abstractmethod
    def presented(self, spectrum: Spectrum) -> Solution: ...

    def problem(self, sample: int) -> tuple[Pencils, int]:
        """The batch that holds a sample, and its place there."""
        assert self.pencils is not None
        return self.pencils, sample

    def measured(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        return {"values": spectrum.values}

    def are_modes(self, spectrum: Spectrum) -> np.ndarray:
        return np.ones(len(spectrum.values), bool)

    def oriented(self, spectrum: Spectrum) -> Spectrum:
        """With the signs from which tracking starts."""
        return spectrum

    def fields(self, spectrum: Spectrum) -> list[Fields]:
        pencils, index = self.problem(spectrum.sample)
        fields = []
        constraints = pencils.constraints(index)
        for j in range(len(spectrum.values)):
            own = {i: c[:, :, j : j + 1] * 1.0 for i, c in spectrum.local.items()}
            report = replace(
                spectrum.report,
                residual=float(spectrum.residuals[j]),
                backward_error=float(spectrum.backward_errors[j]),
                constraint_residual=constraint_residual(constraints, own),
            )
            fields.append(pencils.stiffness.fields(own, report, index))
        return fields

    # Checkpoints

    def signature(self) -> np.ndarray:
        settings = fingerprint.of_text((self.k, self.track, self.method == "reduced"))
        if self.pencils is None:
            return np.array(settings, complex)
        return np.concatenate([settings, self._digest(self.pencils)])

    def _digest(self, pencils: Pencils) -> np.ndarray:
        system = pencils.system
        loads = [load for x in self.loads for load in x.values()]
        places = [*pencils.stiffness.forms], [*pencils.mass.forms], [[*x] for x in self.loads]
        own = fingerprint.of_problem(
            pencils.forms + loads, system.structure, system.conditions, places
        )
        return np.append(own, [] if pencils.sigma is None else fingerprint.of_rows(pencils.sigma))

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
        if self.pencils is None:
            return map(self.by_itself, samples.tolist())
        return self.at_once(self.pencils, samples, self.count)

    def at_once(
        self, pencils: Pencils, samples: np.ndarray, n_modes: int
    ) -> Iterator[Spectrum | Outcome]:
        pool, count = self.expected(samples)
        spare = n_modes - self.k
        ways = self.cached(
            n_modes, lambda: Ways(pencils, self.k, spare, self.method, samples, count)
        )
        # Tracked samples are finished in order, so they must not run far ahead.
        return ways.solve(samples, pool, count, WINDOW if self.track else None)

    def by_itself(self, sample: int) -> Spectrum | Outcome:
        try:
            return self.alone(sample, self.count)
        except Exception as error:
            return Outcome.failure(sample, error)

    def alone(self, sample: int, count: int) -> Spectrum:
        pencils, index = self.problem(sample)
        spectrum = pencils.alone(index, self.k, count - self.k, single_method(self.method))[0]
        return spectrum._replace(sample=sample)

    # Results

    def _outputs(self, pencils: Pencils) -> Outputs:
        return pencils.cached("outputs", lambda: Outputs(self.outputs, pencils.stiffness))

    def _values(self, spectrum: Spectrum) -> dict[str, np.ndarray]:
        pencils, index = self.problem(spectrum.sample)
        outputs = self._outputs(pencils)
        values = {name: x[None] for name, x in self.measured(spectrum).items()}
        values |= outputs.of_functions(lambda: self.presented(spectrum))
        each = [outputs.of_loads(index, u) for u in self.fields(spectrum)] if outputs.loads else []
        values |= {name: np.stack([x[name] for x in each], axis=1) for name in outputs.loads}
        return {name: values[name] for name in self.names}

    def _outcome(self, spectrum: Spectrum) -> Outcome:
        sample = spectrum.sample
        report = spectrum.report
        pencils = self.problem(spectrum.sample)[0]
        try:
            values = self._values(spectrum)
        except Exception as error:
            return Outcome.failure(sample, error)
        notes = recall.notes(pencils.backend, spectrum, self.count)
        if self.pencils is None:
            notes["digest"] = fingerprint.folded(self._digest(pencils))[None]
        residual, backward = (np.fmax.reduce(x, initial=0, keepdims=True) for x in spectrum[2:4])
        method = "reduced" if report.method == "reduced" else "direct"
        return Outcome(
            np.array([sample]), method, residual, backward, values, report.fallbacks, notes
        )

    def _kept(self) -> dict[int, Spectrum]:
        return self.cached("kept", dict)

    def _finished(self, spectrum: Spectrum) -> Outcome:
        size = sum(16 * math.prod(c.shape) for c in spectrum.local.values())
        room = KEPT_BYTES / (8 if self.outputs else 1)
        if not self.workers and len(self._kept()) * size <= room:
            self._kept()[spectrum.sample] = spectrum
        return self._outcome(spectrum)

    def solution(self, sample: int, record: Record) -> Solution:
        self.inputs.require_intact(sample)
        return self.presented(self._kept().get(sample) or self._again(sample, record))

    def _again(self, sample: int, record: Record) -> Spectrum:
        # A few more, since the sweep may have had any of the copies of the last one.
        count = int(record.notes["count"][sample])
        backend = self.problem(sample)[0].backend
        found = self.alone(sample, count + 2 * (self.n_samples > 1))
        values = record.notes["eigenvalues"][sample]
        are_modes = self.are_modes(found._replace(values=values)) & ~np.isnan(values)
        return recall.recalled(backend, found, record, are_modes)

    # Tracking

    def gathered(
        self, outcomes: Iterator[Outcome], samples: np.ndarray, known: Callable[[], Record]
    ) -> Iterator[Outcome]:
        return self._in_order(outcomes, samples, known) if self.track else outcomes

    def _in_order(
        self, outcomes: Iterator[Outcome], samples: np.ndarray, known: Callable[[], Record]
    ) -> Iterator[Outcome]:
        waiting: dict[int, Outcome] = {}
        for sample in samples.tolist():
            while sample not in waiting:
                outcome = next(outcomes)
                waiting[int(outcome.samples[0])] = outcome
            outcome = waiting.pop(sample)
            if not isinstance(outcome.unfinished, Spectrum):
                yield outcome
            elif followed := self._followed(outcome.unfinished, known):
                yield self._finished(followed)
            else:
                self.count = 2 * self.count + 2
                return

    def _space(self, sample: int) -> tuple[int, SpaceData]:
        """The unknown that tracking looks at, and its space."""
        pencils = self.problem(sample)[0]
        unknown = min((i for i, j in pencils.mass.forms if i == j), default=0)
        return unknown, pencils.cached("space", lambda: pencils.stiffness.spaces[unknown].first)

    def _followed(self, spectrum: Spectrum, known: Callable[[], Record]) -> Spectrum | None:
        """None if it holds too few modes to tell."""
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
            spectrum = self.alone(spectrum.sample, self.k)
        spectrum = self.oriented(spectrum)
        tracker.start(
            mixed(space.backend, spectrum, np.diag(self.are_modes(spectrum) * 1.0)), space
        )
        return spectrum
