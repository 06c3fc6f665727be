"""A function that lives on a mesh: its values at points, and its integrals."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np
from array_api_compat import array_namespace

from bbgpu import bernstein
from bbgpu.core.batch import Chunk
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Numbers, Selection
from bbgpu.mesh.geometry import Points, Vector, dot
from bbgpu.mesh.mesh import Located, Mesh, MeshBatch
from bbgpu_backends import HOST, Array, Backend, Sparse, to_numpy, warn

from .coefficients import Coefficient, Evaluable, Tensor, conformed
from .integration import Domain, Patch, require_one_value, sample_edges

EXTRA_ORDER = 8  # for the integral of what is no polynomial
STACKED_TRIANGLES = 1 << 21  # times samples, that are evaluated at once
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
        if not self.depth or self.batch or bool(xp.all(xp.isfinite(values))):
            return
        count = np.count_nonzero(~(to_numpy(xp.all(xp.isfinite(values), axis=1)) | is_exempt))
        if count:
            warn(f"an expression is not finite at {count} points, as where it divides by zero")

    def _stacks(self) -> Iterator[tuple[Self, Mesh, Chunk]]:
        """Yield groups of samples, each with its stacked mesh; or itself, if it is no batch."""
        n = batch_length([self.batch, self.mesh.batch])
        if n is None:
            yield self, self.mesh, Chunk(np.zeros(1, int))
            return
        step = max(8, STACKED_TRIANGLES // self.mesh.n_triangles)
        for start in range(0, n, step):
            chunk = Chunk(np.arange(start, min(start + step, n)), self.backend)
            own = self if n <= step else cast(Self, self.picked(chunk.samples))
            yield own, self.mesh.stack(chunk)[0], chunk

    def _by_sample(self, groups: Sequence[Array]) -> Array:
        """Join the results of `_stacks`, and drop their first axis unless it is a batch."""
        joined = groups[0] if len(groups) == 1 else array_namespace(*groups).concat(groups)
        return joined if self.batch or self.mesh.batch else joined[0, ...]

    def values_at(self, mesh: Mesh, located: Located) -> Array:
        """The values (points × samples, components) at located points of a stacked mesh."""
        backend = self.backend
        rows = located.triangles.clip(min=0)
        barycentric = located.barycentric
        if mesh.unstacked is not None:
            samples = mesh.geometry.samples
            rows = (rows[:, None] * samples + np.arange(samples)).ravel()
            barycentric = barycentric.repeat(samples, axis=1)
        elif mesh.batch:
            rows = np.where(
                located.triangles < 0, np.arange(len(rows)) % mesh.geometry.samples, rows
            )
        triangles = backend.asarray(rows)
        places = backend.asarray(barycentric)

        def evaluate(chunk: slice) -> Array:
            at = Points(mesh.geometry, backend, triangles[chunk], places[:, None, chunk])
            return self._with_limits(at)[:, 0, :]

        return backend.fill(evaluate, len(rows), 64 * (self.degree + 1) ** 2 + 200)

    def __call__(self, *x: Numbers, outside: float | None = None, tolerance: float = 1e-9) -> Array:
        """Values at (x, y) or (x, y, z): with any samples first, and then the components.

        A point off the mesh by more than `tolerance` triangle sizes is an error, or gets `outside`.
        """
        backend = self.backend
        xp = self.backend.xp
        if len(x) != self.mesh.dimension:
            raise TypeError(f"points on this mesh have {self.mesh.dimension} coordinates")
        coordinates = np.broadcast_arrays(*map(to_numpy, x))
        points = np.stack([component.ravel() for component in coordinates], axis=1)
        groups = []
        for own, mesh, chunk in self._stacks():
            if isinstance(mesh, MeshBatch):
                located = mesh.locate_in_stack(points, tolerance)
            else:
                located = self.mesh.located(points, tolerance)
            lost = (located.triangles < 0).reshape(
                len(points), len(chunk) if self.mesh.batch else 1, 1
            )
            if outside is None and lost.any():
                is_lost = lost.any(axis=(1, 2))
                raise ValueError(
                    f"{np.count_nonzero(is_lost)} points are outside the mesh, such as "
                    f"{points[is_lost.argmax()].tolist()}; pass outside=np.nan or a larger "
                    f"tolerance"
                )
            values = own.values_at(mesh, located)
            own._warn_unless_finite(values, lost.ravel())
            values = xp.reshape(values, (len(points), len(chunk), values.shape[1]))
            if lost.any():
                values = xp.where(
                    backend.asarray(lost), backend.asarray(outside, values.dtype), values
                )
            shape = (len(chunk), *self.shape, *coordinates[0].shape)
            groups.append(xp.reshape(xp.permute_dims(values, (1, 2, 0)), shape))
        result = self._by_sample(groups)
        return result[()] if backend is HOST else result  # on the host, one value is a scalar

    def sample(self, barycentric: Array) -> Array:
        """Values (components..., n_triangles, q) at points (3, q), as in `mesh.positions`."""
        xp = self.backend.xp
        n = self.mesh.n_triangles
        q = barycentric.shape[1]
        groups = []
        for own, mesh, chunk in self._stacks():
            (patch,) = own._patches(Domain.of(mesh))
            values = patch.evaluate(own._with_limits, barycentric, 16 * q)
            own._warn_unless_finite(xp.reshape(values, (-1, values.shape[2])))
            values = xp.permute_dims(xp.reshape(values, (n, len(chunk), q, -1)), (1, 3, 0, 2))
            groups.append(xp.reshape(values, (len(chunk), *self.shape, n, q)))
        return self._by_sample(groups)

    def at_vertices(self) -> Array:
        """Values (components..., n_vertices) at `mesh.points`. Where they jump, their mean."""
        backend = self.backend
        xp = backend.xp
        mesh = self.mesh

        def compute() -> Sparse:
            sums = HOST.selection(mesh.cells.ravel(), mesh.n_vertices).T
            return backend.sparse(sums / sums.sum(axis=1)[:, None])

        corners = self.sample(np.eye(3))
        columns = xp.reshape(corners, (-1, 3 * mesh.n_triangles)).mT
        means = backend.apply(mesh.topology.cached(("vertex means", backend), compute), columns)
        return xp.reshape(means.mT, (*corners.shape[:-2], mesh.n_vertices))

    # Integrals

    def _cell_integrals(
        self, integrand: Callable[[Patch, Points], Vector], patch: Patch, order: int
    ) -> Array:
        """Integrate over each triangle or edge of a patch: (triangles, samples, components)."""
        backend = self.backend
        points, on_host = patch.rule(order + self.mesh.extra_order)
        weights = backend.asarray(on_host[:, None])

        def on_triangles(at: Points) -> Array:
            scale = weights * patch.measure(at)
            sums = [backend.xp.sum(x * scale, axis=0)[:, None] for x in integrand(patch, at)]
            return backend.joined(sums, axis=1)

        integrals = patch.evaluate(on_triangles, points, 16 * len(points.T))
        return backend.xp.reshape(integrals, (-1, patch.mesh.geometry.samples, integrals.shape[1]))

    def _integrate(
        self, integrand: Callable[[Patch, Points], Vector], patches: list[Patch], order: int
    ) -> np.ndarray:
        totals = (
            self.backend.xp.sum(self._cell_integrals(integrand, x, order), axis=0) for x in patches
        )
        return np.asarray(np.sum([to_numpy(total) for total in totals] or [[[0.0]]], axis=0))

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
        shape = () if is_scalar else self.shape
        groups = []
        for own, mesh, chunk in self._stacks():
            stacked = replace(domain, mesh=mesh)
            own._require_one_value(stacked)
            total = own._integrate(
                own.trace, own._patches(stacked), self._order if order is None else order
            )
            total = np.broadcast_to(total, (len(chunk), math.prod(shape)))
            groups.append(total.reshape(len(chunk), *shape).copy())
        return cast(np.ndarray, self._by_sample(groups)[()])

    def _require_one_value(self, domain: Domain) -> None:
        sides = domain.both_sides()
        if sides:
            t = bernstein.edge_rule(2 * self.degree)[0]
            first, second = (sample_edges(self._patches(side), t, self.trace) for side in sides)
            size = first.magnitude + second.magnitude
            require_one_value(first.values, second.values, size, self.rounding)

    def per_triangle(self) -> np.ndarray:
        """The integral over each triangle, with any samples first, and then the components."""
        groups: list[Array] = []
        for own, mesh, chunk in self._stacks():
            (patch,) = own._patches(Domain.of(mesh))
            integrals = to_numpy(own._cell_integrals(own.trace, patch, self._order))
            groups.append(integrals.transpose(1, 2, 0).reshape(len(chunk), *self.shape, -1))
        return np.asarray(self._by_sample(groups))

    def error(
        self, exact: Coefficient, *, region: Selection | None = None, order: int | None = None
    ) -> float:
        """The L2 norm of the difference from any coefficient; of a batch, one for each sample."""
        domain = Domain.of(self.mesh, region)
        squares = [
            own._squared_errors(exact, replace(domain, mesh=mesh), order)
            for own, mesh, _ in self._stacks()
        ]
        errors = np.sqrt(self._by_sample(squares))
        return cast(float, errors) if errors.ndim else float(errors)

    def _squared_errors(self, exact: Coefficient, domain: Domain, order: int | None) -> np.ndarray:
        """The squared error of each sample of a stacked mesh."""
        backend = self.backend

        def integrand(patch: Patch, at: Points) -> Vector:
            expected = conformed(patch.coefficient.values(at), self.shape, "the exact solution")
            gaps = [a - b for a, b in zip(self.values(at).entries, expected.entries, strict=True)]
            gaps = [at.spread(gap) for gap in gaps]
            return [backend.real(dot([backend.conj(gap) for gap in gaps], gaps))]

        patches = domain.patches(backend, exact, (self.shape,))
        if order is None:
            varies = any(patch.coefficient.degree for patch in patches) or not self.is_polynomial
            order = max(14, 2 * self.degree + 8) if varies else 2 * self.degree
        squares = self._integrate(integrand, patches, order)[:, 0]
        return np.broadcast_to(squares, domain.mesh.geometry.samples)

    def norm(self, *, region: Selection | None = None) -> float:
        return self.error(0, region=region)
