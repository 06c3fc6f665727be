"""The data of a space. What lies below `Space` needs no more than this."""

from typing import Protocol, Self, cast

import numpy as np

from bbgpu.bernstein.elements import Layout, Polynomials
from bbgpu.calculus import piola
from bbgpu.constraints.dofmap import DofMap
from bbgpu.constraints.rows import Rows
from bbgpu.core.batch import Chunk
from bbgpu.core.caching import Cached
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.mesh.straightening import Copies, Straightened, straightened
from bbgpu_backends import HOST, Array, Backend, Sparse, to_numpy


class BatchOfLoads(Protocol):
    """What a space needs of a load on its batch of meshes."""

    def __getitem__(self, index: int | np.ndarray) -> "BatchOfLoads": ...

    def broken(self) -> Array: ...

    def conforming(self, chunk: Chunk) -> Array: ...


class SpaceData(Cached):
    """A local basis on a mesh, its mapping, and what joins its triangles. It never changes.

    Continuity is built into a map of the degrees of freedom, and further conditions are rows. Two
    spaces are equal if they have the same basis and the same rows on the same mesh.
    """

    mesh: Mesh
    degree: int
    backend: Backend
    dtype: np.dtype
    layout: Layout
    functions: Polynomials
    mapping: piola.Mapping
    smoothness = 0
    components = 1
    trimmed = False
    has_spilled = False  # whether it is on the host only since a device had no room
    own_rows: tuple[Rows, ...] = ()
    # On a batch of meshes: the loads that make the last of these rows, which are the first mesh's.
    row_loads: tuple["BatchOfLoads", ...] = ()
    unstacked: Self | None = None  # on a mesh's `stack`: the space on that mesh
    copies: tuple[Copies, ...] = ()  # periodic sides, which smoothness rows need to be exact

    # Hooks for subclasses

    def row_orders(self) -> range:
        """The orders of derivative across edges whose continuity takes rows."""
        return range(1, self.smoothness + 1)

    def smooth_components(
        self, order: int, tangents: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """The combinations (edges, m, components) whose derivative of this order is continuous."""
        n = self.components if order <= self.smoothness else 0
        return np.broadcast_to(np.eye(self.components)[:n], (len(tangents), n, self.components))

    # Facts

    def __repr__(self) -> str:
        defaults = {"smoothness": min(self.smoothness, 0), "components": 1, "trimmed": False}
        options = "".join(
            f", {name}={getattr(self, name)}"
            for name, default in (defaults | {"tangential": None, "normal": None}).items()
            if getattr(self, name, default) != default
        )
        size = f"{self.mesh.n_triangles} triangles"
        n_rows = sum(map(len, self.own_rows))
        if n_rows:
            size += f", constrained by {n_rows} row" + "s" * (n_rows > 1)
        return f"{type(self).__name__}(degree={self.degree}{options}; {size})"

    @property
    def has_vector_trace(self) -> bool:
        return self.mapping in (piola.COVARIANT, piola.CONTRAVARIANT)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a value."""
        if self.has_vector_trace:
            return (self.mesh.dimension,)
        return () if self.components == 1 else (self.components,)

    @property
    def n_broken(self) -> int:
        return self.layout.size * self.mesh.n_triangles

    @property
    def has_trace(self) -> bool:
        return bool(self.layout.rim or self.row_orders())

    @property
    def is_numbered(self) -> bool:
        """Whether the dof map alone describes the space, with no rows beyond continuity."""
        return not (self.own_rows or self.row_orders())

    @property
    def has_local_basis(self) -> bool:
        """Whether a local basis is known to exist. If not, elimination would fill in.

        For C^r it does from degree 3r + 2, and for C¹ on a Powell-Sabin mesh.
        """
        r = max(self.row_orders(), default=0)
        return (
            not self.row_orders() or self.degree >= 3 * r + 2 or (r == 1 and bool(self.mesh.macro))
        )

    def dofmap(self, backend: Backend | None = None) -> DofMap:
        return DofMap.of(self.mesh.topology, self.layout, backend or self.backend)

    def straightened(self) -> Straightened:
        """The points on which rows are built."""
        if not self.row_orders():
            return Straightened(self.mesh.points, 0.0, np.zeros((0, 2), int), 0)
        owner = self if self.copies else self.mesh
        return owner.cached("straightened", lambda: straightened(self.mesh, self.copies))

    def frames(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The unit tangent along each side's edge, and that turned counterclockwise."""
        mesh = self.mesh
        ends = self.straightened().points[mesh.edges[mesh.topology.cell_edges.ravel()[sides]]]
        tangents = ends[:, 1] - ends[:, 0]
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        return tangents, tangents[:, ::-1] * [-1, 1]

    def on_mesh(self, mesh: Mesh) -> Self:
        """The same space on a mesh that differs only in its points."""
        if mesh is self.mesh:
            return self
        return self.replaced(mesh=mesh, unstacked=self if mesh.unstacked else None)

    def sample(self, index: int | np.ndarray) -> Self:
        """The space of some samples, which differs only on a batch of meshes."""
        if not isinstance(self.mesh, MeshBatch):
            return self
        space = self.on_mesh(self.mesh[index])
        loads = tuple(load[index] for load in self.row_loads)
        if not loads or isinstance(index, np.ndarray):
            return space.replaced(row_loads=loads) if loads else space
        kept = len(self.own_rows) - len(loads)
        rows = [
            Rows(HOST.sparse(cast(Sparse, to_numpy(load.broken())[None])), old.values)
            for load, old in zip(loads, self.own_rows[kept:], strict=True)
        ]
        return space.replaced(own_rows=(*self.own_rows[:kept], *rows), row_loads=())

    @property
    def first(self) -> Self:
        """The space on the first valid mesh of a batch,
        from which what all samples share is made.
        """
        return self.on_mesh(self.mesh.first) if isinstance(self.mesh, MeshBatch) else self

    def on(self, backend: Backend) -> Self:
        return self if backend is self.backend else self.replaced(backend=backend)

    # Sameness

    def __hash__(self) -> int:
        return hash(self.degree)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SpaceData):
            return NotImplemented
        return len(self.own_rows) == len(other.own_rows) and self.lies_in(other)

    def lies_in(self, other: "SpaceData") -> bool:
        """Whether it is the other space, or was made from that by `constrained`."""
        return self is other or (
            self.mesh is other.mesh
            and self.functions.is_same(other.functions)
            and (self.mapping, self.layout) == (other.mapping, other.layout)
            and list(self.row_orders()) == list(other.row_orders())
            and all(map(np.array_equal, self._smooth_weights(), other._smooth_weights()))
            and len(self.own_rows) >= len(other.own_rows)
            and all(
                mine.has_matrix_of(theirs) and np.array_equal(mine.values, theirs.values)
                for mine, theirs in zip(self.own_rows, other.own_rows, strict=False)
            )
        )

    def _smooth_weights(self) -> list[np.ndarray]:
        sides = self.mesh.topology.sides[:, 0]
        return [
            self.smooth_components(order, *self.first.frames(sides)) for order in self.row_orders()
        ]


def contrasted(first: SpaceData, second: SpaceData) -> tuple[str, str]:
    """Describe two unequal spaces for an error message, so that the difference shows."""
    if repr(first) != repr(second):
        return repr(first), repr(second)
    cause = "on another mesh" if first.mesh is not second.mesh else "with other rows"
    return repr(first), f"the like {cause}"


def require_one_mesh(first: SpaceData, second: SpaceData) -> None:
    if first.mesh is not second.mesh:
        raise ValueError(
            "{} and {} are on different meshes. Each of named, moved and refined gives a new mesh: "
            "make all spaces from the last one".format(*contrasted(first, second))
        )
    if first.backend is not second.backend:
        raise ValueError(f"one space is on {first.backend}, but the other on {second.backend}")
