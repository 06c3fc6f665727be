"""Derivatives of outputs with respect to a function's argument, by one more solve for each.

With the solution u and the adjoint z held fixed on the free dofs, L = g(u) + f(z) - a(u, z) has the
derivative of the output g(u). L takes no solve, and is differenced by building nearby problems.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu.solvers.base import solve_loads
from bbgpu.spaces import Constraints
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors, apply_parts
from bbgpu.systems.system import local_loads
from bbgpu_backends import HOST, Array, SolveError, to_numpy

from ..study import DERIVATIVE
from .gathering import BuiltSample

STEPS = 1e-3, 3e-5, 1e-6  # relative to the parameter's size, in one try after another
AGREEMENT = 1e-4  # of two differences of second order, whose combination is of fourth


def as_numbers(values: list) -> np.ndarray:
    """The arguments as one array (samples, ...)."""
    try:
        array = np.array(
            [list(x.values()) if isinstance(x, Mapping) else to_numpy(x) for x in values]
        )
    except ValueError:  # ragged
        array = np.zeros(0, object)
    if array.dtype.kind not in "iufc":
        raise TypeError("derivatives need arguments that are numbers, or arrays of one shape")
    return array * 1.0


def like(value: object, numbers: np.ndarray) -> object:
    """Put numbers in the form of an argument: a dict, a sequence, an array or a number."""
    if isinstance(value, Mapping):
        return dict(zip(value, numbers.tolist(), strict=True))
    if isinstance(value, tuple | list):
        return type(value)(numbers.tolist())
    return numbers if numbers.ndim else numbers.item()


def parameter_scales(numbers: np.ndarray) -> np.ndarray:
    """The size of each parameter: its own if it keeps its sign,
    and else that of its whole range.
    """
    moduli = abs(numbers)
    real = numbers.real
    largest = np.where(moduli.any(axis=0), moduli.max(axis=0), moduli.max() or 1)
    return np.where((real > 0).all(axis=0) | (real < 0).all(axis=0), moduli, largest)


def _carried(constraints: Constraints, local: Array, with_data: bool) -> Array:
    """The nearest thing to these coefficients that meets the constraints of a nearby problem."""
    space = constraints.space
    reduction = constraints.explicit()
    if not with_data and not len(constraints.exact) and space.is_numbered:
        return local
    dofmap = space.dofmap(HOST)
    null_space = reduction.null_space
    conforming = null_space.basis @ to_numpy(local).ravel()[null_space.determining]
    if with_data and reduction.lift is not None:
        conforming = conforming + reduction.lift
    return space.backend.asarray(dofmap.gather(conforming[:, None]))


class Lagrangian(NamedTuple):
    """L = g(u) + f(z) - a(u, z) for each output g,
    with the solution and the adjoints held fixed.
    """

    solution: LocalVectors
    # Unlike the adjoints, their conjugates meet a Bloch condition.
    conjugate_adjoints: dict[str, LocalVectors]

    @staticmethod
    def of(built: BuiltSample, factors: Factorization, solution: LocalVectors) -> "Lagrangian":
        conj = built.system.backend.conj
        adjoints = {}
        for name, loads in built.outputs.loads.items():
            own = {i: conj(load) for i, load in local_loads(loads).items()}
            adjoints[name] = solve_loads(factors, own, built.system.structure, adjoint=True)[0]
        return Lagrangian(solution, adjoints)

    def at(self, built: BuiltSample) -> tuple[np.ndarray, np.ndarray]:
        """Evaluate L on a nearby problem for each output,
        with the size of the terms that it sums.
        """
        system = built.system
        backend = built.system.backend
        xp = built.system.backend.xp
        u = {i: _carried(system.structure[i], c, True) for i, c in self.solution.items()}
        pushes = [(1, local_loads(system.loads)), (-1, apply_parts(system.block_form.parts(), u))]
        totals = []
        for name, adjoint in self.conjugate_adjoints.items():
            z = {
                i: backend.conj(_carried(system.structure[i], c, False)) for i, c in adjoint.items()
            }
            terms = [sign * x * z[i] for sign, loads in pushes for i, x in loads.items()]
            terms += [x * u[i] for i, x in local_loads(built.outputs.loads[name]).items()]
            totals.append(
                [sum(to_numpy(xp.sum(f(x))) for x in terms) for f in (xp.positive, xp.abs)]
            )
        values, magnitudes = np.transpose(totals)
        return values, magnitudes.real


def derivatives(
    lagrangian: Lagrangian,
    build: Callable[[np.ndarray], BuiltSample],
    numbers: np.ndarray,
    scale: np.ndarray,
) -> dict[str, np.ndarray]:
    """Differentiate each output along each number of the argument, which `build` takes changed.

    The result has the outputs' stored names, and a first axis of one.
    """

    def along(index: tuple[int, ...], step: float) -> tuple[np.ndarray, np.ndarray]:
        changed = np.array(numbers)
        changed[index] += step
        return lagrangian.at(build(changed))

    indices = np.ndindex(numbers.shape) if lagrangian.conjugate_adjoints else ()
    rows = [_slopes(partial(along, index), float(scale[index])) for index in indices]
    names = enumerate(lagrangian.conjugate_adjoints)
    return {DERIVATIVE + name: np.array(rows)[:, i].reshape(1, *numbers.shape) for i, name in names}


def _slopes(function: Callable[[float], tuple[np.ndarray, np.ndarray]], size: float) -> np.ndarray:
    """Differentiate by Richardson-extrapolated central differences,
    shortening the step as needed.
    """
    cause = "the problem does not change smoothly there"
    for step in np.multiply(STEPS, size).tolist():
        try:
            values, magnitudes = zip(*(function(t * step) for t in (-1, -0.5, 0.5, 1)), strict=True)
        except ValueError as error:  # a step too far
            cause = f"a little beside its argument, {error}"
            continue
        wide = (values[3] - values[0]) / (2 * step)
        narrow = (values[2] - values[1]) / step
        if (abs(wide - narrow) <= AGREEMENT * abs(narrow) + 1e-13 * magnitudes[0] / step).all():
            return (4 * narrow - wide) / 3
    raise SolveError(f"it has no derivative: {cause}")
