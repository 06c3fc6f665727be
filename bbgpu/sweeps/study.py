"""What the engine runs: a description of many samples that can solve any of them, anywhere."""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from bbgpu.core.caching import Cached
from bbgpu.core.spill import HALVINGS, SHORT_OF_MEMORY, SPILLED, on_host
from bbgpu_backends import SolveError
from bbgpu_backends.errors import announce_fallback, logger
from bbgpu_backends.memory import is_short_of_device_memory, smaller_chunks
from bbgpu_backends.recycling import recycling

from .strategies.problem import Workload

Solution = TypeVar("Solution")
METHODS = ("", "direct", "reduced", "dense", "augmented")  # stored by position
DERIVATIVE = "derivative of "  # before an output's name, among the stored columns
# What an object raises that holds a lock or a file, or whose class cannot be made again.
UNPICKLABLE = (pickle.PickleError, TypeError, AttributeError, ValueError, RuntimeError)
KEPT_BYTES = 1 << 28  # of solutions, if a sweep has no outputs


@dataclass
class Outcome:
    """Host results for some samples; or for one, the `error` that left it without a solution."""

    samples: np.ndarray
    method: str
    residuals: np.ndarray
    backward_errors: np.ndarray
    outputs: dict[str, np.ndarray] = field(default_factory=dict)
    fallbacks: tuple[str, ...] = ()
    notes: dict[str, np.ndarray] = field(default_factory=dict)  # to know the samples again
    error: Exception | None = None
    reason: str = ""
    unfinished: object = None  # for `Study.in_caller`

    @staticmethod
    def failure(sample: int, error: Exception, fallbacks: Sequence[str] = ()) -> "Outcome":
        reason = str(error) if isinstance(error, SolveError) else f"{type(error).__name__}: {error}"
        unknown = np.array([np.nan])
        outcome = Outcome(
            np.array([sample]), "direct", unknown, unknown, error=error, reason=reason
        )
        outcome.fallbacks = tuple(fallbacks)
        return outcome

    def __getstate__(self) -> dict[str, object]:
        try:
            pickle.loads(pickle.dumps(self.error))
        except UNPICKLABLE:  # the user's own exceptions often cannot travel
            return self.__dict__ | {"error": RuntimeError(self.reason)}
        return self.__dict__


class Study(Cached, ABC, Generic[Solution]):
    """Many samples, any of which it can solve in any process.

    It can be pickled. What it derives from itself is cached, and stays where it was computed.
    """

    n_samples: int
    names: list[str]  # of the outputs
    has_left_device = False
    workers = 0  # that share it, if an executor runs it

    @abstractmethod
    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        """One outcome for each sample, in any order. This may run on a worker."""

    def solve_within_memory(self, samples: np.ndarray) -> Iterator[Outcome]:
        """Solve; and if the device runs out of memory, go on in smaller chunks or on the host."""
        done = [samples[:0]]
        failures = self.cached("failures", list[None])
        for halvings in HALVINGS[len(failures) :]:
            try:
                with smaller_chunks(halvings), recycling():
                    for outcome in self.solve(samples):
                        done.append(outcome.samples)
                        outcome.fallbacks += (SHORT_OF_MEMORY,) * bool(failures)
                        yield outcome
                return
            except (MemoryError, SolveError) as error:
                if not is_short_of_device_memory(error):
                    raise
            logger.warning(SHORT_OF_MEMORY)
            failures.append(None)
            self.forget(but="failures")
            samples = np.setdiff1d(samples, np.concatenate(done))
            if not len(samples):
                return
        for outcome in self.as_run().solve(samples):
            outcome.fallbacks += (SPILLED,)
            yield outcome

    def as_run(self) -> "Study[Solution]":
        """Itself, or its copy on the host if it had to go there."""

        def moved() -> Study[Solution]:
            announce_fallback(SPILLED)
            return on_host(self).replaced(has_left_device=True)

        fits = len(self.cached("failures", list[None])) < len(HALVINGS)
        return self if fits else self.cached("on the host", moved)

    def in_caller(
        self, outcomes: Iterator[Outcome], samples: np.ndarray, known: Callable[[], "Record"]
    ) -> Iterator[Outcome]:
        """What must be done in the caller's process. If it stops early, the rest is solved anew."""
        return outcomes

    @abstractmethod
    def solution(self, sample: int, record: "Record") -> Solution: ...

    @abstractmethod
    def signature(self) -> np.ndarray:
        """Numbers by which a checkpoint recognizes it."""

    @abstractmethod
    def functions(self) -> dict[str, object]:
        """What else its results depend on: the user's code, and the objects that it is given."""

    @abstractmethod
    def rechecked(self, sample: int, record: "Record", noise_level: float) -> Outcome:
        """Solve a finished sample again, with relative noise added to its solution."""

    def first_signature(self) -> np.ndarray | None:
        """The signature of format version 1, if that could hold such a study."""
        return None

    def workload(self, samples: np.ndarray) -> Workload:
        """Say what this process may be asked for, given that it is asked for these now."""
        if not self.workers:
            return Workload(samples, len(samples))
        return Workload(np.arange(self.n_samples), self.n_samples / self.workers)

    def solution_budget(self, has_outputs: bool) -> int:
        """The bytes of solutions to keep for `result[i]`. A worker keeps none."""
        if self.workers:
            return 0
        return KEPT_BYTES // 4 if has_outputs else KEPT_BYTES


@dataclass(frozen=True)
class Record:
    """What the result knows of the finished samples."""

    codes: np.ndarray  # of the methods
    residuals: np.ndarray  # NaN without a solution
    outputs: dict[str, np.ndarray]
    notes: dict[str, np.ndarray]

    def method(self, sample: int) -> str:
        return METHODS[self.codes[sample]]
