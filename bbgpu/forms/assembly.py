"""The conforming CSR matrix, written directly: no COO, no sort, no atomics.

Unknowns are numbered by entity, and entities are grouped so that their rows have one shape.
The values of a group are then a dense slab, which one matrix product writes in place.

    interior row   its triangle's unknowns
    edge row       the first triangle's, then those of the second that are new
    vertex row     its own, each spoke's far vertex and edge, each corner's far edge and interior
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bbgpu.bernstein import EDGES
from bbgpu.mesh.topology import VertexGroup
from bbgpu.spaces.numbering import Numbering
from bbgpu_backends import Array, Sparse

from .terms import ElementMatrices

Task = Callable[[], None]


class Assembler:
    def __init__(self, numbering: Numbering) -> None:
        self.numbering, self.backend = numbering, numbering.backend
        self.topology, self.layout = topology, layout = numbering.topology, numbering.layout
        self.spoke_width, self.corner_width = (
            layout.vertex + layout.edge,
            layout.edge + layout.interior,
        )
        self.n_shared = layout.traces.shape[1]
        runs = [
            (len(g.vertices) * layout.vertex, self._vertex_width(g)) for g in topology.vertex_groups
        ]
        runs += [
            ((edges.stop - edges.start) * layout.edge, self._edge_width(local))
            for edges, local in topology.edge_groups
        ]
        runs.append((topology.n_triangles * layout.interior, layout.size))
        self.runs = runs  # (rows, entries in each)
        self.offsets = np.cumsum([0] + [rows * width for rows, width in runs]).tolist()
        self.nnz, self.token = self.offsets[-1], os.urandom(8)
        self.index_type = self.backend.xp.int32 if self.nnz < 2**31 else self.backend.xp.int64

    @staticmethod
    def of(numbering: Numbering) -> "Assembler":
        return numbering.cached("assembler", lambda: Assembler(numbering))

    def matrix(self, elements: ElementMatrices, out: Sparse = None) -> Sparse:
        shape = (self.numbering.size, self.numbering.size)
        if out is None:
            out = self.backend.csr(self.values(elements), *self.pattern(), shape)
        else:
            values, indices, indptr = self.backend.parts(out)
            if out.shape != shape or values.shape != (self.nnz,) or values.dtype != elements.dtype:
                raise ValueError(
                    "out must come from assemble() on the same space, with the same dtype"
                )
            self.values(elements, values)
            # Asked of a new view: sorting a transpose that shares the arrays leaves a stale flag.
            is_sorted = self.backend.with_values(out, values).has_sorted_indices
            if is_sorted or getattr(out, "_assembled_with", None) != (self.token, id(out.indices)):
                indptr[...] = self.pattern(indices)[1]
                out.has_canonical_format = out.has_sorted_indices = False
        # Only sorting reorders a matrix in place, so this mark tells whether the pattern is intact.
        out._assembled_with = self.token, id(out.indices)
        return out

    def _vertex_width(self, group: VertexGroup) -> int:
        spokes, corners = group.spokes.shape[1], group.corners.shape[1]
        return self.layout.vertex + spokes * self.spoke_width + corners * self.corner_width

    def _edge_width(self, local: tuple[int, ...]) -> int:
        return self.layout.size + (len(local) - 1) * (self.layout.size - self.n_shared)

    def _slabs(self, flat: Array) -> tuple[list[Array], list[Array], Array]:
        """Views (entities, rows, entries) of CSR storage: vertex groups, edge groups, interiors."""
        n_vertex, n_edge = len(self.topology.vertex_groups), len(self.topology.edge_groups)
        heights = (
            [self.layout.vertex] * n_vertex + [self.layout.edge] * n_edge + [self.layout.interior]
        )
        views = [
            self.backend.xp.reshape(
                flat[start : start + rows * width], (rows // max(height, 1), height, width)
            )
            for (rows, width), start, height in zip(self.runs, self.offsets, heights, strict=False)
        ]
        return views[:n_vertex], views[n_vertex:-1], views[-1]

    def _neighbours(self, edges: slice, n: int) -> Array:
        """The first n triangles of some edges."""
        return self.numbering.on_device("neighbours")[edges, :n]

    def _new_in_second(self, local: tuple[int, ...]) -> Array:
        return np.delete(np.arange(self.layout.size), self.layout.traces[local[1]])

    def _spoke_columns(self, edge: int, end: int) -> Array:
        return np.concatenate([self.layout.of(EDGES[edge, 1 - end]), self.layout.of(3 + edge)])

    def _corner_columns(self, corner: int) -> Array:
        return np.concatenate([self.layout.of(3 + corner), self.layout.of(6)])

    def _run(self, tasks: list[Task]) -> None:
        self.backend.run_all(lambda task: task(), tasks)

    # Values

    def values(self, elements: ElementMatrices, out: Array = None) -> Array:
        backend, xp, layout, topology = self.backend, self.backend.xp, self.layout, self.topology
        plan_slab = elements.slabs()
        values = backend.empty(self.nnz, elements.dtype) if out is None else out
        vertex_slabs, edge_slabs, interior_slab = self._slabs(values)
        unit, triangles = np.eye(layout.size), slice(0, topology.n_triangles)
        tasks: list[Task] = []

        def plan(
            items: slice, slab: Array, rows: list[Array], places: list[Array], edges: bool
        ) -> None:
            if 0 in slab.shape:
                return
            write, flat = plan_slab(rows, places), xp.reshape(slab, (slab.shape[0], -1))

            def task(chunk: slice) -> None:
                chosen = slice(items.start + chunk.start, items.start + chunk.stop)
                write(self._neighbours(chosen, len(rows)) if edges else chosen, flat[chunk, :])

            tasks.extend(
                partial(task, c) for c in backend.chunks(flat.shape[0], 16 * flat.shape[1] + 96)
            )

        for (edges, local), slab in zip(topology.edge_groups, edge_slabs, strict=True):
            places = np.zeros((len(local), layout.size, slab.shape[2]))
            places[0, :, : layout.size] = unit
            if len(local) == 2:
                places[1, layout.traces[local[1]], layout.traces[local[0]]] = 1
                places[1, self._new_in_second(local), np.arange(layout.size, slab.shape[2])] = 1
            plan(edges, slab, [layout.of(3 + edge) for edge in local], list(places), True)
        plan(triangles, interior_slab, [layout.of(6)], [unit], False)
        if not layout.vertex:
            self._run(tasks)
            return values

        def table(n: int, width: int) -> Array:
            return backend.empty((n, layout.vertex, width), elements.dtype)

        def by_vertex(columns: list[Array]) -> Array:
            return np.repeat([unit[:, c] for c in columns], layout.vertex, axis=0)

        spokes = table(2 * topology.n_edges, self.spoke_width)
        corners, own = (table(3 * triangles.stop, w) for w in (self.corner_width, layout.vertex))
        for edges, local in topology.edge_groups:
            rows = [np.concatenate([layout.of(end) for end in EDGES[edge]]) for edge in local]
            ends = [by_vertex([self._spoke_columns(edge, end) for end in (0, 1)]) for edge in local]
            slab = xp.reshape(
                spokes[2 * edges.start : 2 * edges.stop, ...], (edges.stop - edges.start, -1)
            )
            plan(edges, slab, rows, ends, True)
        for source, columns in ((corners, self._corner_columns), (own, layout.of)):
            slab = xp.reshape(source, (triangles.stop, 3 * layout.vertex * source.shape[2]))
            plan(
                triangles,
                slab,
                [np.arange(3 * layout.vertex)],
                [by_vertex([columns(c) for c in range(3)])],
                False,
            )
        self._run(tasks)
        self._fill_vertex_rows(
            vertex_slabs,
            lambda _, around: xp.sum(backend.take(own, around.mT), axis=0),
            spokes,
            corners,
        )
        return values

    def _fill_vertex_rows(
        self,
        slabs: list[Array],
        own: Callable[[Array, Array], Array],
        spokes: Array,
        corners: Array,
    ) -> None:
        """Gather from tables (members, rows, entries). own(ranks, corners) starts a row."""
        backend, xp = self.backend, self.backend.xp

        def upload() -> list[tuple[Array, Array]]:
            return [
                (backend.asarray(g.spokes), backend.asarray(g.corners))
                for g in self.topology.vertex_groups
            ]

        def task(slab: Array, first: int, star: tuple[Array, Array], chunk: slice) -> None:
            start = self.layout.vertex
            ranks = backend.arange(first + chunk.start, first + chunk.stop, dtype=xp.int32)
            slab[chunk, :, :start] = own(ranks, star[1][chunk, :])
            for table, members in zip((spokes, corners), star, strict=True):
                if table.shape[2]:
                    picked = xp.permute_dims(backend.take(table, members[chunk, :]), (0, 2, 1, 3))
                    picked = xp.reshape(picked, (*picked.shape[:2], -1))
                    slab[chunk, :, start : start + picked.shape[2]] = picked
                    start += picked.shape[2]

        tasks: list[Task] = []
        first = 0
        for slab, star in zip(slabs, self.topology.cached(("stars", backend), upload), strict=True):
            chunks = backend.chunks(slab.shape[0], 32 * slab.shape[1] * slab.shape[2])
            tasks += [partial(task, slab, first, star, chunk) for chunk in chunks]
            first += slab.shape[0]
        self._run(tasks)

    # Pattern

    def pattern(self, out: Array = None) -> tuple[Array, Array]:
        """Column indices and row pointers. Each matrix gets its own, since SciPy sorts in place."""
        backend, xp, layout, topology = self.backend, self.backend.xp, self.layout, self.topology
        numbering, take = self.numbering, self.backend.take
        indices = backend.empty(self.nnz, self.index_type) if out is None else out
        vertex_slabs, edge_slabs, interior_slab = self._slabs(indices)
        # Without edge or interior unknowns, the edges' ends say everything.
        starts: Array = numbering.starts if self.corner_width else None
        everything = np.arange(layout.size)
        tasks: list[Task] = []

        def unknowns(entities: Array, columns: tuple[Array, Array]) -> Array:
            return backend.take_columns(entities, columns[0]) + columns[1]

        def task(slab: Array, first_edge: int | None, n: int, columns: Any, chunk: slice) -> None:
            if first_edge is None:
                entities = starts[chunk, :]
            else:
                edges = slice(first_edge + chunk.start, first_edge + chunk.stop)
                entities = xp.reshape(take(starts, self._neighbours(edges, n)), (-1, 7 * n))
            slab[chunk, ...] = unknowns(entities, columns)[:, None, :]

        def plan(slab: Array, first_edge: int | None, n: int, columns: Any) -> None:
            if 0 in slab.shape:
                return
            chunks = backend.chunks(slab.shape[0], 4 * slab.shape[2] * (slab.shape[1] + 2) + 64)
            tasks.extend(partial(task, slab, first_edge, n, columns, chunk) for chunk in chunks)

        for (edges, local), slab in zip(topology.edge_groups, edge_slabs, strict=True):
            columns = numbering.columns(everything)
            if len(local) == 2:
                entities, places = numbering.columns(self._new_in_second(local))
                columns = xp.concat([columns[0], entities + 7]), xp.concat([columns[1], places])
            plan(slab, edges.start, len(local), columns)
        plan(interior_slab, None, 1, numbering.columns(everything))
        self._run(tasks)
        if layout.vertex:
            steps = backend.arange(layout.vertex, dtype=xp.int32)
            ends = take(
                numbering.on_device("vertex_rank") * layout.vertex, numbering.on_device("edges")
            )
            spokes = backend.empty((topology.n_edges, 2, self.spoke_width), xp.int32)
            along = backend.arange(numbering.first_edge, numbering.first_interior, dtype=xp.int32)
            for end in (0, 1):
                spokes[:, end, : layout.vertex] = ends[:, 1 - end, None] + steps
                spokes[:, end, layout.vertex :] = xp.reshape(along, (topology.n_edges, layout.edge))
            corners = backend.empty((3 * topology.n_triangles, 1, 0), xp.int32)
            if self.corner_width:
                far = numbering.columns(np.concatenate([self._corner_columns(c) for c in range(3)]))
                corners = xp.reshape(unknowns(starts, far), (-1, 1, self.corner_width))
            self._fill_vertex_rows(
                vertex_slabs,
                lambda ranks, _: (ranks * layout.vertex)[:, None, None] + steps,
                xp.reshape(spokes, (2 * topology.n_edges, 1, self.spoke_width)),
                corners,
            )
        pointers = [
            backend.arange(start, start + rows * width, width, dtype=self.index_type)
            for (rows, width), start in zip(self.runs, self.offsets, strict=False)
            if rows
        ]
        return indices, xp.concat([*pointers, backend.asarray([self.nnz], self.index_type)])
