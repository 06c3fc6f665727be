"""A function in a space, or a derivative of one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeGuard, overload

from bbgpu.calculus.coefficients import Coefficient, Tensor, as_number
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.calculus.integration import Patch
from bbgpu.mesh.geometry import Points, Vector, dot
from bbgpu_backends import Array, Backend, get_backend, to_numpy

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


class Field(Arithmetic):
    """A function in a space. Call it to evaluate it.

    Sums within one space, and multiples, are fields. Any other arithmetic, and NumPy's ufuncs, give
    an expression, which serves as a coefficient.

    Parameters
    ----------
    space : Space
        Or a derivative of one.
    coefficients : array (n_triangles, k)
        The broken coefficients, also as one flat array.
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
        self, space: SpaceData | Operand, coefficients: Array, report: Report | None = None
    ) -> None:
        self.operand = as_operand(space)
        self.operand.require_orientation()
        self.space = self.operand.space
        if self.space.mesh.batch:
            raise ValueError(f"a field lives on one mesh: index the {self.space.mesh}")
        self.mesh = self.space.mesh
        self.backend = self.space.backend
        self.report = report
        self.shape = self.operand.shape
        self.degree = self.operand.functions.degree
        backend = self.backend
        xp = self.backend.xp
        values = backend.asarray(coefficients)
        shape = (self.mesh.n_triangles, self.space.layout.size)
        if tuple(values.shape) not in (shape, (self.space.n_broken,)):
            raise ValueError(f"coefficients must have shape {shape}, not {tuple(values.shape)}")
        dtype = xp.complex128 if backend.is_complex(values) else xp.float64
        self.coefficients = xp.reshape(backend.cast(values, dtype), shape)

    def __repr__(self) -> str:
        kind = "complex " if self.backend.is_complex(self.coefficients) else ""
        solved = f", residual {self.report.residual:.1e}" if self.report else ""
        return f"<{kind}Field in {self.operand}{solved}>"

    def to(self, backend: str | Backend) -> "Field":
        """The same field on another backend."""
        if get_backend(backend) is self.backend:
            return Field(self.operand, self.coefficients, self.report)
        operand = replace(self.operand, space=self.space.on(get_backend(backend)))
        return Field(operand, to_numpy(self.coefficients), self.report)

    # Values

    def values(self, at: Points, operand: Operand | None = None) -> Tensor:
        """Evaluate the reference polynomials at the points, and push them forward."""
        operand = operand or self.operand
        backend = self.backend
        functions = operand.functions
        tables = self.space.cached(functions, lambda: backend.asarray(functions.table.mT.copy()))

        def compute() -> tuple[Tensor, Field, Operand]:
            local = at.select(self.coefficients)
            polynomials = (local @ tables[a, ...] for a in range(tables.shape[0]))
            reference = [at.polynomial(functions.degree, x) for x in polynomials]
            entries = [dot(row, reference) for row in operand.push_forward(at)]
            return Tensor(operand.shape, entries), self, operand  # held, so that their ids last

        return at.once((id(self), id(operand)), compute)[0]  # an expression may ask many times

    @property
    def has_scalar_trace(self) -> bool:  # type: ignore[override]
        return self.operand.has_vector_trace

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return 10 * self.space.straightened().shift

    def trace(self, patch: Patch, at: Points) -> Vector:
        return self.values(at, self.operand.on_edge(patch.edge, as_vector=False)).entries

    def cartesian(self) -> Array:
        """Bernstein coefficients (n_triangles, n, components) of the Cartesian components."""
        backend = self.backend
        n = math.prod(self.shape)
        blocks = self.operand.blocks(self.operand.cartesian(), backend)
        local = backend.matmul(blocks, self.coefficients[:, :, None])
        return backend.xp.reshape(local, (self.mesh.n_triangles, -1, n))

    # Arithmetic that stays within the space

    def _like(self, coefficients: Array) -> "Field":
        return Field(self.operand, coefficients)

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
            return self._like(self.coefficients + other.to(self.backend).coefficients)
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
        number = as_number(other)
        return super().__mul__(other) if number is None else self._like(self.coefficients * number)

    __rmul__ = __mul__

    def __truediv__(self, other: Coefficient) -> Arithmetic:
        number = as_number(other)
        return super().__truediv__(other) if number is None else self * (1 / number)

    def conj(self) -> "Field":
        return self._like(self.backend.conj(self.coefficients))

    @property
    def real(self) -> "Field":
        return self._like(self.backend.real(self.coefficients))

    @property
    def imag(self) -> "Field":
        return (self * -1j).real
