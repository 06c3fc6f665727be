"""Maps from the reference triangle to each triangle of a mesh.

Vectors and matrices are nested lists of arrays (points, triangles), so that every operation runs
along the long axis. What is constant on a triangle has shape (1, triangles).
"""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from operator import add
from typing import Any, TypeAlias, TypeVar

import numpy as np

from bbgpu import bernstein
from bbgpu.core.caching import Cached
from bbgpu_backends import HOST, Array, Backend

from .errors import MeshError

# An entry is an array or a plain number. Which one is known only when the code runs.
Entry: TypeAlias = Any
Vector: TypeAlias = list[Entry]
Matrix: TypeAlias = list[Vector]
Map: TypeAlias = Callable[..., Sequence]
Value = TypeVar("Value")
SAME_MAP = 1e-11  # relative: well above the rounding by which two devices differ


def dot(first: Vector, second: Vector) -> Entry:
    """Σ first[i] second[i]. Python's 0 and 1 are structural, and cost nothing."""
    terms = [times(a, b) for a, b in zip(first, second, strict=True)]
    terms = [term for term in terms if not is_zero(term)]
    return reduce(add, terms) if terms else 0


def is_zero(x: Entry) -> bool:
    return isinstance(x, int) and x == 0


def times(a: Entry, b: Entry) -> Entry:
    for one, other in ((a, b), (b, a)):
        if isinstance(one, int) and one in (0, 1):
            return other if one else 0
    return a * b


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def cross(a: Vector, b: Vector) -> Vector:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


class Points:
    """Reference points on some triangles, with the geometry there, computed when first needed.

    `barycentric` is (3, q, 1) for points that all triangles share, or (3, 1, n) for one point each.
    `triangles` is a slice or an array on the backend. In a geometry of several samples, each
    sample of a triangle counts as a triangle, and they are neighbours.
    """

    edge: int | None = None  # the local edge on which they lie, in an integral over edges

    def __init__(
        self,
        geometry: "Geometry",
        backend: Backend,
        triangles: Array | slice,
        barycentric: Array,
        bases: dict[int, Array] | None = None,
    ) -> None:
        self.bases = {} if bases is None else bases  # by degree; chunks with equal points share it
        self.geometry = geometry
        self.backend = backend
        self.triangles = triangles
        self.barycentric = barycentric
        n = triangles.stop - triangles.start if isinstance(triangles, slice) else triangles.shape[0]
        self.shape = (barycentric.shape[1], n)
        self.memo: dict[Hashable, Any] = {}

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        # Not functools.cached_property, whose lock is shared by all instances before Python 3.12.
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def on_edge(self, edge: int | None) -> "Points":
        self.edge = edge
        return self

    def subset(self, columns: Array) -> "Points":
        """The same reference points on some of these triangles."""
        backend = self.backend
        barycentric = self.barycentric
        if barycentric.shape[2] > 1:
            barycentric = backend.xp.take(barycentric, columns, axis=2)
        triangles = backend.take(self.indices(), columns)
        return Points(self.geometry, backend, triangles, barycentric).on_edge(self.edge)

    def inwards(self, share: float) -> "Points":
        """The points, moved by a share of the way to their triangles' centres."""
        moved = (1 - share) * self.barycentric + share / 3
        return Points(self.geometry, self.backend, self.triangles, moved).on_edge(self.edge)

    def for_samples(self, samples: int) -> "Points":
        """The same points, with each triangle once for each of some samples."""
        backend = self.backend
        rows = backend.xp.reshape(
            self.indices()[:, None] * samples + backend.arange(samples), (-1,)
        )
        barycentric = self.barycentric
        if barycentric.shape[2] > 1:
            barycentric = backend.repeated(barycentric, samples)
        return Points(Repeated(self.geometry, samples), backend, rows, barycentric).on_edge(
            self.edge
        )

    def from_base(self, compute: Callable[["Points"], Matrix]) -> Matrix:
        """In a `Repeated` geometry: compute what all samples share just once, and repeat it."""
        geometry = self.geometry
        assert isinstance(geometry, Repeated)
        rows = self.triangles
        times = geometry.samples
        is_whole = isinstance(rows, slice) and not (rows.start % times or rows.stop % times)
        if is_whole and self.barycentric.shape[2] == 1:
            assert isinstance(rows, slice)
            rows = slice(rows.start // times, rows.stop // times)
        else:
            rows = self.among(1)
            times = 1
        same = self.backend, rows, self.barycentric, self.bases
        base = self.once("base", lambda: Points(geometry.base, *same).on_edge(self.edge))
        return [
            [
                self.backend.repeated(x, times) if times > 1 and hasattr(x, "shape") else x
                for x in row
            ]
            for row in compute(base)
        ]

    def select(self, per_triangle: Array) -> Array:
        """The rows of a backend array that belong to these triangles."""
        return self.backend.take(per_triangle, self.among(1))

    def among(self, samples: int) -> Array | slice:
        """The triangles' numbers in a geometry of `samples` samples: one,
        or as many as this has.
        """
        if samples == self.geometry.samples:
            return self.triangles
        return self.once("triangles", lambda: self.indices() // self.geometry.samples)

    def indices(self) -> Array:
        chosen = self.triangles
        return (
            self.backend.arange(chosen.start, chosen.stop) if isinstance(chosen, slice) else chosen
        )

    def _basis(self, degree: int) -> Array:
        if degree not in self.bases:
            self.bases[degree] = bernstein.basis(degree, self.barycentric, self.backend)
        return self.bases[degree]

    def expanded(self, degree: int, table: Array, coefficients: Array) -> Array:
        """Values (points, triangles) of coefficients (k, triangles) of the polynomials `table`."""
        if not degree:
            return table @ coefficients
        values = self._basis(degree)
        if values.shape[2] == 1:
            return (values[:, :, 0].mT @ table) @ coefficients
        return self.polynomial(degree, (table @ coefficients).mT)

    def polynomial(self, degree: int, coefficients: Array) -> Array:
        """Values (points, triangles) of Bernstein coefficients (triangles, n)."""
        xp = self.backend.xp
        values = self._basis(degree)
        if values.shape[2] == 1:
            return values[:, :, 0].mT @ coefficients.mT
        return xp.sum(values * coefficients.mT[:, None, :], axis=0)

    @property
    def x(self) -> Vector:
        return self.once("x", lambda: self.geometry.position(self))

    def own_x(self) -> Vector:
        """A copy of `x` for a user's function, which may change its arguments."""
        return [self.backend.xp.asarray(component, copy=True) for component in self.x]

    def spread(self, entry: Entry, shape: tuple[int, int] | None = None) -> Array:
        """Broadcast a number, or an array that is constant on triangles, to every point."""
        if isinstance(entry, int | float | complex):
            entry = self.backend.asarray(entry * 1.0)
        return self.backend.xp.broadcast_to(entry, shape or self.shape)

    def stacked(self, matrix: Matrix) -> Array:
        """Nested lists as one array (points, triangles, rows, columns)."""
        xp = self.backend.xp
        return xp.stack([xp.stack(list(map(self.spread, row)), axis=-1) for row in matrix], axis=-2)

    @property
    def jacobian(self) -> Matrix:
        return self.once("jacobian", lambda: self.geometry.jacobian(self))

    @property
    def area_vector(self) -> Vector:
        """∂x/∂ξ × ∂x/∂η, which in the plane has one component."""

        def compute() -> Vector:
            a, b = transposed(self.jacobian)
            return [a[0] * b[1] - a[1] * b[0]] if len(a) == 2 else cross(a, b)

        return self.once("area vector", compute)

    @property
    def measure(self) -> Array:
        if isinstance(self.geometry, Repeated):
            return self.once("measure", lambda: self.from_base(lambda at: [[at.measure]])[0][0])
        xp = self.backend.xp
        vector = self.area_vector
        return self.once(
            "measure",
            lambda: xp.abs(vector[0]) if len(vector) == 1 else xp.sqrt(dot(vector, vector)),
        )

    @property
    def covariant(self) -> Matrix:
        """J (JᵀJ)⁻¹, whose columns are the gradients of ξ and η."""

        def compute() -> Matrix:
            if isinstance(self.geometry, Repeated):
                return self.from_base(lambda at: at.covariant)
            a, b = transposed(self.jacobian)
            if len(a) == 2:
                inverse = 1.0 / self.area_vector[0]
                negative = -inverse
                return [[b[1] * inverse, a[1] * negative], [b[0] * negative, a[0] * inverse]]
            inverse = 1.0 / (self.measure * self.measure)
            normal = [component * inverse for component in self.area_vector]
            return transposed([cross(b, normal), cross(normal, a)])

        return self.once("covariant", compute)

    def along(self, edge: int) -> Vector:
        """dx/dt along a local edge."""
        start, end = np.eye(3, dtype=int)[bernstein.EDGES[edge], 1:]
        return [dot(row, (end - start).tolist()) for row in self.jacobian]


class Geometry(Cached, ABC):
    """A map from the reference triangle to each triangle: positions and Jacobians at points."""

    dimension: int
    curved = True
    samples = 1

    @abstractmethod
    def position(self, at: Points) -> Vector: ...

    @abstractmethod
    def jacobian(self, at: Points) -> Matrix: ...

    @abstractmethod
    def subdivided(self, cells: Array, parents: Array, corners: Array) -> "Geometry":
        """The same shape on children whose corners are barycentric (n, corner, 3) in `parents`."""

    def at(self, barycentric: Array, triangles: Array | slice, backend: Backend = HOST) -> Points:
        """Host points (3, q) on each of some triangles."""
        return Points(self, backend, triangles, backend.asarray(barycentric[:, :, None].copy()))


class Flat(Geometry):
    """Straight triangles, each the affine image of the reference one."""

    curved = False

    def __init__(self, points: np.ndarray, cells: Array) -> None:
        """`points` is (n, dimension), or (samples, n, dimension)."""
        self.points = points
        self.cells = cells
        self.dimension = points.shape[-1]
        self.samples = len(points) if points.ndim == 3 else 1

    def corners(self, backend: Backend) -> Array:
        """The vertices' coordinates as (dimension, 3, triangles), kept for each backend."""
        known = self.cached("corners", dict[Backend, Array])
        if backend not in known:
            xp = backend.xp
            points = backend.asarray(self.points)
            by_axis = xp.permute_dims(points, tuple(range(points.ndim))[::-1])
            gathered = xp.take(by_axis, backend.asarray(self.cells.T.ravel()), axis=1)
            known[backend] = xp.reshape(gathered, (self.dimension, 3, -1))
        return known[backend]

    def _corners(self, at: Points) -> Vector:
        """For each coordinate, (3, triangles)."""
        backend = at.backend
        triangles = at.triangles
        corners = [self.corners(backend)[axis, ...] for axis in range(self.dimension)]
        if isinstance(triangles, slice):
            return [x[:, triangles] for x in corners]
        return at.once("corners", lambda: [backend.xp.take(x, triangles, axis=1) for x in corners])

    def position(self, at: Points) -> Vector:
        return [at.polynomial(1, corners.mT) for corners in self._corners(at)]

    def jacobian(self, at: Points) -> Matrix:
        return [[c[1:2, :] - c[:1, :], c[2:, :] - c[:1, :]] for c in self._corners(at)]

    def subdivided(self, cells: Array, parents: Array, corners: Array) -> "Flat":
        points = np.empty((cells.max() + 1, self.dimension))
        points[cells] = corners @ self.points[self.cells[parents]]
        return Flat(points, cells)


class Repeated(Geometry):
    """One geometry for all samples of a batch of fields, with each triangle once for each."""

    def __init__(self, base: Geometry, samples: int) -> None:
        self.base = base
        self.samples = samples
        self.dimension = base.dimension
        self.curved = base.curved

    def position(self, at: Points) -> Vector:
        return at.from_base(lambda base: [base.x])[0]

    def jacobian(self, at: Points) -> Matrix:
        return at.from_base(lambda base: base.jacobian)

    def subdivided(self, cells: Array, parents: Array, corners: Array) -> Geometry:
        return Repeated(self.base.subdivided(cells, parents, corners), self.samples)


class Polynomial(Geometry):
    """Curved triangles, from their points (n, nodes, dimension) at the domain points."""

    def __init__(self, degree: int, nodes: Array) -> None:
        self.degree = degree
        self.dimension = nodes.shape[2]
        interpolate = np.linalg.inv(bernstein.basis(degree, bernstein.indices(degree).T / degree))
        # Offsets from the first vertex keep their digits on a mesh far from the origin.
        self.origin = nodes[:, 0].T.copy()
        self.control = (nodes - nodes[:, :1]).transpose(2, 0, 1) @ interpolate

    def _control(self, at: Points) -> list[tuple[Array, Array]]:
        def upload() -> list[tuple[Array, Array]]:
            pairs = zip(self.origin, self.control, strict=True)
            return [(at.backend.asarray(o), at.backend.asarray(c)) for o, c in pairs]

        return [(at.select(o), at.select(c)) for o, c in self.cached(at.backend, upload)]

    def position(self, at: Points) -> Vector:
        return [at.polynomial(self.degree, c) + origin for origin, c in self._control(at)]

    def jacobian(self, at: Points) -> Matrix:
        slopes = [at.backend.asarray(d.T) for d in bernstein.derivative(self.degree)]
        return [
            [at.polynomial(self.degree - 1, c @ d) for d in slopes] for _, c in self._control(at)
        ]

    def subdivided(self, cells: Array, parents: Array, corners: Array) -> Geometry:
        barycentric = bernstein.indices(self.degree) / self.degree @ corners
        at = Points(self, HOST, parents, barycentric.transpose(2, 1, 0))
        return Polynomial(self.degree, np.stack(at.x, axis=-1).transpose(1, 0, 2))


class Mapped(Geometry):
    """An analytic map `phi` with the Jacobian `derivative`, applied after another geometry."""

    def __init__(self, base: Geometry, phi: Map, derivative: Map) -> None:
        self.base = base
        self.phi = phi
        self.derivative = derivative
        image = phi(*base.at(bernstein.nodes(0), slice(0, 1)).x)
        if not hasattr(image, "__len__") or not base.dimension <= len(image) <= 3:
            wanted = "two or three" if base.dimension == 2 else "three"
            raise MeshError(f"phi must return {wanted} components")
        self.dimension = len(image)

    def __getstate__(self) -> dict[str, object]:
        """Serialize the maps by cloudpickle, which unlike pickle takes lambdas."""
        import cloudpickle

        state = super().__getstate__()
        state["functions"] = cloudpickle.dumps((state.pop("phi"), state.pop("derivative")))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.phi, self.derivative = pickle.loads(state.pop("functions"))
        self.__dict__.update(state)

    def _inner(self, at: Points) -> Points:
        """The same reference points, in the base geometry."""
        same = at.backend, at.triangles, at.barycentric, at.bases
        return at.once("inner", lambda: Points(self.base, *same))

    def _image(self, at: Points) -> Vector:
        return [_spread(value, at) for value in at.backend.call(self.phi, self._inner(at).own_x)]

    def _outer_jacobian(self, at: Points) -> Matrix:
        rows = at.backend.call(self.derivative, self._inner(at).own_x)
        shape = [len(row) if hasattr(row, "__len__") else 0 for row in rows]
        if shape != [self.base.dimension] * self.dimension:
            raise MeshError(
                f"jacobian must return {self.dimension} rows of {self.base.dimension} derivatives"
            )
        return [[_spread(entry, at) for entry in row] for row in rows]

    def position(self, at: Points) -> Vector:
        return self._image(at)

    def jacobian(self, at: Points) -> Matrix:
        inner = transposed(self._inner(at).jacobian)
        return [[dot(row, column) for column in inner] for row in self._outer_jacobian(at)]

    def subdivided(self, cells: Array, parents: Array, corners: Array) -> Geometry:
        return Mapped(self.base.subdivided(cells, parents, corners), self.phi, self.derivative)


class UserMapped(Mapped):
    """A map of the user's, whose variables may be given other values after the mesh is made.

    It keeps the map and its Jacobian at the centre of each triangle, and compares at every use.
    """

    def __init__(self, base: Geometry, phi: Map, derivative: Map, n_triangles: int) -> None:
        super().__init__(base, phi, derivative)
        self.at_centres = HOST.fill(lambda c: self._sampled(c, HOST), n_triangles, 200)
        sizes = np.nan_to_num(abs(np.asarray(self.at_centres)), posinf=0).max(axis=0)
        sizes[: self.dimension] = sizes[: self.dimension].max()
        sizes[self.dimension :] = sizes[self.dimension :].max()
        self.limits = SAME_MAP * sizes

    def _sampled(self, triangles: Array | slice, backend: Backend) -> Array:
        """The image of each centre and the Jacobian there, as (triangles, numbers)."""
        centres = self.at(bernstein.nodes(0), triangles, backend)
        entries = self._image(centres) + [x for row in self._outer_jacobian(centres) for x in row]
        return backend.joined(entries).mT

    def _require_unchanged(self, triangles: Array | slice, backend: Backend) -> None:
        kept, limits = self.cached(
            backend, lambda: (backend.asarray(self.at_centres), backend.asarray(self.limits))
        )
        with np.errstate(invalid="ignore"):
            gaps = backend.xp.abs(self._sampled(triangles, backend) - backend.take(kept, triangles))
        if bool(backend.xp.any(gaps > limits)):
            raise MeshError(
                "the map of this mesh has changed since mapped() was called: phi or jacobian reads "
                "a variable that now has another value. Bind it, as in `lambda x, y, a=a: ...`"
            )

    def position(self, at: Points) -> Vector:
        at.once("unchanged", lambda: self._require_unchanged(at.triangles, at.backend))
        return super().position(at)

    def jacobian(self, at: Points) -> Matrix:
        at.once("unchanged", lambda: self._require_unchanged(at.triangles, at.backend))
        return super().jacobian(at)

    def subdivided(self, cells: Array, parents: Array, corners: Array) -> Geometry:
        self._require_unchanged(slice(0, self.at_centres.shape[0]), HOST)
        base = self.base.subdivided(cells, parents, corners)
        return UserMapped(base, self.phi, self.derivative, cells.shape[0])


class Deformed(Geometry):
    """A curved geometry whose vertices have moved.

    It follows the affine map that fits them best, and the rest of their motion linearly.
    """

    def __init__(self, base: Geometry, matrices: np.ndarray, rest: Flat) -> None:
        """`matrices` is (samples, dimension, the base's dimension)."""
        self.base = base
        self.matrices = matrices
        self.rest = rest
        self.dimension = rest.dimension
        self.samples = rest.samples

    @staticmethod
    def fitted(base: Geometry, old: np.ndarray, new: np.ndarray, cells: Array) -> "Deformed":
        """Fit the motion from old points (n, dimension) to new ones (samples, n, dimension)."""
        unit = np.eye(new.shape[2], old.shape[1])
        matrices = unit + (np.linalg.pinv(old - old.mean(axis=0)) @ (new - old @ unit.T)).mT
        return Deformed(base, matrices, Flat(new - old @ matrices.mT, cells))

    def _parts(self, at: Points) -> tuple[Points, Matrix, Points]:
        def compute() -> tuple[Points, Matrix, Points]:
            backend = at.backend
            same = (at.barycentric, at.bases)
            own = backend.take(backend.asarray(self.matrices), at.indices() % self.samples)
            rows = [[own[None, :, i, j] for j in range(own.shape[2])] for i in range(own.shape[1])]
            return (
                Points(self.base, backend, at.among(1), *same),
                rows,
                Points(self.rest, backend, at.triangles, *same),
            )

        return at.once("parts", compute)

    def position(self, at: Points) -> Vector:
        base, rows, rest = self._parts(at)
        return [dot(row, base.x) + x for row, x in zip(rows, rest.x, strict=True)]

    def jacobian(self, at: Points) -> Matrix:
        base, rows, rest = self._parts(at)
        return [
            [
                dot(row, column) + x
                for column, x in zip(transposed(base.jacobian), slopes, strict=True)
            ]
            for row, slopes in zip(rows, rest.jacobian, strict=True)
        ]

    def subdivided(self, cells: Array, parents: Array, corners: Array) -> Geometry:
        rest = Flat(self.rest.points[0], self.rest.cells).subdivided(cells, parents, corners)
        return Deformed(
            self.base.subdivided(cells, parents, corners),
            self.matrices,
            Flat(rest.points[None], cells),
        )


def _spread(value: Entry, at: Points) -> Array:
    backend = at.backend
    values = backend.asarray(value)
    if backend.is_complex(values):
        raise MeshError("a map of a mesh must be real")
    return backend.xp.broadcast_to(backend.cast(values, backend.xp.float64), at.shape)
