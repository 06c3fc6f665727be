"""Conforming unknowns, numbered by mesh entity. This is the closed-form Z of the de Rham spaces."""

import numpy as np

from bbgpu.bernstein.elements import FIRST_EDGE, INTERIOR, N_ENTITIES, Layout
from bbgpu.core.caching import Cached
from bbgpu.mesh import MeshError
from bbgpu.mesh.topology import Topology
from bbgpu_backends import Array, Backend, Sparse, to_numpy


class DofMap(Cached):
    """The map from each triangle's local functions to the conforming degrees of freedom.

    Those of vertices come first, in the order of their groups; then those of edges, then of
    triangles.
    """

    def __init__(self, topology: Topology, layout: Layout, backend: Backend) -> None:
        self.topology = topology
        self.layout = layout
        self.backend = backend
        self.first_edge = layout.vertex * topology.n_vertices
        self.first_interior = self.first_edge + layout.edge * topology.n_edges
        self.size = self.first_interior + layout.interior * topology.n_triangles
        self.n_broken = layout.size * topology.n_triangles
        if self.n_broken >= 2**31:
            raise MeshError(f"{self.n_broken:,} broken coefficients are beyond the limit of 2^31")

    @staticmethod
    def of(topology: Topology, layout: Layout, backend: Backend) -> "DofMap":
        """The one map that all spaces with this layout and topology share,
        whatever their geometry.
        """
        return topology.cached((layout, backend), lambda: DofMap(topology, layout, backend))

    def on_device(self, name: str) -> Array:
        """An array of the topology, sent over once."""
        topology = self.topology
        backend = self.backend
        return topology.cached((name, backend), lambda: backend.asarray(getattr(topology, name)))

    @property
    def starts(self) -> Array:
        """The first unknown of each of a triangle's entities, as (n_triangles, entities)."""

        def compute() -> Array:
            """Number the vertices by rank, and the edges and triangles as they come."""
            backend = self.backend
            layout = self.layout
            n = self.topology.n_triangles
            starts = backend.zeros((n, N_ENTITIES), backend.xp.int32)
            if layout.vertex:
                firsts = self.on_device("vertex_rank") * layout.vertex
                starts[:, :FIRST_EDGE] = backend.take(firsts, self.on_device("cells"))
            if layout.edge:
                starts[:, FIRST_EDGE:INTERIOR] = (
                    self.on_device("cell_edges") * layout.edge + self.first_edge
                )
            triangles = backend.arange(n, dtype=backend.xp.int32)
            starts[:, INTERIOR] = triangles * layout.interior + self.first_interior
            return starts

        return self.cached("starts", compute)

    def columns(self, local: Array) -> tuple[Array, Array]:
        """For local functions: their entities, and their places within them, on the device."""
        entities = self.layout.entities
        places = np.arange(len(entities)) - np.searchsorted(entities, entities)
        places = places.astype(np.int32)
        return self.backend.asarray(entities[local]), self.backend.asarray(places[local])

    @property
    def unknowns(self) -> Array:
        """The conforming unknown of each broken coefficient, as (n_triangles, k)."""

        def compute() -> Array:
            entities, places = self.columns(np.arange(self.layout.size))
            return self.backend.take_columns(self.starts, entities) + places

        return self.cached("unknowns", compute)

    @property
    def spread(self) -> Sparse:
        """Z, which copies each unknown to its triangles."""
        flat = self.backend.xp.reshape(self.unknowns, (-1,))
        return self.cached("spread", lambda: self.backend.selection(flat, self.size))

    def gather(self, conforming: Array) -> Array:
        """Z x, as (n_triangles, k, ...)."""
        return self.backend.take(conforming, self.unknowns)

    def scatter(self, local: Array) -> Array:
        """Zᵀ b for b of shape (n_triangles, k, ...)."""
        flat = self.backend.xp.reshape(local, (self.n_broken, *local.shape[2:]))
        return self.backend.apply(self.backend.adjoint(self.spread), flat)

    @property
    def by_function(self) -> Array:
        """`unknowns` as (k, n_triangles), the order in which batches keep their coefficients."""
        xp = self.backend.xp
        return self.cached(
            "by function",
            lambda: xp.reshape(xp.reshape(self.unknowns.mT, (-1,)), (self.layout.size, -1)),
        )

    def summed(self, local: Array) -> Array:
        """Zᵀ b for b of shape (k, n_triangles, columns)."""
        backend = self.backend
        flat = backend.xp.reshape(self.by_function, (-1,))
        sums = self.cached(
            "sums", lambda: backend.adjoint(backend.selection(flat, self.size)).tocsr()
        )
        return backend.apply(sums, backend.xp.reshape(local, (self.n_broken, local.shape[2])))

    def collapsed(self, local: Array) -> Array:
        """The x of coefficients Z x, which are given as (n_triangles, k, columns)."""
        backend = self.backend

        def owners() -> Array:
            result = np.empty(self.size, np.int64)
            result[to_numpy(self.unknowns).ravel()] = np.arange(self.n_broken)
            return backend.asarray(result)

        flat = backend.xp.reshape(local, (self.n_broken, local.shape[2]))
        return backend.take(flat, self.cached("owners", owners))

    def jumps(self) -> Sparse:
        """C: on each interior edge, the first triangle's trace minus the second's."""
        backend = self.backend
        xp = self.backend.xp
        traces = self.layout.traces.astype(np.int32)
        n_edges = self.topology.n_interior_edges
        n = traces.shape[1]
        columns = backend.empty((n_edges, 2 * n), xp.int32)
        offsets = self.on_device("neighbours")[:n_edges, :] * self.layout.size
        alternate = backend.arange(2 * n) % 2
        for edges, local in self.topology.edge_groups:
            if len(local) == 2:
                pairs = backend.asarray(traces[list(local)].T.ravel())
                columns[edges, :] = backend.take_columns(offsets[edges, :], alternate) + pairs
        signs = backend.empty(columns.shape)
        signs[...] = backend.asarray(np.tile([1.0, -1.0], n))
        indptr = backend.arange(0, 2 * n * n_edges + 1, 2, dtype=xp.int32)
        flat = [xp.reshape(x, (-1,)) for x in (signs, columns)]
        return backend.csr(flat[0], flat[1], indptr, (n * n_edges, self.n_broken))
