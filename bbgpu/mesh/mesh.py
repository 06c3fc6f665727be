"""The mesh: points, triangles, named parts and an exact shape."""

import hashlib
import weakref
from collections.abc import Callable, Mapping
from typing import TypeAlias, cast

import numpy as np

from bbgpu import bernstein
from bbgpu.core.batch import Batch, Chunk, SampleIndex, chosen_samples
from bbgpu.core.caching import Cached, frozen
from bbgpu.core.types import Name, Numbers, Selection
from bbgpu_backends import HOST, Array, to_numpy

from . import refinement, selection, shapes, validation
from .errors import MeshError
from .geometry import Flat, Geometry, Map, Polynomial, Repeated, UserMapped
from .location import Locator
from .parts import Parts
from .topology import Topology

NamedParts: TypeAlias = Mapping[Name, Selection]


POINT_SETS_KEPT = 32
MOST_POINTS_KEPT = 100_000


class Located(Cached):
    """The triangle of each point, or -1, and its barycentric coordinates (3, n)."""

    def __init__(self, triangles: np.ndarray, barycentric: np.ndarray) -> None:
        self.triangles = triangles
        self.barycentric = barycentric


class Mesh(Cached):
    """A triangulation of a planar domain or of a surface. It never changes.

    Parameters
    ----------
    points : array (n, 2) or (n, 3)
        The mesh is planar if z is constant. Points that no triangle uses are dropped, and nothing
        is ever welded. `repairs` says what was changed.
    triangles : array (n_triangles, 3)
        Indices of points, in either orientation. Triangles keep their numbers.
    regions : dict, optional
        For each name: triangle indices, a mask, or a predicate of the centres.
    boundaries : dict, optional
        For each name: vertex pairs, or a predicate as in `select_edges`.

    Raises
    ------
    MeshError
        For a degenerate, overlapping or non-manifold triangulation, or a bad index.

    Examples
    --------
    >>> bb.Mesh([[0, 0], [2, 0], [0, 1]], [[0, 1, 2]], boundaries={"floor": [[0, 1]]}).area
    1.0
    """

    def __init__(
        self,
        points: Numbers,
        triangles: Numbers,
        *,
        regions: NamedParts | None = None,
        boundaries: NamedParts | None = None,
    ) -> None:
        points = validation.as_points(points)
        triangles = validation.as_triangles(triangles, len(points))
        self._build(points, triangles, regions, boundaries)

    @classmethod
    def from_nodes(
        cls, points: np.ndarray, cells: np.ndarray, degree: int, regions: NamedParts
    ) -> "Mesh":
        """Make a curved mesh from cells whose nodes stand in the order of `bernstein.indices`."""
        mesh = cls.__new__(cls)
        points = validation.as_points(points)
        triangles = validation.as_triangles(cells[:, :3], len(points))
        mesh._build(points, triangles, regions, None, nodes=cells, degree=degree)
        return mesh

    def _build(
        self,
        points: np.ndarray,
        triangles: np.ndarray,
        regions: NamedParts | None,
        boundaries: NamedParts | None,
        nodes: np.ndarray | None = None,
        degree: int = 1,
    ) -> None:
        """Drop unused points, build the topology and the geometry, check them,
        and name the parts.
        """
        is_vertex = np.zeros(len(points), bool)
        is_vertex[triangles] = True
        used = is_vertex.copy()
        kept = np.flatnonzero(is_vertex)
        if nodes is not None and degree > 1:
            used[nodes] = True
        self.repairs: tuple[str, ...] = ()
        self.cell_data: dict[str, np.ndarray] = {}  # one value for each triangle, from a file
        n_stray = len(points) - np.count_nonzero(used)
        if n_stray:
            self.repairs += (f"dropped {n_stray} points that no triangle uses",)
        if validation.has_constant_z(points[used] if n_stray else points):
            points = points[:, :2]
        renumber = np.full(len(points), -1, np.int32)
        renumber[kept] = np.arange(len(kept))
        self._given = triangles if len(kept) == len(points) else renumber[triangles]
        cells = _ascending(self._given)
        self.topology = Topology(cells, len(kept), kept)
        geometry: Geometry = Flat(points.take(kept, axis=0), cells)
        if nodes is not None and degree > 1:
            ranks = np.argsort(np.argsort(triangles, axis=1), axis=1)
            ascending = bernstein.indices(degree)[:, ranks].transpose(1, 0, 2)
            nodes = np.take_along_axis(nodes, bernstein.position(degree, ascending), axis=1)
            geometry = Polynomial(degree, points[nodes])
        is_plane = isinstance(geometry, Flat) and geometry.dimension == 2
        if not is_plane:
            self.topology.refuse_pinches(kept)
        self._set_geometry(geometry)
        if is_plane and not validation.is_surely_unpinched(
            self.topology, self.points, self.orientation
        ):
            self.topology.refuse_pinches(kept)
        self.first_points = self.points  # which moved meshes keep
        n_flipped = np.count_nonzero(self.triangles[:, 1] != self._given[:, 1])
        if n_flipped:
            self.repairs += (f"flipped {n_flipped} triangles to a consistent orientation",)
        self._given = self.triangles
        self._name_parts(regions or {}, boundaries or {}, renumber)

    def _set_geometry(self, geometry: Geometry) -> None:
        """Check a geometry, orient the triangles by it,
        and take the vertices' positions from it.
        """
        self.geometry = geometry
        shape = validation.inspect_triangles(geometry, self.n_triangles)
        a, b, c = self._given.T
        parity = np.int8(1) - 2 * ((b < a) ^ (c < a) ^ (c < b)).view(np.int8)
        orientation = validation.orient(self.topology, geometry.dimension, shape, parity)
        self._one_sided = orientation == 0
        self.orientation = np.where(self._one_sided, parity, orientation).astype(np.int8)
        self._bending = shape.bending
        self.triangles = self._given
        flipped = np.flatnonzero(self.orientation != parity)
        if len(flipped):
            self.triangles = self._given.copy()
            self.triangles[flipped, 1:] = self._given[flipped, :0:-1]
        if isinstance(geometry, Flat):
            self.points = geometry.points
        else:
            points = np.empty((self.n_vertices, geometry.dimension))
            points[self.cells] = self.positions(np.eye(3))
            self.points = validation.as_points(points)
        self._freeze()

    def _freeze(self) -> None:
        frozen((self.points, self.triangles, self.cells, self.edges, self.orientation))

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._freeze()
        frozen([*self.regions.values(), *self.boundaries.values()])

    def _name_parts(
        self, regions: NamedParts, boundaries: NamedParts, renumber: np.ndarray
    ) -> None:
        """Resolve regions to triangle indices, and boundaries to pairs of vertices."""
        triangles = {}
        pairs = {}
        if not hasattr(self, "regions"):
            self.regions = Parts("region", {})
            self.boundaries = Parts("boundary", {})
        for name, members in regions.items():
            if not callable(members) and to_numpy(members).dtype != bool:
                what = f"region {name!r}: entry"
                members = validation.as_indices(members, what, None, self.n_triangles, "triangle")
                triangles[name] = _distinct(members, self.n_triangles)
            else:
                triangles[name] = self.select_triangles(members)
        for name, members in boundaries.items():
            if callable(members):
                edges = self.select_edges(members)
            else:
                edges = self._edges_of(members, f"boundary {name!r}: pair", renumber)
            pairs[name] = self.edges[edges]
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

    batch: int | None = None  # the number of samples, in a batch of meshes
    unstacked: "Mesh | None" = None  # the one mesh that `stack` has repeated

    # Counts and measures

    @property
    def n_vertices(self) -> int:
        return self.topology.n_vertices

    @property
    def n_edges(self) -> int:
        return self.topology.n_edges

    @property
    def n_triangles(self) -> int:
        return self.topology.n_triangles

    @property
    def cells(self) -> np.ndarray:
        """Each triangle's vertices in ascending order, to which its coefficients refer."""
        return self.topology.cells

    @property
    def edges(self) -> np.ndarray:
        """Vertex pairs, interior edges first."""
        return self.topology.edges

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.geometry.dimension

    @property
    def curved(self) -> bool:
        return self.geometry.curved

    @property
    def orientable(self) -> bool:
        return not self._one_sided.any()

    @property
    def areas(self) -> np.ndarray:
        def compute() -> Array:
            points, weights = bernstein.triangle_rule(self.extra_order + 2 * self.curved)
            return HOST.fill(
                lambda chunk: weights @ self.geometry.at(points, chunk).measure,
                self.n_triangles,
                100 * len(weights),
            )

        return np.asarray(self.cached("areas", compute))

    @property
    def area(self) -> float:
        return float(self.areas.sum())

    @property
    def betti(self) -> tuple[int, int, int]:
        """The numbers of pieces, independent loops and enclosed volumes, over the reals."""
        n_pieces, piece = self.topology.pieces()
        two_sided = np.bincount(piece, self._one_sided) == 0
        n_closed = int(np.count_nonzero(self.topology.closed_pieces() & two_sided))
        euler = self.n_vertices - self.n_edges + self.n_triangles
        return int(n_pieces), int(n_pieces) + n_closed - euler, n_closed

    @property
    def angles(self) -> np.ndarray:
        """The angles (n_triangles, 3) between chords, in degrees."""
        corners = self.points[self.triangles]
        a, b = (corners[:, shift] - corners for shift in ([1, 2, 0], [2, 0, 1]))
        cosines = (a * b).sum(axis=2) / np.linalg.norm(a, axis=2) / np.linalg.norm(b, axis=2)
        return np.degrees(np.arccos(cosines.clip(-1, 1)))

    @property
    def extra_order(self) -> int:
        """The quadrature order that resolves the change of metric within a triangle."""
        if not self.curved:
            return 0
        ratio = min(max(self._bending, 1e-12) / 4, 0.25)
        return int(np.clip(np.ceil(np.log(1e-11) / np.log(ratio)), 2, 16))

    def require_orientation(self, what: str) -> None:
        if not self.orientable:
            raise MeshError(f"{what} needs an orientation, and this surface is not orientable")

    # Places

    def positions(self, barycentric: Array) -> np.ndarray:
        """Coordinates (n_triangles, q, dimension) of points (3, q), barycentric in `cells`."""

        def on_chunk(chunk: slice) -> np.ndarray:
            return np.stack(self.geometry.at(barycentric, chunk).x).transpose(2, 1, 0)

        return np.asarray(HOST.fill(on_chunk, self.n_triangles, 64 * barycentric.shape[1]))

    def locate(self, points: Numbers, tolerance: float = 1e-9) -> tuple[np.ndarray, np.ndarray]:
        """The triangle of each point (n, dimension), or -1, and its barycentric coordinates (3, n).

        A point may be outside, or off the surface, by `tolerance` times the triangle's size.
        """
        locator = self.cached("locator", lambda: Locator(self.geometry, self.n_triangles))
        points = np.asarray(to_numpy(points), float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"points must have shape (n, {self.dimension}), not {points.shape}")
        return locator.locate(points, tolerance)

    def located(self, points: np.ndarray, tolerance: float = 1e-9) -> Located:
        """`locate`, as an object that keeps what is derived from it. A few are remembered."""
        recent = self.cached("located", dict[bytes, Located])
        key = hashlib.sha1(points.tobytes() + repr((points.dtype, tolerance)).encode()).digest()
        found = recent.get(key) or Located(*self.locate(points, tolerance))
        if len(points) <= MOST_POINTS_KEPT:
            if key not in recent and len(recent) >= POINT_SETS_KEPT:
                recent.clear()
            recent[key] = found
        return found

    def stack(self, chunk: Chunk) -> tuple["Mesh", np.ndarray]:
        """A mesh for integration that has each triangle once for each of a chunk's samples.

        Also says which of the samples have a valid mesh.
        """

        def compute() -> Mesh:
            geometry = Repeated(self.geometry, len(chunk))
            return self.replaced(geometry=geometry, batch=len(chunk), unstacked=self)

        return chunk.cached(self, compute), np.ones(len(chunk), bool)

    def select_triangles(self, region: Selection) -> np.ndarray:
        """Triangle indices for a name, a tag, a predicate of centres, a list, a mask or indices."""
        if callable(region):
            return np.flatnonzero(
                selection.evaluate_predicate(region, self.positions(bernstein.nodes(0))[:, 0])
            )
        if _is_array(region):
            return selection.from_array(region, self.n_triangles, self.regions, "triangle")
        if isinstance(region, list | tuple | set | frozenset):
            parts = [np.zeros(0, int), *map(self.select_triangles, region)]
            return _distinct(np.concatenate(parts), self.n_triangles)
        return _distinct(self.regions[cast(Name, region)], self.n_triangles)

    def select_edges(self, boundary: Selection | None = None) -> np.ndarray:
        """Edge indices for a name, a tag, a predicate, a list, a mask, indices or vertex pairs.

        None or True is the whole boundary. A predicate picks the boundary edges at whose midpoints
        it holds, and those that are chords of a curve on which it holds, such as a circle.
        If there are none, it picks the interior line on which it holds.
        """
        topology = self.topology
        if boundary is None or boundary is True:
            return topology.boundary_edges
        if callable(boundary):
            return selection.edges_where(boundary, topology, self.geometry, self.points)
        if getattr(boundary, "ndim", 0) == 2:
            return self._edges_of(boundary, "vertex pair", np.arange(self.n_vertices))
        if getattr(boundary, "ndim", 0) == 1:
            return selection.from_array(boundary, self.n_edges, self.boundaries, "edge")
        if isinstance(boundary, list | tuple | set | frozenset):
            return np.unique(np.concatenate([np.zeros(0, int), *map(self.select_edges, boundary)]))
        return np.unique(topology.find_edges(self.boundaries[cast(Name, boundary)]))

    def boundary_of(self, region: Selection) -> np.ndarray:
        """The vertex pairs of all edges around some triangles, on interfaces too."""
        edges = self.topology.cell_edges[self.select_triangles(region)]
        return self.edges[np.bincount(edges.ravel(), minlength=self.n_edges) == 1]

    def _edges_of(self, pairs: object, what: str, renumber: np.ndarray) -> np.ndarray:
        members = validation.as_indices(pairs, what, 2, len(renumber), "point")
        edges = self.topology.find_edges(renumber[members])
        if (edges < 0).any():
            raise MeshError(f"{what} {members[edges.argmin()].tolist()} is not an edge")
        return np.unique(edges)

    # New meshes

    def descends_from(self, other: "Mesh") -> bool:
        """Whether this mesh was made from `other` by refining and naming alone."""
        if self.batch or other.batch:
            return False
        return any(x.geometry is other.geometry for x in refinement.ancestry(self.geometry, 0))

    def places_in(self, other: "Mesh") -> tuple[np.ndarray, np.ndarray]:
        """For each triangle, its ancestor in `other`, and its barycentric corners (3, 3) there."""
        steps = refinement.ancestry(self.geometry, self.n_triangles)
        return next(x[1:] for x in steps if x.geometry is other.geometry)

    def refined(self, where: Selection | None = None) -> "Mesh":
        """Split every triangle in four, or only a region and what conformity then demands."""
        return self.refined_periodically(where, [])

    def refined_periodically(self, where: Selection | None, joined: list[np.ndarray]) -> "Mesh":
        """Refine so that of each pair of edges (n, 2) in `joined`, both are halved or neither."""
        pairs = np.vstack([np.zeros((0, 2), int), *joined])
        if where is None:
            marked = np.ones(self.n_edges, bool)
        else:
            marked = np.zeros(self.n_edges, bool)
            marked[self.topology.cell_edges[self.select_triangles(where)]] = True
        return self._subdivided(refinement.split_edges(self.topology, self.points, marked, pairs))

    def powell_sabin(self) -> "Mesh":
        """Split every triangle in six at its incentre."""
        mesh = self._subdivided(refinement.powell_sabin(self.topology, self.points))
        mesh.macro = (self.n_vertices, self.topology.n_interior_edges)
        return mesh

    # On a Powell-Sabin mesh: the numbers of macro vertices, and of the singular ones that follow.
    macro: tuple[int, int] | None = None

    def mapped(self, phi: Map, jacobian: Map) -> "Mesh":
        """The exact image under `phi(x, y)`. `jacobian(x, y)` gives a pair for each component."""
        geometry = UserMapped(self.geometry, phi, jacobian, self.n_triangles)
        validation.check_jacobian(geometry, self.n_triangles)
        return self.reshaped(geometry)

    def moved(self, points: Numbers | Batch) -> "Mesh":
        """The mesh on new points, sharing this one's numberings, patterns and orderings.

        With `batch(points)` of shape (samples, n_vertices, dimension), it is a batch of meshes.
        """
        if isinstance(points, Batch):
            return MeshBatch(self, points)
        points = validation.as_points(points)
        if len(points) != self.n_vertices:
            raise MeshError(f"the mesh has {self.n_vertices} points, not {len(points)}")
        if self.curved:
            raise MeshError("moving the vertices would lose the curved shape; use mapped")
        planar = validation.has_constant_z(points)
        return self.reshaped(Flat(points[:, :2] if planar else points, self.cells))

    def rounded_otherwise(self) -> "Mesh":
        """The same mesh but for the last bits of its inner points. It counts as a refinement."""
        noise = np.asarray(HOST.random(self.points.shape)) * 8 * np.spacing(abs(self.points).max())
        noise[self.edges[self.topology.boundary_edges]] = 0
        points = Batch((self.points + noise)[None])
        moved = shapes.GeometryBatch(self.geometry, self.points, self.topology, points)
        mesh = self.reshaped(moved.one(0))
        lineage = next(refinement.ancestry(self.geometry, self.n_triangles))
        mesh.geometry.cached("lineage", lambda: lineage)
        return mesh

    def named(
        self, *, regions: NamedParts | None = None, boundaries: NamedParts | None = None
    ) -> "Mesh":
        """The same mesh with more named parts."""
        mesh = self._copy()
        mesh._name_parts(
            {**self.regions, **(regions or {})},
            {**self.boundaries, **(boundaries or {})},
            np.arange(self.n_vertices),
        )
        mesh.regions.tags = dict(self.regions.tags)
        mesh.boundaries.tags = dict(self.boundaries.tags)
        return mesh

    def _copy(self) -> "Mesh":
        return self.replaced(cell_data={name: x.copy() for name, x in self.cell_data.items()})

    def reshaped(self, geometry: Geometry) -> "Mesh":
        """The same triangles in another shape, which is checked."""
        mesh = self._copy()
        mesh._set_geometry(geometry)
        return mesh

    def _subdivided(self, split: refinement.Split) -> "Mesh":
        """Build the mesh of a subdivision, which inherits the shape,
        the names and the cell data.
        """
        mesh = Mesh.__new__(Mesh)
        order = np.argsort(split.triangles, axis=1)
        cells = np.take_along_axis(split.triangles, order, axis=1).astype(np.int32)
        corners = np.take_along_axis(split.corners, order[:, :, None], axis=1)
        n_vertices = int(cells.max()) + 1
        mesh.topology = Topology(cells, n_vertices, np.arange(n_vertices))
        facing = np.sign(np.linalg.det(corners)) * self.orientation[split.parents]
        mesh._given = np.where(facing[:, None] > 0, cells, cells[:, [0, 2, 1]])
        mesh._set_geometry(self.geometry.subdivided(cells, split.parents, corners))
        lineage = refinement.Lineage(self.geometry, split.parents, corners)
        mesh.geometry.cached("lineage", lambda: lineage)
        mesh.repairs = self.repairs
        mesh.first_points = mesh.points
        mesh.cell_data = {name: values[split.parents] for name, values in self.cell_data.items()}

        def children(triangles: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.isin(split.parents, triangles))

        def halves(pairs: np.ndarray) -> np.ndarray:
            middles = split.edge_vertices[self.topology.find_edges(pairs)]
            cut = middles >= 0
            new = [np.stack([pairs[cut, end], middles[cut]], axis=1) for end in (0, 1)]
            return np.concatenate([pairs[~cut], *new])

        mesh.regions = self.regions.replaced(children)
        mesh.boundaries = self.boundaries.replaced(halves)
        return mesh


class MeshBatch(Mesh):
    """Meshes that differ only in their points. `[i]` is one of them, and several a batch.

    It has their topology and names, but no shape of its own.
    """

    def __init__(self, base: Mesh, points: Batch) -> None:
        self.shapes = shapes.GeometryBatch(base.geometry, base.points, base.topology, points)
        self.base = base
        self.batch = len(points)
        self._indices = np.arange(len(points))
        self._made: weakref.WeakValueDictionary[int | bytes, Mesh] = weakref.WeakValueDictionary()
        self._selected: dict[object, np.ndarray] = {}
        self._stacked: Geometry | None = None
        self._stacked_samples = (self._indices[:0], np.zeros(0, bool))  # and which are valid
        self.first = self._first_valid()
        state = self.first.__getstate__()
        self.__dict__.update(
            {name: x for name, x in state.items() if name not in ("geometry", "points")}
        )

    def _first_valid(self) -> Mesh:
        errors = []
        for sample in range(len(self)):
            try:
                self.first_index = sample
                return self[sample]
            except MeshError as error:
                errors.append(error)
        raise MeshError(f"no sample of the batch is a mesh; in the first, {errors[0]}")

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_made": None, "_selected": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state, _made=weakref.WeakValueDictionary())

    def __repr__(self) -> str:
        return f"<batch of {self.batch} meshes like {self.first}>"

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: SampleIndex) -> Mesh:
        """The same object for as long as it is in use, so that its spaces and fields agree."""
        chosen = chosen_samples(index, len(self))
        if not isinstance(chosen, int):
            return self.rows(chosen)
        key = int(self._indices[chosen])
        mesh = self._made.get(key)
        if mesh is None:
            mesh = self._made.setdefault(key, self.base.reshaped(self.shapes.one(key)))
        return mesh

    def rows(self, samples: np.ndarray) -> "MeshBatch":
        """The batch of some samples."""
        indices = self._indices[samples]
        if np.array_equal(indices, self._indices):
            return self
        part = self._like(_indices=indices, batch=len(indices), first_index=0)
        return cast(MeshBatch, self._made.setdefault(indices.tobytes(), part))

    def _like(self, **changes: object) -> "MeshBatch":
        return self.replaced(_made=self._made, _selected=self._selected, **changes)

    def __getattr__(self, name: str) -> object:
        if name == "geometry" and self._stacked is not None:
            return self._stacked
        if name in ("geometry", "points"):
            raise MeshError(
                f"this is a batch of {self.batch} meshes, which has no one shape: index it for one "
                f"sample, or make forms and loads on it and sweep them"
            )
        raise AttributeError(f"'MeshBatch' object has no attribute {name!r}")

    @property
    def dimension(self) -> int:
        return self.first.dimension

    @property
    def curved(self) -> bool:
        return self.first.curved

    def indices(self, chunk: Chunk) -> np.ndarray:
        """The positions of a chunk's samples in the batch of points."""
        return self._indices[chunk.samples]

    def own_points(self) -> Batch:
        """The batch of points, or of some samples their part."""
        points = self.shapes.points
        is_whole = np.array_equal(self._indices, np.arange(len(points)))
        return points if is_whole else points.rows(self._indices)

    def features(self, n_entries: int) -> np.ndarray:
        """The same few coordinates of every sample."""
        rows = self.shapes.cached(n_entries, lambda: self.shapes.points.features(n_entries))
        return rows[self._indices]

    def stack(self, chunk: Chunk) -> tuple[Mesh, np.ndarray]:
        """Stack a chunk's samples into one mesh for integration, and say which of them are valid.

        A valid sample stands in for each that is degenerate, folded or turned over.
        """

        indices = self.indices(chunk)

        def compute() -> tuple[Mesh, np.ndarray]:
            geometry, is_valid = self.shapes.several(
                indices, self.first.points, self.orientation, chunk.backend
            )
            return self._like(_stacked=geometry, _stacked_samples=(indices, is_valid)), is_valid

        return chunk.cached((self.shapes, indices.tobytes()), compute)

    def _stacked_points(self) -> np.ndarray:
        indices, is_valid = self._stacked_samples
        return np.where(is_valid[:, None, None], self.shapes.read(indices), self.first.points)

    def is_stack_of(self, other: Mesh) -> bool:
        return self._stacked is not None and self.shapes is getattr(other, "shapes", None)

    def locate_in_stack(self, points: np.ndarray, tolerance: float = 1e-9) -> Located:
        """Locate points in all samples of a stack, which are the faster index.

        The samples are set side by side for that, as one large mesh.
        """
        n = self.geometry.samples
        own = self._stacked_points()
        offsets = np.zeros((n, self.dimension))
        offsets[:, 0] = 3 * np.ptp(own, axis=(0, 1)).max() * np.arange(n)
        locator = Locator(self.shapes.geometry(own + offsets[:, None]), n * self.n_triangles)
        moved = (points[:, None] + offsets).reshape(-1, self.dimension)
        rows, barycentric = locator.locate(moved, tolerance)
        return Located(np.where(rows % n == np.arange(len(rows)) % n, rows, -1), barycentric)

    def named(
        self, *, regions: NamedParts | None = None, boundaries: NamedParts | None = None
    ) -> Mesh:
        raise MeshError("name the parts of a mesh before moving it, so that all samples have them")

    def select_triangles(self, region: Selection) -> np.ndarray:
        return self._same_in_all(region, self.first.select_triangles, on_edges=False)

    def select_edges(self, boundary: Selection | None = None) -> np.ndarray:
        chosen = True if boundary is None else boundary
        return self._same_in_all(chosen, self.first.select_edges, on_edges=True)

    def _same_in_all(
        self, given: Selection, select: Callable[..., np.ndarray], on_edges: bool
    ) -> np.ndarray:
        parts = given if isinstance(given, list | tuple | set | frozenset) else ()
        for part in parts if not _is_array(given) else ():
            self._same_in_all(part, select, on_edges)
        if not callable(given):
            return select(given)
        if (given, on_edges) not in self._selected:
            self.shapes.require_same_answers(given, self.first.points, self.orientation, on_edges)
            self._selected[given, on_edges] = frozen(select(given))
        return self._selected[given, on_edges]


def _ascending(triangles: np.ndarray) -> np.ndarray:
    """Each row sorted, which comparisons of whole columns do fastest."""
    a, b, c = triangles.T
    low = np.minimum(a, b)
    high = np.maximum(a, b)
    return np.column_stack(
        [np.minimum(low, c), np.maximum(low, np.minimum(high, c)), np.maximum(high, c)]
    )


def _distinct(indices: np.ndarray, limit: int) -> np.ndarray:
    return np.flatnonzero(np.bincount(indices, minlength=limit))


def _is_array(given: object) -> bool:
    """A list of regions holds names and tags, unless it is a mask."""
    if isinstance(given, list) and given:
        return isinstance(given[0], bool | np.bool_)
    return getattr(given, "ndim", 0) > 0
