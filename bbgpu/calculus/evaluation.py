"""A function that lives on a mesh: its values at points, and its integrals."""

import math
from collections.abc import Callable

import numpy as np

from bbgpu import bernstein
from bbgpu.core.types import Numbers, Selection
from bbgpu.mesh.geometry import Points, Vector, dot
from bbgpu_backends import HOST, Array, Backend, to_numpy, warn

from .coefficients import Coefficient, Evaluable, Tensor, conformed
from .integration import Domain, Patch, require_one_value, sample_edges

EXTRA_ORDER = 8  # for the integral of what is no polynomial
# A limit is extrapolated from one, two and four times this share of the way to the centre. There
# is one if the change about halves with the distance.
NUDGE = 1e-7
CONVERGING = 0.55


class OnMesh(Evaluable):
    """The base of fields and expressions: evaluation at any point, integrals, norms and errors."""

    backend: Backend
    shape: tuple[int, ...]

    # Hooks for subclasses

    is_portable = False  # it holds no arrays, and so suits any backend
    has_scalar_trace = False  # on edges it is its tangential or normal component
    rounding = 0.0  # the relative jump across edges that the mesh's digits explain

    def known_shape(self) -> tuple[int, ...]:
        return self.shape

    def unchecked(self, at: Points) -> Tensor:
        """Values that need not be finite."""
        return self.values(at)

    def trace(self, patch: Patch, at: Points) -> Vector:
        return self.values(at).entries

    # Values

    def _components_last(self, at: Points) -> Array:
        """The values at points, as (triangles, points, components)."""
        entries = self.unchecked(at).entries
        return self.backend.joined([at.spread(x).mT[:, :, None] for x in entries], axis=2)

    def _with_limits(self, at: Points) -> Array:
        """The same, with the limit from within the triangle in place of 0 / 0, if there is one."""
        xp = self.backend.xp
        values = self._components_last(at)
        if not self.depth or bool(xp.all(xp.isfinite(values))):
            return values
        near, middle, far = (self._components_last(at.inwards(t * NUDGE)) for t in (1, 2, 4))
        with np.errstate(all="ignore"):
            allowed = CONVERGING * xp.abs(far - middle) + NUDGE * xp.abs(near)
            has_limit = ~xp.isfinite(values) & (xp.abs(middle - near) <= allowed)
            return xp.where(has_limit, 2 * near - middle, values)

    def _warn_unless_finite(self, values: Array, is_exempt: np.ndarray | bool = False) -> None:
        """Warn of an expression's values (points, components) that are NaN or infinite."""
        xp = self.backend.xp
        if not self.depth or bool(xp.all(xp.isfinite(values))):
            return
        count = np.count_nonzero(~(to_numpy(xp.all(xp.isfinite(values), axis=1)) | is_exempt))
        if count:
            warn(f"an expression is not finite at {count} points, as where it divides by zero")

    def __call__(self, *x: Numbers, outside: float | None = None, tolerance: float = 1e-9) -> Array:
        """Values at (x, y) or (x, y, z), with components first.

        A point off the mesh by more than `tolerance` triangle sizes is an error, or gets `outside`.
        """
        backend = self.backend
        xp = self.backend.xp
        if len(x) != self.mesh.dimension:
            raise TypeError(f"points on this mesh have {self.mesh.dimension} coordinates")
        coordinates = np.broadcast_arrays(*map(to_numpy, x))
        points = np.stack([component.ravel() for component in coordinates], axis=1)
        found, barycentric = self.mesh.locate(points, tolerance)
        lost = found < 0
        if lost.any() and outside is None:
            raise ValueError(
                f"{np.count_nonzero(lost)} points are outside the mesh, such as "
                f"{points[lost.argmax()].tolist()}; pass outside=np.nan or a larger tolerance"
            )
        triangles = backend.asarray(found.clip(min=0))
        places = backend.asarray(barycentric)

        def evaluate(chunk: slice) -> Array:
            at = Points(self.mesh.geometry, backend, triangles[chunk], places[:, None, chunk])
            return self._with_limits(at)[:, 0, :]

        values = backend.fill(evaluate, len(points), 64 * (self.degree + 1) ** 2 + 200)
        self._warn_unless_finite(values, lost)
        if lost.any():
            filler = backend.asarray(outside, values.dtype)
            values = xp.where(backend.asarray(lost)[:, None], filler, values)
        result = xp.reshape(values.mT, (*self.shape, *coordinates[0].shape))
        return result[()] if backend is HOST else result  # on the host, one value is a scalar

    def sample(self, barycentric: Array) -> Array:
        """Values (components..., n_triangles, q) at points (3, q), as in `mesh.positions`."""
        xp = self.backend.xp
        (patch,) = self._patches(Domain.of(self.mesh))
        values = patch.evaluate(self._with_limits, barycentric, 16 * barycentric.shape[1])
        self._warn_unless_finite(xp.reshape(values, (-1, values.shape[2])))
        return xp.reshape(xp.permute_dims(values, (2, 0, 1)), (*self.shape, *values.shape[:2]))

    # Integrals

    def _cell_integrals(
        self, integrand: Callable[[Patch, Points], Vector], patch: Patch, order: int
    ) -> Array:
        """The integral over each of a patch's triangles or edges, as (triangles, components)."""
        backend = self.backend
        points, on_host = patch.rule(order + self.mesh.extra_order)
        weights = backend.asarray(on_host[:, None])

        def on_triangles(at: Points) -> Array:
            scale = weights * patch.measure(at)
            sums = [backend.xp.sum(x * scale, axis=0)[:, None] for x in integrand(patch, at)]
            return backend.joined(sums, axis=1)

        return patch.evaluate(on_triangles, points, 16 * len(points.T))

    def _integrate(
        self, integrand: Callable[[Patch, Points], Vector], patches: list[Patch], order: int
    ) -> Array:
        totals = (
            self.backend.xp.sum(self._cell_integrals(integrand, x, order), axis=0) for x in patches
        )
        return np.sum([to_numpy(total) for total in totals] or [[0.0]], axis=0)

    def _patches(self, domain: Domain) -> list[Patch]:
        return domain.patches(self.backend, self, (self.shape,))

    @property
    def _order(self) -> int:
        return self.degree + EXTRA_ORDER * (not self.is_polynomial)

    def integral(
        self,
        *,
        region: Selection | None = None,
        boundary: Selection | None = None,
        order: int | None = None,
    ) -> complex | np.ndarray:
        """∫ u. On a boundary, H(curl) gives the circulation and H(div) the outward flux.

        On an interior line across which u jumps, `region` says from which side it is seen.
        """
        domain = Domain.of(self.mesh, region, boundary)
        is_scalar = boundary is not None and self.has_scalar_trace
        if is_scalar:
            domain.require_one_side()
        sides = domain.both_sides()
        if sides:
            t = bernstein.edge_rule(2 * self.degree)[0]
            first, second = (sample_edges(self._patches(side), t, self.trace) for side in sides)
            size = first.magnitude + second.magnitude
            require_one_value(first.values, second.values, size, self.rounding)
        total = self._integrate(
            self.trace, self._patches(domain), self._order if order is None else order
        )
        shape = () if is_scalar else self.shape
        return np.broadcast_to(total, math.prod(shape)).reshape(shape).copy()[()]

    def per_triangle(self) -> np.ndarray:
        """The integral over each triangle, with components first."""
        (patch,) = self._patches(Domain.of(self.mesh))
        return to_numpy(self._cell_integrals(self.trace, patch, self._order)).T.reshape(
            *self.shape, -1
        )

    def error(
        self, exact: Coefficient, *, region: Selection | None = None, order: int | None = None
    ) -> float:
        """The L2 norm of the difference from any coefficient."""
        backend = self.backend

        def integrand(patch: Patch, at: Points) -> Vector:
            expected = conformed(patch.coefficient.values(at), self.shape, "the exact solution")
            gaps = [a - b for a, b in zip(self.values(at).entries, expected.entries, strict=True)]
            gaps = [at.spread(gap) for gap in gaps]
            return [backend.real(dot([backend.conj(gap) for gap in gaps], gaps))]

        patches = Domain.of(self.mesh, region).patches(backend, exact, (self.shape,))
        if order is None:
            varies = any(patch.coefficient.degree for patch in patches)
            order = (
                max(14, 2 * self.degree + 8)
                if varies or not self.is_polynomial
                else 2 * self.degree
            )
        return float(np.sqrt(self._integrate(integrand, patches, order)[0]))

    def norm(self, *, region: Selection | None = None) -> float:
        return self.error(0, region=region)
