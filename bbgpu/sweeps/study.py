"""What the engine runs: a description of many samples that can solve any of them, anywhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from bbgpu.core.caching import Cached
from bbgpu.forms import Load
from bbgpu.spaces import Field
from bbgpu.systems.system import Fields, Grid, Loads
from bbgpu_backends import Array, SolveError, to_numpy

Output: TypeAlias = Loads | Callable[..., complex | Array]
"""A load, which is applied to the solution unconjugated, or a function from that to a number."""


@dataclass
class Outcome:
    """Host results for some samples. `reason` says why there is no solution."""

    samples: np.ndarray
    method: str
    residuals: np.ndarray
    backward_errors: np.ndarray
    outputs: dict[str, np.ndarray] = field(default_factory=dict)
    reason: str = ""
    fallbacks: tuple[str, ...] = ()

    @staticmethod
    def failure(sample: int, reason: str) -> "Outcome":
        unknown = np.array([np.nan])
        return Outcome(np.array([sample]), "direct", unknown, unknown, reason=reason)


class Study(Cached, ABC):
    """It can be pickled. What it derives from itself is cached, and stays where it was computed."""

    n_samples: int
    method: str
    names: list[str]  # of the outputs

    @abstractmethod
    def solve(self, samples: np.ndarray) -> Iterator[Outcome]: ...

    @abstractmethod
    def solution(self, sample: int, method: str) -> Fields:
        """Of a sample that was solved by this method."""

    @abstractmethod
    def signature(self) -> np.ndarray:
        """Numbers by which a checkpoint recognizes it."""


def check_outputs(outputs: object) -> dict[str, Output]:
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise TypeError("outputs must be a dict from names to loads, or to functions of a solution")
    return dict(outputs)


class Outputs:
    """A study's outputs, sorted into loads and functions."""

    def __init__(self, outputs: dict[str, Output], grid: Grid) -> None:
        self.names = list(outputs)
        self.functions: dict[str, Callable] = {}
        self.loads: dict[str, dict[int, Load]] = {}
        for name, x in outputs.items():
            if callable(x) and not isinstance(x, Load):
                self.functions[name] = x
            else:
                self.loads[name] = grid.loads(x, f"output {name!r}")

    def of_functions(self, solution: Fields) -> dict[str, np.ndarray]:
        """Each gets its own copy of the solution, if there is more than one."""
        shared = len(self.functions) > 1
        return {
            name: _number(function(_copied(solution) if shared else solution), name)
            for name, function in self.functions.items()
        }

    def of_loads(self, sample: int, solution: Fields) -> dict[str, np.ndarray]:
        fields = (solution,) if isinstance(solution, Field) else solution
        try:
            own = {
                name: {i: f.sample(sample) for i, f in x.items()} for name, x in self.loads.items()
            }
        except ValueError as error:
            raise SolveError(f"in an output, {error}") from None
        return {
            name: _number(sum(f(fields[i]) for i, f in x.items()), name) for name, x in own.items()
        }

    def outcome(self, sample: int, solution: Fields, of_loads: dict[str, np.ndarray]) -> Outcome:
        """For one sample that was solved by itself."""
        fields = (solution,) if isinstance(solution, Field) else solution
        values = of_loads | self.of_functions(solution)
        report = fields[0].report
        assert report is not None
        errors = np.array([report.residual]), np.array([report.backward_error])
        method = "augmented" if report.method == "augmented" else "direct"
        ordered = {name: values[name] for name in self.names}
        return Outcome(np.array([sample]), method, *errors, ordered, fallbacks=report.fallbacks)


def _copied(solution: Fields) -> Fields:
    if isinstance(solution, Field):
        return Field(solution.operand, solution.coefficients * 1.0, solution.report)
    return tuple(Field(u.operand, u.coefficients * 1.0, u.report) for u in solution)


def _number(value: object, name: str) -> np.ndarray:
    array = to_numpy(value)
    if array.size != 1 or array.dtype.kind not in "biufc":
        raise ValueError(f"output {name!r} must give one number, not {value!r}")
    return array.reshape(1) * 1.0
