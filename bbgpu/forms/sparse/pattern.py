"""The pattern of the conforming CSR matrix, written directly: no COO, no sort, no atomics.

Unknowns are numbered by entity, and entities are grouped so that their rows have one shape.
The rows of a group are then a dense slab.

    vertex row     its own, each spoke's far vertex and edge, each corner's far edge and interior
    edge row       the first triangle's unknowns, then those of the second that are new
    interior row   its triangle's
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu.bernstein import EDGES
from bbgpu.bernstein.elements import N_ENTITIES
from bbgpu.constraints.dofmap import DofMap
from bbgpu_backends import Array

Task = Callable[[], None]


class Slab(NamedTuple):
    """Where the rows of one group of entities lie in the CSR storage."""

    start: int
    entities: int
    height: int  # rows of each entity
    width: int  # entries of each row

    @property
    def stop(self) -> int:
        return self.start + self.entities * self.height * self.width


class Star(NamedTuple):
    """A group of vertices, on the device."""

    first_rank: int
    spokes: Array
    corners: Array


class Pattern:
    """The row pointers and column indices of a dof map's matrix,
    as slabs of equally shaped rows.
    """

    def __init__(self, dofmap: DofMap) -> None:
        self.dofmap = dofmap
        self.backend = dofmap.backend
        topology = dofmap.topology
        layout = dofmap.layout
        self.topology = topology
        self.layout = layout
        self.spoke_width = layout.vertex + layout.edge
        self.corner_width = layout.edge + layout.interior
        self.slabs: list[Slab] = []
        for vertices, spokes, corners in topology.vertex_groups:
            around = spokes.shape[1] * self.spoke_width + corners.shape[1] * self.corner_width
            self._add(len(vertices), layout.vertex, layout.vertex + around)
        for edges, local in topology.edge_groups:
            width = layout.size + sum(len(self.new_beyond(edge)) for edge in local[1:])
            self._add(edges.stop - edges.start, layout.edge, width)
        self._add(topology.n_triangles, layout.interior, layout.size)
        self.nnz = self.slabs[-1].stop
        self.index_type = self.backend.xp.int32 if self.nnz < 2**31 else self.backend.xp.int64

    def _add(self, entities: int, height: int, width: int) -> None:
        self.slabs.append(Slab(self.slabs[-1].stop if self.slabs else 0, entities, height, width))

    def views(self, flat: Array) -> tuple[list[Array], list[Array], Array]:
        """View CSR storage as (entities, rows, entries) by vertex group, by edge group, and for
        interiors.
        """
        views = [self.backend.xp.reshape(flat[s.start : s.stop], tuple(s[1:])) for s in self.slabs]
        n = len(self.topology.vertex_groups)
        return views[:n], views[n:-1], views[-1]

    def neighbours(self, edges: slice, chunk: slice, n_sides: int) -> Array:
        """The triangles of a chunk of a group of edges."""
        chosen = slice(edges.start + chunk.start, edges.start + chunk.stop)
        return self.dofmap.on_device("neighbours")[chosen, :n_sides]

    def stars(self) -> list[Star]:
        def upload() -> list[Star]:
            groups = self.topology.vertex_groups
            send = self.backend.asarray
            firsts = np.cumsum([0] + [len(group.vertices) for group in groups]).tolist()
            return [Star(firsts[i], send(g.spokes), send(g.corners)) for i, g in enumerate(groups)]

        return self.topology.cached(("stars", self.backend), upload)

    # Local functions, in the order in which rows list them

    def new_beyond(self, edge: int) -> Array:
        return np.delete(np.arange(self.layout.size), self.layout.traces[edge])

    def along_spoke(self, edge: int, end: int) -> Array:
        far = EDGES[edge, 1 - end]
        return np.concatenate([self.layout.on_vertex(far), self.layout.on_edge(edge)])

    def beyond_corner(self, corner: int) -> Array:
        return np.concatenate([self.layout.on_edge(corner), self.layout.inside])

    def run(self, tasks: list[Task]) -> None:
        self.backend.run_all(lambda task: task(), tasks)

    def fill_stars(self, views: list[Array], own: Array, spokes: Array, corners: Array) -> None:
        """Fill vertex rows from tables (members, rows, entries).

        `own` has a member for each corner.
        """
        self.run(
            [
                partial(self._fill_star, view, star, (own, spokes, corners), chunk)
                for view, star in zip(views, self.stars(), strict=True)
                for chunk in self.backend.chunks(view.shape[0], 32 * view.shape[1] * view.shape[2])
            ]
        )

    def _fill_star(self, view: Array, star: Star, tables: tuple[Array, ...], chunk: slice) -> None:
        """Fill the rows of some vertices: their own columns, then their spokes', then their
        corners'.
        """
        backend = self.backend
        xp = self.backend.xp
        start = self.layout.vertex
        own = backend.take(tables[0], star.corners[chunk, :].mT)
        # Values add up, while indices are the same from every corner.
        view[chunk, :, :start] = (
            own[0, ...] if view.dtype == self.index_type else xp.sum(own, axis=0)
        )
        for table, members in zip(tables[1:], (star.spokes, star.corners), strict=True):
            if table.shape[2]:
                picked = xp.permute_dims(backend.take(table, members[chunk, :]), (0, 2, 1, 3))
                picked = xp.reshape(picked, (*picked.shape[:2], -1))
                view[chunk, :, start : start + picked.shape[2]] = picked
                start += picked.shape[2]

    # Column indices

    def write_indices(self, indices: Array) -> None:
        """Write the column indices. Each matrix gets its own, since SciPy sorts in place."""
        vertex_views, edge_views, interior_view = self.views(indices)
        tasks = self._index_tasks(interior_view, None, (0,))
        for (edges, local), view in zip(self.topology.edge_groups, edge_views, strict=True):
            tasks += self._index_tasks(view, edges, local)
        self.run(tasks)
        if self.layout.vertex:
            self.fill_stars(vertex_views, *self._star_indices())

    def pointers(self) -> Array:
        backend = self.backend
        pointers = [
            backend.arange(slab.start, slab.stop, slab.width, dtype=self.index_type)
            for slab in self.slabs
            if slab.stop > slab.start
        ]
        return backend.xp.concat([*pointers, backend.asarray([self.nnz], self.index_type)])

    def _index_tasks(self, view: Array, edges: slice | None, local: tuple[int, ...]) -> list[Task]:
        """Make tasks that write the column indices of a slab of edges, or of the interiors."""
        if 0 in view.shape:
            return []
        backend = self.backend
        xp = self.backend.xp
        entities, places = self.dofmap.columns(np.arange(self.layout.size))
        for edge in local[1:]:
            more = self.dofmap.columns(self.new_beyond(edge))
            entities = xp.concat([entities, more[0] + N_ENTITIES])
            places = xp.concat([places, more[1]])
        starts = self.dofmap.starts

        def write(chunk: slice) -> None:
            triangles = chunk if edges is None else self.neighbours(edges, chunk, len(local))
            firsts = xp.reshape(backend.take(starts, triangles), (-1, N_ENTITIES * len(local)))
            view[chunk, ...] = (backend.take_columns(firsts, entities) + places)[:, None, :]

        chunks = backend.chunks(view.shape[0], 4 * view.shape[2] * (view.shape[1] + 2) + 64)
        return [partial(write, chunk) for chunk in chunks]

    def _star_indices(self) -> tuple[Array, Array, Array]:
        """The tables of column indices that `fill_stars` takes: by corner's vertex, spoke and
        corner.
        """
        backend = self.backend
        xp = self.backend.xp
        dofmap = self.dofmap
        layout = self.layout
        n_edges = self.topology.n_edges
        n_corners = 3 * self.topology.n_triangles
        steps = backend.arange(layout.vertex, dtype=xp.int32)
        firsts = dofmap.on_device("vertex_rank") * layout.vertex
        own = xp.reshape(backend.take(firsts, dofmap.on_device("cells")), (-1, 1, 1)) + steps
        ends = backend.take(firsts, dofmap.on_device("edges"))
        spokes = backend.empty((n_edges, 2, self.spoke_width), xp.int32)
        along = backend.arange(dofmap.first_edge, dofmap.first_interior, dtype=xp.int32)
        for end in (0, 1):
            spokes[:, end, : layout.vertex] = ends[:, 1 - end, None] + steps
            spokes[:, end, layout.vertex :] = xp.reshape(along, (n_edges, layout.edge))
        corners = backend.empty((n_corners, 1, 0), xp.int32)
        if self.corner_width:
            entities, places = dofmap.columns(np.concatenate([*map(self.beyond_corner, range(3))]))
            far = backend.take_columns(dofmap.starts, entities) + places
            corners = xp.reshape(far, (n_corners, 1, self.corner_width))
        return own, xp.reshape(spokes, (2 * n_edges, 1, self.spoke_width)), corners
