"""What is wanted of each solution: loads applied to it, and the user's functions of it."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
from array_api_compat import array_namespace, device

from bbgpu.forms import Load
from bbgpu.spaces import Field
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import BlockForm, Fields, Loads
from bbgpu_backends import Array, SolveError, to_numpy
from bbgpu_backends.errors import UserCode

Output: TypeAlias = Loads | Callable[..., complex | Array]
"""A load, which is applied unconjugated, or a function from a solution to a number or an array."""


def check_outputs(outputs: object) -> dict[str, Output]:
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping) or not all(isinstance(name, str) for name in outputs):
        raise TypeError("outputs must be a dict from names to loads, or to functions of a solution")
    return dict(outputs)


def functions_among(outputs: Mapping[str, Output]) -> dict[str, Callable]:
    return {name: x for name, x in outputs.items() if callable(x) and not isinstance(x, Load)}


class Outputs:
    """A study's outputs, sorted into loads and functions. Values have a first axis of one."""

    def __init__(self, outputs: dict[str, Output], block_form: BlockForm) -> None:
        self.names = list(outputs)
        self.functions = functions_among(outputs)
        self.loads: dict[str, dict[int, Load]] = {
            name: block_form.loads(x, f"output {name!r}")  # type: ignore[arg-type]
            for name, x in outputs.items()
            if name not in self.functions
        }

    def of_functions(self, solution: Callable[[], object]) -> dict[str, np.ndarray]:
        """Call each output function, on a solution of its own that it may change."""
        values = {}
        for name, function in self.functions.items():
            argument = solution()
            with UserCode():
                values[name] = as_row(function(argument), name)
        return values

    def of_loads(self, sample: int, solution: Fields) -> dict[str, np.ndarray]:
        fields = (solution,) if isinstance(solution, Field) else solution
        try:
            own = {
                name: {i: f.sample(sample) for i, f in x.items()} for name, x in self.loads.items()
            }
        except ValueError as error:
            raise SolveError(f"in an output, {error}") from None
        return {
            name: as_row(sum(f(fields[i]) for i, f in x.items()), name) for name, x in own.items()
        }


def as_row(value: object, name: str) -> np.ndarray:
    """Check an output's value, and give it a first axis of one.

    An array of one number is a scalar.
    """
    if isinstance(value, list | tuple):
        value = [to_numpy(item) for item in value]
    array = None if isinstance(value, Field) else to_numpy(value)
    if array is None or not array.size or array.dtype.kind not in "biufc":
        hint = ": return its values at some points, or its coefficients" * isinstance(value, Field)
        raise TypeError(f"output {name!r} must give a number or an array, not {value!r}{hint}")
    array = array.astype(complex if array.dtype.kind == "c" else float)
    return array.reshape(1) if array.size == 1 else array[None]


def perturbed(local: LocalVectors, share: float) -> LocalVectors:
    """Add noise, a share of the largest coefficient, to see what that does to an output."""
    if not share:
        return local
    result = {}
    for i, c in local.items():
        xp = array_namespace(c)
        noise = np.random.default_rng(0).uniform(-share, share, c.shape)
        peaks = xp.max(xp.abs(c), axis=(0, 1))
        result[i] = c + peaks * xp.asarray(noise, device=device(c))
    return result
