"""A function in a space, or a derivative of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, dot
from bbgpu_backends import HOST, Array, Backend, get_backend, to_numpy

from . import piola
from .coefficients import Evaluable, Tensor, as_number, conformed
from .integration import Patch, patches
from .operand import Operand, spread

if TYPE_CHECKING:
    from .space import Space


@dataclass(frozen=True)
class Report:
    """How a solution was reached. Both residuals are relative, and computed from the result."""

    method: str
    solver: str
    device: str
    residual: float
    constraint_residual: float = 0.0
    iterations: int = 0
    fallbacks: tuple[str, ...] = ()
    size: int = 0  # of the matrix that was factorized
    condition: float | None = None


class Field(Evaluable):
    """`coefficients` has one row for each triangle. Call the field to evaluate it."""

    __array_ufunc__ = None
    backend: Backend

    def __init__(
        self, space: "Space | Operand", coefficients: Array, report: Report | None = None
    ) -> None:
        self.operand = space if isinstance(space, Operand) else space.operand
        self.operand.require_orientation()
        self.space = self.operand.space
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
        operand = replace(self.operand, space=self.space._on(get_backend(backend)))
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
        return xp.stack([spread(entry, at).mT for entry in self.values(at).entries], axis=-1)

    def __call__(self, *x: Any, outside: float | None = None, tolerance: float = 1e-9) -> Array:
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
            at = Points(self.mesh._geometry, backend, triangles[chunk], places[:, None, chunk])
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
        (patch,) = patches(self.mesh, self.backend, 0)
        values = patch.evaluate(self._components_last, barycentric, 16 * barycentric.shape[1])
        return xp.reshape(xp.permute_dims(values, (2, 0, 1)), (*self.shape, *values.shape[:2]))

    def cartesian(self) -> Array:
        """Bernstein coefficients (n_triangles, n, components) of the Cartesian components."""
        from .families import L2

        backend, n = self.backend, int(np.prod(self.shape))
        into = L2(self.mesh, self.degree, components=n, backend=backend)
        local = backend.matmul(self.operand._blocks(into, backend), self.coefficients[:, :, None])
        return backend.xp.reshape(local, (self.mesh.n_triangles, -1, n))

    # Integrals

    def _integrate(
        self, integrand: Callable[[Patch, Points], list[Array]], cover: list[Patch], order: int
    ) -> Array:
        backend, xp = self.backend, self.backend.xp

        def total(patch: Patch) -> Array:
            points, weights = patch.rule(order + self.mesh._extra_order)
            weights = backend.asarray(weights[:, None])

            def on_triangles(at: Points) -> Array:
                scale = weights * patch.measure(at)
                return xp.stack([xp.sum(x * scale, axis=0) for x in integrand(patch, at)], axis=1)

            return to_numpy(
                xp.sum(patch.evaluate(on_triangles, points, 16 * len(points.T)), axis=0)
            )

        return sum(map(total, cover), np.zeros(1))

    def integral(self, *, region: Any = None, boundary: Any = None) -> Any:
        """∫ u. On a boundary, H(curl) gives the circulation and H(div) the outward flux."""
        edges = None if boundary is None else self.mesh.select_edges(boundary)
        scalar_trace = edges is not None and self.operand.has_vector_trace
        if scalar_trace:
            require_one_side(self.mesh, edges, region)

        def integrand(patch: Patch, at: Points) -> list[Array]:
            return self.values(at, self.operand.on_edge(patch.edge, as_vector=False)).entries

        total = self._integrate(
            integrand, patches(self.mesh, self.backend, 0, region, edges), self.degree
        )
        shape = () if scalar_trace else self.shape
        return np.broadcast_to(total, int(np.prod(shape))).reshape(shape).copy()[()]

    def error(self, exact: Any, *, region: Any = None, order: int | None = None) -> float:
        """The L2 norm of the difference from any coefficient."""
        backend = self.backend

        def integrand(patch: Patch, at: Points) -> list[Array]:
            wanted = conformed(patch.coefficient.at(at), self.shape, "the exact solution").entries
            gaps = [a - b for a, b in zip(self.values(at).entries, wanted, strict=True)]
            return [backend.real(dot([backend.conj(gap) for gap in gaps], gaps))]

        cover = patches(self.mesh, backend, exact, region, scalar=self.shape == ())
        if order is None:
            varies = any(patch.coefficient.varies for patch in cover)
            order = max(14, 2 * self.degree + 8) if varies else 2 * self.degree
        return float(np.sqrt(self._integrate(integrand, cover, order)[0]))

    def norm(self, *, region: Any = None) -> float:
        return self.error(0, region=region)

    # Arithmetic

    def _like(self, coefficients: Array) -> "Field":
        return Field(self.operand, coefficients)

    def __add__(self, other: "Field") -> "Field":
        if not isinstance(other, Field):
            return NotImplemented
        if (
            self.mesh is not other.mesh
            or self.operand.mapping != other.operand.mapping
            or (self.operand.functions is not other.operand.functions)
        ):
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


def require_one_side(mesh: Mesh, edges: Array, region: Any) -> None:
    if region is None and (edges < mesh._topology.n_interior_edges).any():
        raise ValueError(
            "a tangential or normal component has no sign on an interior line: give a vector, "
            "or for an integral the region= from which the line is seen"
        )


class _Normal(Evaluable):
    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.degree = mesh, int(mesh.curved)

    def values(self, at: Points) -> Tensor:
        return Tensor((3,), piola.unit_normal(self.mesh, at))

    def __call__(self, x: Any, y: Any, z: Any) -> Array:
        points = np.stack(np.broadcast_arrays(*map(to_numpy, (x, y, z))), axis=-1)
        found, barycentric = self.mesh.locate(points.reshape(-1, 3))
        if (found < 0).any():
            raise ValueError(f"{points.reshape(-1, 3)[found.argmin()].tolist()} is off the surface")
        at = Points(self.mesh._geometry, HOST, found, barycentric[:, None])
        return np.reshape(self.values(at).entries, (3, *points.shape[:-1]))


def normal(mesh: Mesh) -> Callable:
    """The unit normal of a surface, outward if it is closed: a coefficient, and a function."""
    if mesh.dimension != 3:
        raise ValueError("normal needs a surface, and this mesh is planar")
    mesh._require_orientation("normal")
    return _Normal(mesh)
