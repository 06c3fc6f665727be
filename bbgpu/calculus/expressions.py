"""Arithmetic on fields. Nothing is computed until values are asked for, triangle by triangle."""

import inspect
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from numbers import Number
from typing import Any, Literal, Self, TypeAlias, cast

import numpy as np

from bbgpu.core.batch import Batch, Formula, SampleIndex, chosen_samples
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Selection
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, times
from bbgpu.mesh.mesh import MeshBatch
from bbgpu_backends import Array, Backend, get_backend, to_numpy, warn

from . import graph, rules
from .batched.leaves import BatchValues, SampleMean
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
    shared_values,
)
from .evaluation import OnMesh
from .integration import Domain
from .pieces import by_region
from .rules import Index, Rule

HIGHEST_DEGREE = 40  # beyond this, a higher order of quadrature gains nothing
Kind: TypeAlias = Literal["sum", "difference", "product", "quotient", "square", "linear"] | None
"""How an expression distributes over sums of its operands, if it does."""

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
        return Expression(partial(rules.by_entry, operator.add), (self, other), max, "sum")

    def __radd__(self, other: Coefficient) -> "Arithmetic":
        return self if as_number(other) == 0 else self + other  # as the start of sum()

    def __neg__(self) -> "Arithmetic":
        return self * -1

    def __pos__(self) -> Self:
        return self

    def __sub__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, operator.sub), (self, other), max, "difference")

    def __rsub__(self, other: Coefficient) -> "Arithmetic":
        return -self + other

    def __mul__(self, other: Coefficient) -> "Arithmetic":
        return Expression(partial(rules.by_entry, times), (self, other), sum, "product")

    def __rmul__(self, other: Coefficient) -> "Arithmetic":
        return self * other

    def __truediv__(self, other: Coefficient) -> "Arithmetic":
        return Expression(
            partial(rules.by_entry, operator.truediv), (self, other), _of_quotient, "quotient"
        )

    def __rtruediv__(self, other: Coefficient) -> "Arithmetic":
        return Expression(
            partial(rules.by_entry, operator.truediv), (other, self), _of_quotient, "quotient"
        )

    def __pow__(self, other: Coefficient) -> "Arithmetic":
        power = as_number(other)
        if isinstance(power, int | float) and power >= 0 and power % 1 == 0:
            rule = partial(rules.by_entry, operator.pow)
            degree = partial(_of_power, int(power))
            return Expression(rule, (self, other), degree, "square" if power == 2 else None)
        return _of_ufunc(np.power, self, other)

    def __rpow__(self, other: Coefficient) -> "Arithmetic":
        return _of_ufunc(np.power, other, self)

    def __matmul__(self, other: Coefficient) -> "Arithmetic":
        return Expression(rules.contracted, (self, other), sum, "product")

    def __rmatmul__(self, other: Coefficient) -> "Arithmetic":
        return Expression(rules.contracted, (other, self), sum, "product")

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
        return Expression(partial(rules.picked, index), (self,), max, "linear")

    def __iter__(self) -> Iterator["Arithmetic"]:
        if not self.shape:
            raise TypeError("a scalar has no components")
        return (self[i] for i in range(self.shape[0]))

    @property
    def samples(self) -> "Samples":
        """Of a batch: `[i]` is one sample, and there are `mean()` and `var()`."""
        return Samples(self)

    def error(
        self, exact: Coefficient, *, region: Selection | None = None, order: int | None = None
    ) -> float:
        """The L2 norm of the difference from any coefficient; of a batch, one for each sample."""
        if any(map(_is_batched, _entries(exact))):
            return (self - exact).error(0, region=region, order=order)
        return super().error(exact, region=region, order=order)

    def mean_of(self, samples: np.ndarray) -> "Arithmetic":
        return Expression(rules.same, [SampleMean(self, samples)], max, "linear")

    def finite_samples(self) -> np.ndarray:
        """Mark the samples that have not failed."""
        integrals = np.reshape(self.integral(), (len(self.samples), -1))
        return np.asarray(np.isfinite(integrals).all(axis=1))

    @property
    def T(self) -> "Arithmetic":
        return Expression(rules.transposed, (self,), max, "linear")

    def sum(self) -> "Arithmetic":
        """The sum of all components."""
        return Expression(rules.summed, (self,), max, "linear")

    def conj(self) -> "Arithmetic":
        return Expression(partial(rules.by_array, Backend.conj), (self,), max)

    @property
    def real(self) -> "Arithmetic":
        return Expression(partial(rules.by_array, Backend.real), (self,), max)

    @property
    def imag(self) -> "Arithmetic":
        return (self * -1j).real


class Samples(Sequence):
    """The samples of a batch of fields or expressions. A slice or an index array gives a batch."""

    def __init__(self, batch: Arithmetic) -> None:
        if not batch.batch:
            raise ValueError(f"{batch} is not a batch")
        self.batch = batch

    def __len__(self) -> int:
        return self.batch.batch or 0

    def __getitem__(self, index: SampleIndex) -> Arithmetic:  # type: ignore[override]
        return cast(Arithmetic, self.batch.picked(chosen_samples(index, len(self))))

    def _usable(self) -> np.ndarray:
        if self.batch.mesh.batch:
            raise ValueError("on a batch of meshes, take the mean of values at points instead")
        samples = np.flatnonzero(self.batch.finite_samples())
        if not len(samples):
            raise ValueError("no sample is finite")
        if len(samples) < len(self):
            warn(f"{len(self) - len(samples)} of {len(self)} samples failed, and are left out")
        return samples

    def mean(self) -> Arithmetic:
        """The mean, which for fields is a field. Samples that failed are left out."""
        return self.batch.mean_of(self._usable())

    def var(self, ddof: int = 0) -> Arithmetic:
        """The mean of |u - mean|², entry by entry, as in NumPy."""
        samples = self._usable()
        gap = self.batch - self.batch.mean_of(samples)
        return (gap * gap.conj()).real.mean_of(samples) * (len(samples) / (len(samples) - ddof))


class Expression(Arithmetic, Composite):
    """A coefficient that can be called, integrated, projected, plotted and exported."""

    kind: Kind = None
    truth: bool | None = None  # of `==` and `!=`, as lists and dicts need it: by identity

    def __init__(
        self,
        rule: Rule,
        operands: Sequence[Coefficient],
        degree: Callable | None,
        kind: Kind = None,
    ) -> None:
        """`degree` gives that of the result from the operands', if polynomials stay polynomials."""
        own = list(_on_meshes(operands))
        self.rule = rule
        self.kind = kind
        self.degree_rule = degree
        self.mesh = _finest([x.mesh for x in own])
        self.is_portable = all(x.is_portable for x in own)
        self.backend = next((x.backend for x in own if not x.is_portable), own[0].backend)
        self.rounding = max(x.rounding for x in own)
        is_tensor = rule is rules.contracted
        self.parts = [_parsed(x, self.mesh, self.backend, is_tensor) for x in operands]
        self._describe()

    def _describe(self) -> None:
        """Work out the batch, the degree and the shape from those of the parts."""
        degree = self.degree_rule
        self.batch = batch_length(part.batch for part in self.parts)
        batch_length([self.batch, self.mesh.batch])
        self.depth = 1 + max(part.depth for part in self.parts)
        degrees = [part.degree for part in self.parts]
        exact = degree(degrees) if degree else None
        if degree is None and not any(degrees):  # any function of constants is a constant
            exact = 0
        self.is_polynomial = exact is not None and all(part.is_polynomial for part in self.parts)
        rough = max(FUNCTION_DEGREE, *degrees) + 2 if exact is None else exact
        self.degree = min(rough, max(HIGHEST_DEGREE, *degrees))
        stand_ins = (np.ones(self._shape_of(part), object) for part in self.parts)
        self.shape = self.rule(None, *stand_ins).shape

    def _shape_of(self, part: Evaluable) -> tuple[int, ...]:
        shape = part.known_shape()
        if shape is not None:
            return shape
        (patch,) = Domain.of(getattr(self.mesh, "first", self.mesh)).patches(self.backend, 1, ((),))
        shape = part.values(patch.sample()).shape
        if isinstance(part, Function):  # so that two points are never taken for two components
            part.shapes = (shape,)
        return shape

    def rebuilt(self, parts: list[Evaluable], **changes: object) -> "Expression":
        """The same rule on other parts."""
        other = self.with_parts(parts, **changes)
        other._describe()
        return other

    def broadcasts(self) -> bool:
        return any(self._shape_of(part) != self.shape for part in self.parts)

    def product(self, a: Evaluable, b: Evaluable) -> "Expression":
        """a * b, on this expression's mesh."""
        rule = partial(rules.by_entry, times)
        return self.rebuilt([a, b], rule=rule, kind="product", degree_rule=sum)

    def picked(self, samples: int | np.ndarray) -> "Expression":
        if not isinstance(self.mesh, MeshBatch):
            return self._mapped(lambda leaf: leaf.picked(samples)) if self.batch else self
        mesh = self.mesh[samples]
        return self._mapped(lambda leaf: leaf.picked(samples).moved_to(mesh), mesh=mesh)

    def features(self, n_entries: int) -> list[np.ndarray]:
        return [x for leaf in graph.leaves(self) for x in leaf.features(n_entries)]

    def __repr__(self) -> str:
        kind = f"batch of {self.batch} expressions" if self.batch else "expression"
        return f"<{kind} of shape {self.shape} on {self.mesh.n_triangles} triangles>"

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
            return graph.folded(
                self, lambda x: shared_values(x, at), lambda x, got: x.combined(at, got)
            )

    def values(self, at: Points) -> Tensor:
        tensor = self.unchecked(at)
        for entry in () if self.batch else tensor.entries:  # a sample fails alone, when solved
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
    if not (is_array(other) or isinstance(other, OnMesh | Batch | Number | Mapping | tuple | list)):
        return cast(Arithmetic, NotImplemented)
    rule = partial(rules.by_array, partial(rules.agree, is_equal))
    try:
        comparison = Expression(rule, (u, cast(Coefficient, other)), None)
    except (TypeError, ValueError) as error:
        return cast(Arithmetic, Incomparable(truth, str(error)))
    comparison.truth = truth
    return comparison


def _entries(value: object) -> Iterator[object]:
    if isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _entries(item)
    else:
        yield value


def _is_batched(value: object) -> bool:
    return isinstance(value, Batch) or (isinstance(value, Evaluable) and bool(value.batch))


def _on_meshes(value: object) -> Iterator[OnMesh]:
    return (x for x in _entries(value) if isinstance(x, OnMesh))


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
    value = with_expressions(_unambiguous(value, mesh, is_tensor), mesh, backend)
    if isinstance(value, Arithmetic) and value.mesh is mesh and value.backend is backend:
        return value
    if isinstance(value, Mapping):
        return by_region(value, shapes, mesh, backend)
    return parse(value, shapes, mesh, backend)


def with_expressions(
    value: Coefficient, mesh: Mesh, backend: Backend, kind: type[Batch] = Batch
) -> Coefficient:
    """Turn each batch of some kind into an expression, also within tuples and dicts."""
    if isinstance(value, Formula):
        operands = [with_expressions(cast(Coefficient, x), mesh, backend) for x in value.operands]
        return cast(Arithmetic, value.function(*operands))
    if isinstance(value, kind):
        n = mesh.dimension
        shapes = ((), (n,), (n, n), (2,), (3,), (3, 3))
        return Expression(rules.same, [BatchValues(value, shapes, mesh, backend)], max, "linear")
    if isinstance(value, Mapping):
        return {name: with_expressions(x, mesh, backend, kind) for name, x in value.items()}
    if isinstance(value, tuple) or (isinstance(value, list) and len(value) <= 3):
        return type(value)(with_expressions(x, mesh, backend, kind) for x in value)
    return value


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


def _of_power(power: int, degrees: list[int]) -> int:
    return power * degrees[0]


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
    return Expression(rules.contracted, (a, b), sum, "product")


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
