"""A function in a space, or a derivative of one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus import piola
from bbgpu.calculus.coefficients import Coefficient, Evaluable, Tensor, as_number, conformed
from bbgpu.calculus.integration import Domain, Patch, require_one_value, sample_edges
from bbgpu.core.types import Numbers, Selection
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, Vector, dot
from bbgpu_backends import HOST, Array, Backend, get_backend, to_numpy

from .element import Element, require_one_mesh
from .operand import Operand, as_operand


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


class Field(Evaluable):
    """A function in a space. Call it to evaluate it. Fields add, subtract and scale.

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

    __array_ufunc__ = None
    backend: Backend

    def __init__(
        self, space: Element | Operand, coefficients: Array, report: Report | None = None
    ) -> None:
        self.operand = as_operand(space)
        self.operand.require_orientation()
        self.space = self.operand.space
        if self.space.mesh.batch:
            raise ValueError(f"a field lives on one mesh: index the {self.space.mesh}")
        self.mesh, self.backend, self.report = self.space.mesh, self.space.backend, report
        self.shape, self.degree = self.operand.shape, self.operand.functions.degree
        backend, xp = self.backend, self.backend.xp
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
        operand, backend = operand or self.operand, self.backend
        functions, local = operand.functions, at.select(self.coefficients)
        tables = self.space.cached(functions, lambda: backend.asarray(functions.table.mT.copy()))
        reference = [
            at.polynomial(functions.degree, local @ tables[a, ...]) for a in range(tables.shape[0])
        ]
        return Tensor(operand.shape, [dot(row, reference) for row in operand.push_forward(at)])

    def _components_last(self, at: Points) -> Array:
        """(triangles, points, components)."""
        xp = self.backend.xp
        return xp.stack([at.spread(entry).mT for entry in self.values(at).entries], axis=-1)

    def __call__(self, *x: Numbers, outside: float | None = None, tolerance: float = 1e-9) -> Array:
        """Values at (x, y) or (x, y, z), with components first.

        A point off the mesh by more than `tolerance` triangle sizes is an error, or gets `outside`.
        """
        backend, xp = self.backend, self.backend.xp
        if len(x) != self.mesh.dimension:
            raise TypeError(f"points on this mesh have {self.mesh.dimension} coordinates")
        coordinates = np.broadcast_arrays(*map(to_numpy, x))
        points = np.stack([component.ravel() for component in coordinates], axis=1)
        found, barycentric = self.mesh.locate(points, tolerance)
        if (lost := found < 0).any() and outside is None:
            raise ValueError(
                f"{np.count_nonzero(lost)} points are outside the mesh, such as "
                f"{points[lost.argmax()].tolist()}; pass outside=np.nan or a larger tolerance"
            )
        triangles, places = backend.asarray(found.clip(min=0)), backend.asarray(barycentric)

        def evaluate(chunk: slice) -> Array:
            at = Points(self.mesh.geometry, backend, triangles[chunk], places[:, None, chunk])
            return self._components_last(at)[:, 0, :]

        values = backend.fill(evaluate, len(points), 32 * self.coefficients.shape[1] + 200)
        if lost.any():
            filler = backend.asarray(outside, values.dtype)
            values = xp.where(backend.asarray(lost)[:, None], filler, values)
        return xp.reshape(values.mT, (*self.shape, *coordinates[0].shape))[
            () if backend is HOST else ...
        ]

    def sample(self, barycentric: Array) -> Array:
        """Values (components..., n_triangles, q) at points (3, q), as in `mesh.positions`."""
        xp = self.backend.xp
        (patch,) = self._cover(Domain.of(self.mesh))
        values = patch.evaluate(self._components_last, barycentric, 16 * barycentric.shape[1])
        return xp.reshape(xp.permute_dims(values, (2, 0, 1)), (*self.shape, *values.shape[:2]))

    def cartesian(self) -> Array:
        """Bernstein coefficients (n_triangles, n, components) of the Cartesian components."""
        backend, n = self.backend, math.prod(self.shape)
        blocks = self.operand.blocks(self.operand.cartesian(), backend)
        local = backend.matmul(blocks, self.coefficients[:, :, None])
        return backend.xp.reshape(local, (self.mesh.n_triangles, -1, n))

    # Integrals

    def _integrate(
        self, integrand: Callable[[Patch, Points], Vector], cover: list[Patch], order: int
    ) -> Array:
        backend, xp = self.backend, self.backend.xp

        def total(patch: Patch) -> Array:
            points, on_host = patch.rule(order + self.mesh.extra_order)
            weights = backend.asarray(on_host[:, None])

            def on_triangles(at: Points) -> Array:
                scale = weights * patch.measure(at)
                return xp.stack([xp.sum(x * scale, axis=0) for x in integrand(patch, at)], axis=1)

            return to_numpy(
                xp.sum(patch.evaluate(on_triangles, points, 16 * len(points.T)), axis=0)
            )

        return sum(map(total, cover), np.zeros(1))

    def integral(
        self, *, region: Selection | None = None, boundary: Selection | None = None
    ) -> complex | np.ndarray:
        """∫ u. On a boundary, H(curl) gives the circulation and H(div) the outward flux.

        On an interior line across which u jumps, `region` says from which side it is seen.
        """
        domain = Domain.of(self.mesh, region, boundary)
        scalar_trace = boundary is not None and self.operand.has_vector_trace
        if scalar_trace:
            domain.require_one_side()
        if sides := domain.both_sides():
            t = bernstein.edge_rule(2 * self.degree)[0]
            first, second = (sample_edges(self._cover(side), t, self._trace) for side in sides)
            slack = 10 * self.space.straightened().shift
            require_one_value(
                first.values, second.values, first.magnitude + second.magnitude, slack
            )
        total = self._integrate(self._trace, self._cover(domain), self.degree)
        shape = () if scalar_trace else self.shape
        return np.broadcast_to(total, math.prod(shape)).reshape(shape).copy()[()]

    def _cover(self, domain: Domain) -> list[Patch]:
        return domain.patches(self.backend, self, (self.shape,))

    def _trace(self, patch: Patch, at: Points) -> Vector:
        return self.values(at, self.operand.on_edge(patch.edge, as_vector=False)).entries

    def error(
        self, exact: Coefficient, *, region: Selection | None = None, order: int | None = None
    ) -> float:
        """The L2 norm of the difference from any coefficient."""
        backend = self.backend

        def integrand(patch: Patch, at: Points) -> Vector:
            wanted = conformed(patch.coefficient.values(at), self.shape, "the exact solution")
            gaps = [a - b for a, b in zip(self.values(at).entries, wanted.entries, strict=True)]
            return [backend.real(dot([backend.conj(gap) for gap in gaps], gaps))]

        cover = Domain.of(self.mesh, region).patches(backend, exact, (self.shape,))
        if order is None:
            varies = any(patch.coefficient.degree for patch in cover)
            order = max(14, 2 * self.degree + 8) if varies else 2 * self.degree
        return float(np.sqrt(self._integrate(integrand, cover, order)[0]))

    def norm(self, *, region: Selection | None = None) -> float:
        return self.error(0, region=region)

    # Arithmetic

    def _like(self, coefficients: Array) -> "Field":
        return Field(self.operand, coefficients)

    def __add__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        require_one_mesh(self.space, other.space)
        if not self.operand.has_basis_of(other.operand):
            raise ValueError(f"cannot add fields in {self.operand} and {other.operand}")
        return self._like(self.coefficients + other.coefficients)

    def __sub__(self, other: "Field") -> "Field":
        return self + -other

    def __neg__(self) -> "Field":
        return self * -1

    def __mul__(self, factor: complex) -> "Field":
        number = as_number(factor)
        return NotImplemented if number is None else self._like(self.coefficients * number)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Field":
        return self * (1 / divisor)

    def conj(self) -> "Field":
        return self._like(self.backend.conj(self.coefficients))

    @property
    def real(self) -> "Field":
        return self._like(self.backend.real(self.coefficients))

    @property
    def imag(self) -> "Field":
        return (self * -1j).real


class _Normal(Evaluable):
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.degree = mesh, int(mesh.curved)

    def moved_to(self, mesh: Mesh) -> Evaluable:
        if mesh.topology is not self.mesh.topology:
            raise ValueError("the normal of a batch of meshes is a coefficient on that batch only")
        return _Normal(mesh)

    def values(self, at: Points) -> Tensor:
        return Tensor((3,), piola.unit_normal(self.mesh, at))

    def __call__(self, x: Numbers, y: Numbers, z: Numbers) -> Array:
        points = np.stack(np.broadcast_arrays(*map(to_numpy, (x, y, z))), axis=-1)
        found, barycentric = self.mesh.locate(points.reshape(-1, 3))
        if (found < 0).any():
            raise ValueError(f"{points.reshape(-1, 3)[found.argmin()].tolist()} is off the surface")
        at = Points(self.mesh.geometry, HOST, found, barycentric[:, None])
        return np.reshape(self.values(at).entries, (3, *points.shape[:-1]))


def normal(mesh: Mesh) -> Callable[[Numbers, Numbers, Numbers], Array]:
    """The unit normal of a surface, outward if it is closed.

    Parameters
    ----------
    mesh : Mesh

    Returns
    -------
    callable
        A coefficient, and a function of (x, y, z).

    Raises
    ------
    ValueError
        If the mesh is planar, or not orientable.

    Examples
    --------
    >>> print(f"{bb.normal(bb.sphere(2))(0.6, 0, 0.8)[2]:.1f}")
    0.8
    """
    if mesh.dimension != 3:
        raise ValueError("normal needs a surface, and this mesh is planar")
    mesh.require_orientation("normal")
    return _Normal(mesh)
