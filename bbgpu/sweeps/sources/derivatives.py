"""Derivatives of outputs with respect to a function's argument, by one more solve for each.

With the solution u and the adjoint z held fixed on the free dofs, L = g(u) + f(z) - a(u, z) has the
derivative of the output g(u). L takes no solve, and is differenced by building nearby problems.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu.solvers.base import solve_loads
from bbgpu.spaces import Constraints
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors, apply_parts
from bbgpu.systems.system import local_loads
from bbgpu_backends import HOST, Array, SolveError, to_numpy
from bbgpu_backends.errors import describe

from ..errors import result_or_error
from ..study import DERIVATIVE
from .differences import AdaptiveDifferences
from .gathering import BuiltSample

ROUNDING = 2e-16  # of L, relative to the sum of the moduli of its terms


class Arguments:
    """The arguments of a function as an array of numbers (samples, ...), and back.

    The first one that is made of numbers gives the shape, and the order of a dict's keys. One that
    is unlike it has a row of NaN.
    """

    def __init__(self, values: Sequence) -> None:
        self.values = values
        first = next((x for x in values if _as_numbers(x, x) is not None), None)
        example = _as_numbers(first, first)
        if example is None:
            raise TypeError("derivatives need arguments that are numbers, or arrays of one shape")
        self.keys = list(first) if isinstance(first, Mapping) else []
        rows = [_as_numbers(value, first) for value in values]
        self.numbers = np.array(
            [example * np.nan if x is None or x.shape != example.shape else x for x in rows]
        )
        moduli = np.ma.masked_equal(np.nan_to_num(abs(self.numbers), posinf=0), 0)
        self.typical = np.ma.filled(np.ma.median(moduli, axis=0), 1.0)  # of each number

    def of_sample(self, sample: int) -> np.ndarray:
        numbers = self.numbers[sample, ...]
        if not np.isfinite(numbers).all():
            raise SolveError("for a derivative, its argument must be finite numbers like the first")
        return numbers

    def like(self, sample: int, numbers: np.ndarray) -> object:
        """Put numbers in the form of an argument: a dict, a sequence, an array or a number."""
        value = self.values[sample]
        if isinstance(value, Mapping):
            by_key = dict(zip(self.keys, numbers.tolist(), strict=True))
            return {key: by_key[key] for key in value}
        if isinstance(value, tuple | list):
            return getattr(type(value), "_make", type(value))(numbers.tolist())
        return numbers if numbers.ndim else numbers.item()


def _as_numbers(value: object, first: object) -> np.ndarray | None:
    """An argument as an array, a dict in the order of the first's keys; or None if it is none."""
    if isinstance(value, Mapping) != isinstance(first, Mapping):
        return None
    if isinstance(value, Mapping) and isinstance(first, Mapping):
        if value.keys() != first.keys():
            return None
        value = [value[key] for key in first]
    try:
        array = to_numpy(value)
    except ValueError:  # ragged
        return None
    return np.asarray(array * 1.0) if array.dtype.kind in "iufc" else None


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
    built: BuiltSample,
    build: Callable[[object], BuiltSample],
    arguments: Arguments,
) -> dict[str, np.ndarray]:
    """Differentiate each output of a sample along each number of its argument.

    The result has the outputs' stored names, and a first axis of one.
    """
    if not lagrangian.conjugate_adjoints:
        return {}
    numbers = arguments.of_sample(built.sample)
    centre, magnitudes = lagrangian.at(built)

    def along(index: tuple[int, ...], offset: float) -> np.ndarray:
        changed = np.array(numbers)
        changed[index] += offset
        argument = arguments.like(built.sample, changed)
        with np.errstate(all="ignore"):  # the user never asked for this argument
            other = result_or_error(partial(build, argument))
        if isinstance(other, Exception):
            raise ValueError(describe(other))
        if not np.array_equal(other.system.mesh.cells, built.system.mesh.cells):
            raise ValueError("the mesh has other triangles")
        return lagrangian.at(other)[0]

    rows = []
    for index in np.ndindex(numbers.shape):
        number = complex(numbers[index])
        typical = float(arguments.typical[index])
        size = abs(number) or typical
        differences = AdaptiveDifferences(
            partial(along, index), centre, ROUNDING * magnitudes, number.real
        )
        rows.append(differences.derivatives(size, max(size, typical)))
    names = enumerate(lagrangian.conjugate_adjoints)
    return {DERIVATIVE + name: np.array(rows)[:, i].reshape(1, *numbers.shape) for i, name in names}
