"""The mesh: points, triangles, named parts and an exact shape."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bbgpu import bernstein
from bbgpu_backends import HOST, Array, to_numpy

from . import refinement, validation
from .errors import MeshError
from .geometry import Flat, Geometry, Mapped, Polynomial
from .location import Locator
from .parts import Parts
from .topology import Cached, Topology


class Mesh(Cached):
    """A triangulation of a planar domain or of a surface. It never changes.

    `points` is (n, 2) or (n, 3), and is planar if z is constant. `regions` maps a name to triangle
    indices, a mask or a predicate of the centres; `boundaries` maps a name to vertex pairs or a
    predicate. Triangles keep their numbers and may have either orientation. Points that no triangle
    uses are dropped, and nothing is ever welded. `repairs` says what was changed.
    """

    def __init__(
        self,
        points: Any,
        triangles: Any,
        *,
        regions: Mapping[Any, Any] | None = None,
        boundaries: Mapping[Any, Any] | None = None,
    ) -> None:
        points = validation.as_points(points)
        triangles = validation.as_triangles(triangles, len(points))
        self._build(points, triangles, regions, boundaries)

    @classmethod
    def _curved(cls, points: Array, cells: Array, degree: int, **parts: Any) -> "Mesh":
        """From cells whose nodes stand in the order of `bernstein.indices(degree)`."""
        mesh = cls.__new__(cls)
        points = validation.as_points(points)
        triangles = validation.as_triangles(cells[:, :3], len(points))
        mesh._build(points, triangles, **parts, nodes=cells, degree=degree)
        return mesh

    def _build(
        self,
        points: Array,
        triangles: Array,
        regions: Mapping[Any, Any] | None,
        boundaries: Mapping[Any, Any] | None,
        nodes: Array = None,
        degree: int = 1,
    ) -> None:
        used = np.zeros(len(points), bool)
        used[triangles if nodes is None else nodes] = True
        self.repairs: tuple[str, ...] = ()
        self.cell_data: dict[str, Array] = {}  # one value for each triangle, from a file
        if n_stray := len(points) - np.count_nonzero(used):
            self.repairs += (f"dropped {n_stray} points that no triangle uses",)
        if validation.has_constant_z(points[used]):
            points = points[:, :2]
        kept = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(points)))
        renumber = np.full(len(points), -1, np.int32)
        renumber[kept] = np.arange(len(kept))
        order = np.argsort(triangles, axis=1)
        cells = renumber[np.take_along_axis(triangles, order, axis=1)]
        self._topology = Topology(cells, len(kept), kept)
        geometry: Geometry = Flat(points[kept], cells)
        if degree > 1:
            ascending = bernstein.indices(degree)[:, np.argsort(order, axis=1)].transpose(1, 0, 2)
            nodes = np.take_along_axis(nodes, bernstein.position(degree, ascending), axis=1)
            geometry = Polynomial(degree, points[nodes])
        self._given = renumber[triangles]
        self._set_geometry(geometry)
        if n_flipped := np.count_nonzero((self.triangles != self._given).any(axis=1)):
            self.repairs += (f"flipped {n_flipped} triangles to a consistent orientation",)
        self._given = self.triangles
        self._name_parts(regions or {}, boundaries or {}, renumber)

    def _set_geometry(self, geometry: Geometry) -> None:
        self._geometry = geometry
        shape = validation.inspect_triangles(geometry, self.n_triangles)
        a, b, c = self._given.T
        parity = np.sign(b - a) * np.sign(c - a) * np.sign(c - b)
        orientation = validation.orient(self._topology, geometry.dimension, shape, parity)
        self._one_sided = orientation == 0
        self._orientation = np.where(self._one_sided, parity, orientation).astype(np.int8)
        self._bending = shape.bending
        flipped = (self._orientation != parity)[:, None]
        self.triangles = np.where(flipped, self._given[:, [0, 2, 1]], self._given)
        if isinstance(geometry, Flat):
            self.points = geometry.points
        else:
            points = np.empty((self.n_vertices, geometry.dimension))
            points[self.cells] = self.positions(np.eye(3))
            self.points = validation.as_points(points)
        for array in (self.points, self.triangles, self.cells, self.edges):
            array.flags.writeable = False

    def _name_parts(self, regions: Mapping, boundaries: Mapping, renumber: Array) -> None:
        triangles, pairs = {}, {}
        for name, members in regions.items():
            if not callable(members) and to_numpy(members).dtype != bool:
                what = f"region {name!r}: entry"
                members = validation.as_indices(members, what, None, self.n_triangles, "triangle")
                triangles[name] = _distinct(members, self.n_triangles)
            else:
                triangles[name] = self.select_triangles(members)
        for name, members in boundaries.items():
            if callable(members):
                pairs[name] = self.edges[self.select_edges(members)]
                continue
            what = f"boundary {name!r}: pair"
            members = validation.as_indices(members, what, 2, len(renumber), "point")
            edges = self._topology.find_edges(renumber[members])
            if (edges < 0).any():
                raise MeshError(f"{what} {members[edges.argmin()].tolist()} is not an edge")
            pairs[name] = self.edges[np.unique(edges)]
        self.regions = Parts("region", triangles, getattr(regions, "tags", None))
        self.boundaries = Parts("boundary", pairs, getattr(boundaries, "tags", None))

    def __repr__(self) -> str:
        kind = ("curved " if self.curved else "") + ("planar" if self.dimension == 2 else "surface")
        parts = "".join(
            f", {label} {list(parts)}"
            for label, parts in (("regions", self.regions), ("boundaries", self.boundaries))
            if parts
        )
        return f"<Mesh, {kind}: {self.n_triangles} triangles, {self.n_vertices} vertices{parts}>"

    # Counts and measures

    @property
    def n_vertices(self) -> int:
        return self._topology.n_vertices

    @property
    def n_edges(self) -> int:
        return self._topology.n_edges

    @property
    def n_triangles(self) -> int:
        return self._topology.n_triangles

    @property
    def cells(self) -> Array:
        """Each triangle's vertices in ascending order, to which its coefficients refer."""
        return self._topology.cells

    @property
    def edges(self) -> Array:
        """Vertex pairs, interior edges first."""
        return self._topology.edges

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self._geometry.dimension

    @property
    def curved(self) -> bool:
        return self._geometry.curved

    @property
    def orientable(self) -> bool:
        return not self._one_sided.any()

    @property
    def areas(self) -> Array:
        def compute() -> Array:
            points, weights = bernstein.triangle_rule(self._extra_order + 2 * self.curved)
            return HOST.fill(
                lambda chunk: weights @ self._geometry.at(points, chunk).measure,
                self.n_triangles,
                100 * len(weights),
            )

        return self.cached("areas", compute)

    @property
    def area(self) -> float:
        return float(self.areas.sum())

    @property
    def betti(self) -> tuple[int, int, int]:
        """The numbers of pieces, independent loops and enclosed volumes, over the reals."""
        n_pieces, piece = self._topology.pieces()
        two_sided = np.bincount(piece, self._one_sided) == 0
        n_closed = int(np.count_nonzero(self._topology.closed_pieces() & two_sided))
        euler = self.n_vertices - self.n_edges + self.n_triangles
        return int(n_pieces), int(n_pieces) + n_closed - euler, n_closed

    @property
    def angles(self) -> Array:
        """The angles (n_triangles, 3) between chords, in degrees."""
        corners = self.points[self.triangles]
        a, b = (corners[:, shift] - corners for shift in ([1, 2, 0], [2, 0, 1]))
        cosines = (a * b).sum(axis=2) / np.linalg.norm(a, axis=2) / np.linalg.norm(b, axis=2)
        return np.degrees(np.arccos(cosines.clip(-1, 1)))

    @property
    def _extra_order(self) -> int:
        """The quadrature order that resolves the change of metric within a triangle."""
        if not self.curved:
            return 0
        ratio = min(max(self._bending, 1e-12) / 4, 0.25)
        return int(np.clip(np.ceil(np.log(1e-11) / np.log(ratio)), 2, 16))

    def _require_orientation(self, what: str) -> None:
        if not self.orientable:
            raise MeshError(f"{what} needs an orientation, and this surface is not orientable")

    # Places

    def positions(self, barycentric: Array) -> Array:
        """Coordinates (n_triangles, q, dimension) of points (3, q), barycentric in `cells`."""
        return HOST.fill(
            lambda chunk: np.stack(self._geometry.at(barycentric, chunk).x).transpose(2, 1, 0),
            self.n_triangles,
            64 * barycentric.shape[1],
        )

    def locate(self, points: Any, tolerance: float = 1e-9) -> tuple[Array, Array]:
        """The triangle of each point (n, dimension), or -1, and its barycentric coordinates (3, n).

        A point may be outside, or off the surface, by `tolerance` times the triangle's size.
        """
        locator = self.cached("locator", lambda: Locator(self._geometry, self.n_triangles))
        points = np.asarray(to_numpy(points), float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must have shape (n, {self.dimension}), not {points.shape}")
        return locator.locate(points, tolerance)

    def select_triangles(self, region: Any) -> Array:
        """Triangle indices for a name, a tag, a list of them, a mask or a predicate of centres."""
        if callable(region):
            region = _ask(region, self.positions(bernstein.nodes(0))[:, 0])
        if isinstance(region, list) and region and isinstance(region[0], bool | np.bool_):
            region = np.array(region)
        if getattr(region, "ndim", 0):
            mask = to_numpy(region)
            if mask.dtype != bool or mask.shape != (self.n_triangles,):
                raise MeshError(f"a mask of triangles must be {self.n_triangles} booleans")
            return np.flatnonzero(mask)
        return _distinct(self.regions.union(region), self.n_triangles)

    def select_edges(self, boundary: Any = None) -> Array:
        """Edge indices for a name, a tag, a list of them, a predicate, or None for the boundary.

        A predicate picks the boundary edges at whose midpoints it holds, or else those at both of
        whose ends it does, which is what a test for a circle needs on straight edges.
        """
        topology = self._topology
        if boundary is None or boundary is True:
            return topology.boundary_edges
        if isinstance(boundary, list | tuple) and len(boundary):
            return np.unique(np.concatenate([self.select_edges(part) for part in boundary]))
        if not callable(boundary):
            return np.unique(topology.find_edges(self.boundaries.union(boundary)))
        edges = topology.boundary_edges
        triangles, local = np.divmod(topology.sides[edges, 0], 3)
        middles = np.stack(self._geometry.at((1 - np.eye(3)) / 2, triangles).x, axis=-1)
        chosen = _ask(boundary, middles[local, np.arange(len(edges))])
        if not chosen.any():
            chosen = _ask(boundary, self.points[self.edges[edges]]).all(axis=1)
        if not chosen.any():
            raise MeshError("the predicate holds on no boundary edge")
        return edges[chosen]

    # New meshes

    def refined(self, where: Any = None) -> "Mesh":
        """Split every triangle in four, or only a region and what conformity then demands."""
        if where is None:
            marked = np.ones(self.n_edges, bool)
        else:
            marked = np.zeros(self.n_edges, bool)
            marked[self._topology.cell_edges[self.select_triangles(where)]] = True
        return self._subdivided(refinement.split_edges(self._topology, self.points, marked))

    def powell_sabin(self) -> "Mesh":
        """Split every triangle in six at its incentre."""
        mesh = self._subdivided(refinement.powell_sabin(self._topology, self.points))
        mesh._macro = (self.n_vertices, self._topology.n_interior_edges)
        return mesh

    # On a Powell-Sabin mesh: the numbers of macro vertices, and of the singular ones that follow.
    _macro: tuple[int, int] | None = None

    def mapped(self, phi: Callable, jacobian: Callable) -> "Mesh":
        """The exact image under `phi(x, y)`. `jacobian(x, y)` gives a pair for each component."""
        geometry = Mapped(self._geometry, phi, jacobian)
        validation.check_jacobian(geometry, self.n_triangles)
        return self._reshaped(geometry)

    def moved(self, points: Any) -> "Mesh":
        """Flat triangles on new points, sharing this mesh's numberings, patterns and orderings."""
        points = validation.as_points(points)
        if len(points) != self.n_vertices:
            raise MeshError(f"the mesh has {self.n_vertices} points, not {len(points)}")
        if self.curved:
            raise MeshError("moving the vertices would lose the curved shape; use mapped")
        planar = validation.has_constant_z(points)
        return self._reshaped(Flat(points[:, :2] if planar else points, self.cells))

    def named(self, *, regions: Mapping | None = None, boundaries: Mapping | None = None) -> "Mesh":
        """The same mesh with more named parts."""
        mesh = copy.copy(self)
        mesh._name_parts(
            Parts("region", {**self.regions, **(regions or {})}, self.regions.tags),
            Parts("boundary", {**self.boundaries, **(boundaries or {})}, self.boundaries.tags),
            np.arange(self.n_vertices),
        )
        return mesh

    def _reshaped(self, geometry: Geometry) -> "Mesh":
        mesh = copy.copy(self)
        mesh._set_geometry(geometry)
        return mesh

    def _subdivided(self, split: refinement.Split) -> "Mesh":
        mesh = Mesh.__new__(Mesh)
        order = np.argsort(split.triangles, axis=1)
        cells = np.take_along_axis(split.triangles, order, axis=1).astype(np.int32)
        corners = np.take_along_axis(split.corners, order[:, :, None], axis=1)
        n_vertices = int(cells.max()) + 1
        mesh._topology = Topology(cells, n_vertices, np.arange(n_vertices))
        facing = np.sign(np.linalg.det(corners)) * self._orientation[split.parents]
        mesh._given = np.where(facing[:, None] > 0, cells, cells[:, [0, 2, 1]])
        mesh._set_geometry(self._geometry.subdivided(cells, split.parents, corners))
        mesh.repairs = self.repairs
        mesh.cell_data = {name: values[split.parents] for name, values in self.cell_data.items()}

        def children(triangles: Array) -> Array:
            return np.flatnonzero(np.isin(split.parents, triangles))

        def halves(pairs: Array) -> Array:
            middles = split.edge_vertices[self._topology.find_edges(pairs)]
            cut = middles >= 0
            new = [np.stack([pairs[cut, end], middles[cut]], axis=1) for end in (0, 1)]
            return np.concatenate([pairs[~cut], *new])

        mesh.regions = self.regions.replaced(children)
        mesh.boundaries = self.boundaries.replaced(halves)
        return mesh


def _distinct(indices: Array, limit: int) -> Array:
    return np.flatnonzero(np.bincount(indices, minlength=limit))


def _ask(predicate: Callable, points: Array) -> Array:
    answer = np.asarray(predicate(*np.moveaxis(points, -1, 0)))
    if answer.dtype != bool:
        raise MeshError(f"a predicate must return booleans, not {answer.dtype}")
    return np.broadcast_to(answer, points.shape[:-1])
