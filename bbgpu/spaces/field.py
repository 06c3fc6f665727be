"""A function in a space, or a derivative of one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeGuard, overload

import numpy as np

from bbgpu.calculus.coefficients import Coefficient, Evaluable, Tensor, as_number
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.calculus.integration import Patch
from bbgpu.constraints.rows import rows_from
from bbgpu.constraints.storage import Coefficients, Multiples
from bbgpu.core.batch import Batch, on_host
from bbgpu.core.caching import derived
from bbgpu.core.checks import batch_length
from bbgpu.mesh.geometry import Points, Vector, dot
from bbgpu.mesh.mesh import Located, Mesh, MeshBatch
from bbgpu_backends import HOST, Array, Backend, Sparse, get_backend, to_numpy

from .data import SpaceData
from .operand import Operand, as_operand


class Step(NamedTuple):
    """One mesh of `adapt`, with its number of unknowns and its estimated error."""

    n_triangles: int
    unknowns: int
    error: float


@dataclass(frozen=True)
class Report:
    """How a solution was reached. All errors are relative, and computed from the result."""

    method: str
    solver: str
    device: str
    residual: float
    constraint_residual: float = 0.0
    iterations: int = 0
    fallbacks: tuple[str, ...] = ()
    size: int = 0  # of the matrix that was factorized
    condition: float | None = None
    backward_error: float = 0.0  # what it was accepted on: unlike `residual`, free of scaling
    # For a batch, this and the errors are arrays with an entry for each sample.
    ok: bool | np.ndarray = True

    def picked(self, samples: int | np.ndarray) -> "Report":
        """The report of one sample of a batch, or of several."""
        arrays = {name: x[samples] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **{name: x if x.ndim else x.item() for name, x in arrays.items()})


def _is_by_sample(value: object) -> TypeGuard[Batch]:
    """Whether it is a batch with one number for each sample."""
    return type(value) is Batch and len(value.shape) == 1


class Field(Arithmetic):
    """A function in a space. Call it to evaluate it.

    Sums within one space, and multiples, are fields. Any other arithmetic, and NumPy's ufuncs, give
    an expression, which serves as a coefficient.

    Parameters
    ----------
    space : Space
        Or a derivative of one.
    coefficients : array (n_triangles, k)
        The broken coefficients, also as one flat array. A `batch` of them gives a batch of fields.
    report : Report, optional
        How it was solved for.

    Raises
    ------
    ValueError
        If the coefficients have another shape.

    Examples
    --------
    >>> mesh = bb.unit_square(2)
    >>> u = bb.Field(bb.H1(mesh, 1), mesh.points[mesh.cells, 0])
    >>> print(f"{u(0.3, 0.9):.1f} {u.integral():.1f}")
    0.3 0.5
    """

    steps: tuple[Step, ...] = ()  # if it came from `adapt`

    def __init__(
        self,
        space: SpaceData | Operand,
        coefficients: Array | Batch | Coefficients,
        report: Report | None = None,
    ) -> None:
        self.operand = as_operand(space)
        self.operand.require_orientation()
        self.space = self.operand.space
        self.mesh = self.space.mesh
        self.backend = self.space.backend
        self.report = report
        self.shape = self.operand.shape
        self.degree = self.operand.functions.degree
        if isinstance(coefficients, Coefficients):
            self.data = coefficients
        else:
            self.coefficients = coefficients

    @staticmethod
    def of(
        space: SpaceData | Operand,
        data: Coefficients,
        batch: int | None,
        report: Report | None = None,
    ) -> "Field":
        """Wrap stored coefficients, as one field or as a batch of so many."""
        field = Field(space, data, report)
        field.batch = batch
        return field

    @property
    def coefficients(self) -> Array:
        """The broken coefficients (n_triangles, k), after any samples. They may be changed."""
        xp = self.backend.xp
        if isinstance(self.data, Multiples) or self.data.conforming() is not None:
            self.data = Coefficients(self.data.broken(self.space.dofmap()))
        by_sample = xp.permute_dims(self.data.array, (2, 1, 0))
        return by_sample if self.batch else by_sample[0, ...]

    @coefficients.setter
    def coefficients(self, given: Array | Batch) -> None:
        backend = self.backend
        xp = backend.xp
        self.batch = len(given) if isinstance(given, Batch) else None
        if self.mesh.batch and self.batch != self.mesh.batch:
            raise ValueError(f"a field on a {self.mesh} needs a batch of as many coefficients")
        values = backend.asarray(given.array if isinstance(given, Batch) else given)
        shape = (self.mesh.n_triangles, self.space.layout.size)
        own = tuple(values.shape[bool(self.batch) :])
        if own not in (shape, (self.space.n_broken,)):
            raise ValueError(f"coefficients must have shape {shape}, not {own}")
        values = backend.cast(values, xp.complex128 if backend.is_complex(values) else xp.float64)
        array = xp.permute_dims(xp.reshape(values, (-1, *shape)), (2, 1, 0))
        self.data = Coefficients(
            xp.reshape(xp.reshape(array, (-1,)), array.shape) if self.batch else array
        )

    def __setstate__(self, state: dict[str, Array]) -> None:
        vars(self).update(state)
        if "coefficients" in state:  # as earlier releases pickled it
            self.coefficients = vars(self).pop("coefficients")

    def __repr__(self) -> str:
        first = self.data.picked(np.zeros(1, int), self.backend).array
        kind = "complex " if self.backend.is_complex(first) else ""
        worst = self.report and np.fmax.reduce(np.ravel(self.report.residual))
        solved = f", residual {worst:.1e}" if self.report else ""
        name = f"batch of {self.batch} {kind}fields" if self.batch else f"{kind}Field"
        return f"<{name} in {self.operand}{solved}>"

    # Samples

    def picked(self, samples: int | np.ndarray) -> "Field":
        if not self.batch:
            return self
        operand = replace(self.operand, space=self.space.sample(samples))
        data = self.data.picked(np.atleast_1d(samples), self.backend)
        report = self.report and self.report.picked(samples)
        if isinstance(samples, int):
            return Field(operand, Coefficients(data.array), report)
        return Field.of(operand, data, len(samples), report)

    def moved_to(self, mesh: Mesh) -> "Field":
        is_own = mesh is self.mesh or (isinstance(mesh, MeshBatch) and mesh.is_stack_of(self.mesh))
        if self.mesh.batch and not is_own:
            raise ValueError("a field on a batch of meshes is a coefficient on that batch only")
        return self

    def features(self, n_entries: int) -> list[np.ndarray]:
        if isinstance(self.data, Multiples):
            return [weights[:, None] for weights, _ in self.data.terms]
        flat = self.backend.xp.reshape(self.data.array, (-1, self.data.samples))
        return [to_numpy(flat[:: 1 + flat.shape[0] // n_entries, :]).T] if self.batch else []

    def multiples(self) -> list[tuple[Batch, Evaluable]] | None:
        if not isinstance(self.data, Multiples):
            return None
        return [(Batch(weights), Field(self.operand, x)) for weights, x in self.data.terms]

    def finite_samples(self) -> np.ndarray:
        xp = self.backend.xp
        flat = xp.reshape(self.data.array, (-1, self.data.samples))
        return to_numpy(xp.all(xp.isfinite(flat), axis=0))

    def mean_of(self, samples: np.ndarray) -> "Field":
        array = self.data.picked(samples, self.backend).array
        mean = self.backend.xp.sum(array, axis=-1, keepdims=True) / len(samples)
        return Field(self.operand, Coefficients(mean))

    def to(self, backend: str | Backend) -> "Field":
        """The same field on another backend."""
        if get_backend(backend) is self.backend:
            return Field.of(self.operand, self.data, self.batch, self.report)
        operand = replace(self.operand, space=self.space.on(get_backend(backend)))
        data = self.data.mapped(lambda x: operand.space.backend.asarray(to_numpy(x)))
        return Field.of(operand, data, self.batch, self.report)

    # Values

    def values(self, at: Points, operand: Operand | None = None) -> Tensor:
        """Evaluate the reference polynomials at the points, and push them forward."""
        operand = operand or self.operand
        backend = self.backend
        data = self.data
        functions = operand.functions
        tables = derived(functions, backend, lambda: backend.asarray(functions.table.copy()))

        def compute() -> tuple[Tensor, Field, Operand]:
            local = at.once(id(data), lambda: (data, data.at(at, self.space.dofmap())))[1]
            reference = [
                at.expanded(functions.degree, tables[a, ...], local) for a in range(tables.shape[0])
            ]
            entries = [dot(row, reference) for row in operand.push_forward(at)]
            return Tensor(operand.shape, entries), self, operand  # held, so that their ids last

        return at.once((id(self), id(operand)), compute)[0]  # an expression may ask many times

    def values_at(self, mesh: Mesh, located: Located) -> Array:
        """On one mesh, a batch is evaluated by a sparse matrix, which is kept with the points."""
        if mesh.unstacked is None:
            return super().values_at(mesh, located)
        backend = self.backend
        xp = backend.xp
        operand = self.operand
        array = self.data.array

        def compute() -> Sparse:
            places = self.space.dofmap(HOST).by_function
            if array.ndim == 3:
                places = np.arange(places.size).reshape(places.shape)
            triangles = located.triangles.clip(min=0)
            columns = places.T[triangles][:, None, :]
            values = operand.values_at(triangles, located.barycentric)
            return backend.sparse(rows_from(values, columns, int(places.max()) + 1))

        matrix = located.cached((operand.functions, operand.mapping, array.ndim, backend), compute)
        values = backend.apply(matrix, xp.reshape(array, (-1, self.data.samples)))
        values = xp.reshape(values, (-1, math.prod(self.shape), self.data.samples)).mT
        return xp.reshape(values, (-1, values.shape[2]))

    @property
    def has_scalar_trace(self) -> bool:  # type: ignore[override]
        return self.operand.has_vector_trace

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return 10 * self.space.first.straightened().shift if self.space.row_orders() else 0.0

    def trace(self, patch: Patch, at: Points) -> Vector:
        return self.values(at, self.operand.on_edge(patch.edge, as_vector=False)).entries

    def cartesian(self) -> Array:
        """Bernstein coefficients (n_triangles, n, components) of the Cartesian components."""
        backend = self.backend
        n = math.prod(self.shape)
        xp = backend.xp
        blocks = self.operand.blocks(self.operand.cartesian(), backend)
        local = backend.matmul(blocks, self.local())
        by_sample = xp.reshape(
            xp.permute_dims(local, (2, 0, 1)), (local.shape[2], local.shape[0], -1, n)
        )
        return by_sample if self.batch else by_sample[0, ...]

    def local(self) -> Array:
        """The broken coefficients as (n_triangles, k, samples), which must not be changed."""
        return self.backend.xp.permute_dims(self.data.broken(self.space.dofmap()), (1, 0, 2))

    # Arithmetic that stays within the space

    def _like(self, data: Coefficients, batch: int | None = None) -> "Field":
        return Field.of(self.operand, data, batch_length([self.batch, batch]))

    def _is_like(self, other: object) -> TypeGuard["Field"]:
        if not (isinstance(other, Field) and other.mesh is self.mesh):
            return False
        return self.operand.has_basis_of(other.operand)

    @overload
    def __add__(self, other: "Field") -> "Field": ...
    @overload
    def __add__(self, other: Coefficient) -> Arithmetic: ...
    def __add__(self, other: Coefficient) -> Arithmetic:
        if self._is_like(other):
            batch = batch_length([self.batch, other.batch])
            return self._like(
                self.data.plus(other.to(self.backend).data, self.space.dofmap()), batch
            )
        return super().__add__(other)

    @overload
    def __sub__(self, other: "Field") -> "Field": ...
    @overload
    def __sub__(self, other: Coefficient) -> Arithmetic: ...
    def __sub__(self, other: Coefficient) -> Arithmetic:
        return self + -other if self._is_like(other) else super().__sub__(other)

    def __neg__(self) -> "Field":
        return self * -1

    @overload
    def __mul__(self, other: complex) -> "Field": ...
    @overload
    def __mul__(self, other: Coefficient) -> Arithmetic: ...
    def __mul__(self, other: Coefficient) -> Arithmetic:
        if _is_by_sample(other):
            batch = batch_length([self.batch, len(other)])
            return self._like(self.data.scaled(on_host(other) * 1.0, self.backend), batch)
        number = as_number(other)
        if number is None:
            return super().__mul__(other)
        return self._like(self.data.scaled(number, self.backend))

    __rmul__ = __mul__

    def __truediv__(self, other: Coefficient) -> Arithmetic:
        if _is_by_sample(other):
            return self * (1 / other)
        number = as_number(other)
        return super().__truediv__(other) if number is None else self * (1 / number)

    def conj(self) -> "Field":
        return self._like(self.data.mapped(self.backend.conj))

    @property
    def real(self) -> "Field":
        return self._like(self.data.mapped(self.backend.real))

    @property
    def imag(self) -> "Field":
        return (self * -1j).real
