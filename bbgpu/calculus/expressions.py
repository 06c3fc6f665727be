"""Arithmetic on fields. Nothing is computed until values are asked for, triangle by triangle."""

import inspect
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any, Self, cast

import numpy as np

from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, times
from bbgpu_backends import Array, Backend, get_backend, to_numpy, warn

from . import graph, rules
from .coefficients import (
    FUNCTION_DEGREE,
    Coefficient,
    Composite,
    Evaluable,
    Function,
    Tensor,
    as_number,
    is_array,
    parse,
    require_finite,
)
from .evaluation import OnMesh
from .integration import Domain
from .pieces import by_region
from .rules import Index, Rule

HIGHEST_DEGREE = 40  # beyond this, a higher order of quadrature gains nothing
OPERATORS = {
    np.add: "add",
    np.subtract: "sub",
    np.multiply: "mul",
    np.divide: "truediv",
    np.power: "pow",
    np.matmul: "matmul",
}


class Arithmetic(OnMesh):
    """The operators of fields and expressions.

    Numbers, tuples, values for each triangle, functions and dicts by region may join in.

    As in NumPy, `*` goes entry by entry, `@` contracts, and `a[:, None] * b` is an outer product.
    """

    def __add__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, operator.add), (self, other), max)

    def __radd__(self, other: Coefficient) -> "Arithmetic":
        return self if as_number(other) == 0 else self + other  # as the start of sum()

    def __neg__(self) -> "Arithmetic":
        return self * -1

    def __pos__(self) -> Self:
        return self

    def __sub__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, operator.sub), (self, other), max)

    def __rsub__(self, other: Coefficient) -> "Arithmetic":
        return -self + other

    def __mul__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, times), (self, other), sum)

    def __rmul__(self, other: Coefficient) -> "Arithmetic":
        return self * other

    def __truediv__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, operator.truediv), (self, other), _of_quotient)

    def __rtruediv__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, operator.truediv), (other, self), _of_quotient)

    def __pow__(self, other: Coefficient) -> "Arithmetic":
        power = as_number(other)
        if isinstance(power, int | float) and power >= 0 and power % 1 == 0:
            rule = partial(rules.by_entry, operator.pow)
            return Expression(rule, (self, other), lambda degrees: int(power) * degrees[0])
        return _of_ufunc(np.power, self, other)

    def __rpow__(self, other: Coefficient) -> "Arithmetic":
        return _of_ufunc(np.power, other, self)

    def __matmul__(self, other: Coefficient) -> "Arithmetic":
        return Expression(rules.contracted, (self, other), sum)

    def __rmatmul__(self, other: Coefficient) -> "Arithmetic":
        return Expression(rules.contracted, (other, self), sum)

    def __abs__(self) -> "Arithmetic":
        return _of_ufunc(np.absolute, self)

    def __lt__(self, other: Coefficient) -> "Arithmetic":
        return _of_ufunc(np.less, self, other)

    def __le__(self, other: Coefficient) -> "Arithmetic":
        return _of_ufunc(np.less_equal, self, other)

    def __gt__(self, other: Coefficient) -> "Arithmetic":
        return _of_ufunc(np.greater, self, other)

    def __ge__(self, other: Coefficient) -> "Arithmetic":
        return _of_ufunc(np.greater_equal, self, other)

    def __eq__(self, other: object) -> "Arithmetic":  # type: ignore[override]
        return _compared(self, other, True)

    def __ne__(self, other: object) -> "Arithmetic":  # type: ignore[override]
        return _compared(self, other, False)

    __hash__ = object.__hash__

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Any, **options: object
    ) -> "Arithmetic":
        """Make an expression of a NumPy ufunc. Those that keep polynomials go to our operators."""
        if method != "__call__" or options or ufunc.nout != 1:
            return NotImplemented
        if ufunc in OPERATORS:
            side, other = ("", inputs[1]) if inputs[0] is self else ("r", inputs[0])
            return getattr(self, f"__{side}{OPERATORS[ufunc]}__")(other)
        if ufunc in (np.equal, np.not_equal):
            return _compared(self, inputs[inputs[0] is self], ufunc is np.equal)
        if ufunc is np.negative:
            return -self
        if ufunc is np.square:
            return self**2
        if ufunc is np.conjugate:
            return self.conj()
        return _of_ufunc(ufunc, *inputs)

    def __array_function__(
        self, function: Callable, types: object, args: tuple, options: dict[str, object]
    ) -> object:
        """Route NumPy's functions to ours. NumPy itself would take a field for one number."""
        if function in (np.ndim, np.shape, np.array_equal, np.iscomplexobj):
            return inspect.unwrap(function)(*args, **options)
        if function not in FUNCTIONS:
            known = ", ".join(f.__name__ for f in FUNCTIONS)
            raise TypeError(f"fields take NumPy's ufuncs and {known}, but not {function.__name__}")
        return FUNCTIONS[function](*args, **options)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> "Arithmetic":
        if not self.shape:
            raise TypeError("a scalar has no components")
        return Expression(partial(rules.picked, index), (self,), max)

    def __iter__(self) -> Iterator["Arithmetic"]:
        if not self.shape:
            raise TypeError("a scalar has no components")
        return (self[i] for i in range(self.shape[0]))

    @property
    def T(self) -> "Arithmetic":
        return Expression(rules.transposed, (self,), max)

    def sum(self) -> "Arithmetic":
        """The sum of all components."""
        return Expression(rules.summed, (self,), max)

    def conj(self) -> "Arithmetic":
        return Expression(partial(rules.by_array, Backend.conj), (self,), max)

    @property
    def real(self) -> "Arithmetic":
        return Expression(partial(rules.by_array, Backend.real), (self,), max)

    @property
    def imag(self) -> "Arithmetic":
        return (self * -1j).real


class Expression(Arithmetic, Composite):
    """A coefficient that can be called, integrated, projected, plotted and exported."""

    truth: bool | None = None  # of `==` and `!=`, as lists and dicts need it: by identity

    def __init__(
        self, rule: Rule, operands: Sequence[Coefficient], degree: Callable | None
    ) -> None:
        """`degree` gives that of the result from the operands', if polynomials stay polynomials."""
        own = list(_on_meshes(operands))
        self.rule = rule
        self.mesh = _finest([x.mesh for x in own])
        self.is_portable = all(x.is_portable for x in own)
        self.backend = next((x.backend for x in own if not x.is_portable), own[0].backend)
        self.rounding = max(x.rounding for x in own)
        is_tensor = rule is rules.contracted
        self.parts = [_parsed(x, self.mesh, self.backend, is_tensor) for x in operands]
        self.depth = 1 + max(part.depth for part in self.parts)
        degrees = [part.degree for part in self.parts]
        exact = degree(degrees) if degree else None
        if degree is None and not any(degrees):  # any function of constants is a constant
            exact = 0
        self.is_polynomial = exact is not None and all(part.is_polynomial for part in self.parts)
        rough = max(FUNCTION_DEGREE, *degrees) + 2 if exact is None else exact
        self.degree = min(rough, max(HIGHEST_DEGREE, *degrees))
        stand_ins = (np.ones(self._shape_of(part), object) for part in self.parts)
        self.shape = rule(None, *stand_ins).shape

    def _shape_of(self, part: Evaluable) -> tuple[int, ...]:
        shape = part.known_shape()
        if shape is not None:
            return shape
        (patch,) = Domain.of(self.mesh).patches(self.backend, 1, ((),))
        shape = part.values(patch.sample()).shape
        if isinstance(part, Function):  # so that two points are never taken for two components
            part.shapes = (shape,)
        return shape

    def __repr__(self) -> str:
        return f"<expression of shape {self.shape} on {self.mesh.n_triangles} triangles>"

    def __bool__(self) -> bool:
        if self.truth is not None:
            return self.truth
        raise TypeError("an expression has a value at each point: multiply by it, or integrate it")

    def __reduce__(self) -> tuple:
        return graph.unflattened, (graph.flattened(self),)

    def _mapped(self, change: Callable[[Evaluable], Evaluable], **changes: object) -> "Expression":
        """A copy in which each leaf is changed, and each inner node has other attributes."""
        copy = graph.folded(self, change, lambda x, parts: x.with_parts(parts, **changes))
        return cast(Expression, copy)

    def to(self, backend: str | Backend) -> "Expression":
        target = get_backend(backend)
        if target is self.backend:
            return self
        return self._mapped(lambda leaf: leaf.to(target), backend=target)

    def moved_to(self, mesh: Mesh) -> "Expression":
        return self._mapped(lambda leaf: leaf.moved_to(mesh), mesh=mesh)

    def combined(self, at: Points, values: list[Tensor]) -> Tensor:
        return Tensor(self.shape, list(self.rule(at, *map(rules.as_array, values)).ravel()))

    def unchecked(self, at: Points) -> Tensor:
        with np.errstate(all="ignore"):
            return graph.folded(self, lambda x: x.values(at), lambda x, got: x.combined(at, got))

    def values(self, at: Points) -> Tensor:
        tensor = self.unchecked(at)
        for entry in tensor.entries:
            require_finite(at.spread(entry), at, "an expression")
        return tensor


class Incomparable:
    """What `==` gives for things without common points. It has a truth value, and no other use."""

    def __init__(self, truth: bool, cause: str) -> None:
        self.truth = truth
        self.cause = cause

    def __bool__(self) -> bool:
        return self.truth

    def __repr__(self) -> str:
        return f"<a comparison of a field that has no value at points: {self.cause}>"

    def __array__(self, *_: object, **options: object) -> np.ndarray:
        raise TypeError(repr(self))


def _compared(u: Arithmetic, other: object, is_equal: bool) -> Arithmetic:
    """u == other, or u != other, at each point. It never raises, since lists compare anything."""
    truth = (u is other) == is_equal
    if callable(other) and not isinstance(other, OnMesh):  # which must not be called for this
        return cast(Arithmetic, Incomparable(truth, "subtract the function, and compare with 0"))
    if not (is_array(other) or isinstance(other, OnMesh | Number | Mapping | tuple | list)):
        return cast(Arithmetic, NotImplemented)
    rule = partial(rules.by_array, partial(rules.agree, is_equal))
    try:
        comparison = Expression(rule, (u, cast(Coefficient, other)), None)
    except (TypeError, ValueError) as error:
        return cast(Arithmetic, Incomparable(truth, str(error)))
    comparison.truth = truth
    return comparison


def _on_meshes(value: object) -> Iterator[OnMesh]:
    if isinstance(value, OnMesh):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _on_meshes(item)


def _finest(meshes: list[Mesh]) -> Mesh:
    finest = max(meshes, key=lambda mesh: mesh.n_triangles)
    if not all(mesh is finest or finest.descends_from(mesh) for mesh in meshes):
        raise ValueError(
            "these fields are on different meshes, and neither was refined from the other: "
            "interpolate one in the other's space"
        )
    return finest


def _parsed(value: Coefficient, mesh: Mesh, backend: Backend, is_tensor: bool) -> Evaluable:
    """Convert an operand. `is_tensor` says that it cannot be a scalar."""
    if isinstance(value, Arithmetic) and value.mesh is mesh and value.backend is backend:
        return value
    n = mesh.dimension
    shapes = ((), (n,), (n, n), (2,), (3,))
    value = _unambiguous(value, mesh, is_tensor)
    if isinstance(value, Mapping):
        return by_region(value, shapes, mesh, backend)
    return parse(value, shapes, mesh, backend)


def _unambiguous(value: Coefficient, mesh: Mesh, is_tensor: bool) -> Coefficient:
    """Write a constant tensor as tuples, on a mesh of as many triangles as it has columns."""
    n = mesh.dimension
    if mesh.n_triangles != n:
        return value
    if isinstance(value, Mapping):
        return {name: _unambiguous(x, mesh, is_tensor) for name, x in value.items()}
    if not (is_array(value) or isinstance(value, list | tuple)):
        return value
    rows = list(to_numpy(value)) if is_array(value) and value.ndim else value
    if not isinstance(rows, list | tuple) or len(rows) != n:
        return value
    if all(isinstance(row, list | tuple | np.ndarray) and np.ndim(row[0]) == 0 for row in rows):
        return tuple(map(tuple, cast(Sequence[Sequence], rows)))
    if isinstance(value, tuple) or any(as_number(row) is None for row in rows):
        return value
    if is_tensor:
        return tuple(rows)
    warn(
        f"on {n} triangles, {n} numbers are ambiguous. They are taken as one for each triangle: "
        f"for a vector, write a tuple"
    )
    return value


def _of_ufunc(ufunc: np.ufunc, *operands: Coefficient) -> Expression:
    return Expression(partial(rules.by_array, partial(rules.apply_ufunc, ufunc)), operands, None)


def _where(condition: Coefficient, a: Coefficient, b: Coefficient) -> Expression:
    def choose(backend: Backend, test: Array, *values: Array) -> Array:
        return backend.xp.where(test != 0, *backend.xp.broadcast_arrays(*values))

    return Expression(partial(rules.by_array, choose), (condition, a, b), None)


def _clip(u: Coefficient, low: Coefficient | None, high: Coefficient | None) -> Coefficient:
    u = u if low is None else _of_ufunc(np.maximum, u, low)
    return u if high is None else _of_ufunc(np.minimum, u, high)


def _of_quotient(degrees: list[int]) -> int | None:
    return None if degrees[1] else degrees[0]


def dot(a: Coefficient, b: Coefficient) -> Arithmetic:
    """The product over the last index of one and the first of the other, never conjugated.

    Parameters
    ----------
    a, b : coefficient
        Vectors or matrices, of which at least one is made of fields.

    Returns
    -------
    expression

    Raises
    ------
    ValueError
        If the shapes do not fit.

    Examples
    --------
    >>> slope = bb.grad(bb.H1(bb.unit_square(2), 1).interpolate(lambda x, y: 3 * x + 4 * y))
    >>> print(f"{np.sqrt(bb.dot(slope, slope)).integral():.1f}")
    5.0
    """
    if not any(True for _ in _on_meshes((a, b))):
        raise TypeError("dot needs a field on one side")
    return Expression(rules.contracted, (a, b), sum)


FUNCTIONS: dict[Callable, Callable] = {
    np.dot: dot,
    np.outer: lambda a, b: a[:, None] * b,
    np.sum: lambda u: u.sum(),
    np.trace: lambda u: (u * np.eye(len(list(u)))).sum(),
    np.transpose: lambda u: u.T,
    np.linalg.norm: lambda u: (u * u.conj()).real.sum() ** 0.5,
    np.real: lambda u: u.real,
    np.imag: lambda u: u.imag,
    np.angle: lambda u: np.arctan2(u.imag, u.real),
    np.where: _where,
    np.clip: _clip,
}
