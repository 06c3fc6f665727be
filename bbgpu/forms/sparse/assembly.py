"""The values of the conforming CSR matrix, slab by slab. `pattern.py` describes the rows."""

import os
from functools import partial

import numpy as np

from bbgpu.bernstein import EDGES
from bbgpu.constraints.dofmap import DofMap
from bbgpu_backends import Array, Sparse, one_blas_thread

from ..terms import ElementMatrices
from .compiled import CompiledSlabs, assembly_kernels
from .pattern import Pattern, Task
from .slabs import GatherSource, Side, Writer

MARK = "_bbgpu_pattern"  # an attribute of a matrix that was assembled here


class Assembler:
    """Adds element matrices into the conforming CSR matrix of one dof map."""

    def __init__(self, dofmap: DofMap) -> None:
        self.pattern = Pattern(dofmap)
        self.backend = dofmap.backend
        self.layout = dofmap.layout
        self.shape = (dofmap.size, dofmap.size)
        self.token = os.urandom(8)

    @staticmethod
    def of(dofmap: DofMap) -> "Assembler":
        return dofmap.cached("assembler", lambda: Assembler(dofmap))

    def matrix(self, elements: ElementMatrices, out: Sparse | None = None) -> Sparse:
        """Assemble a new CSR matrix, or new values into `out`."""
        backend = self.backend
        pattern = self.pattern
        if out is not None:
            self._require_fit(out, elements)
        if backend.sorts_matrices:
            return self._sorted_matrix(elements, out)
        if out is None:
            values, indices = (
                backend.empty(pattern.nnz, x) for x in (elements.dtype, pattern.index_type)
            )
            self._fill(elements, values, indices)
            out = backend.csr(values, indices, pattern.pointers(), self.shape)
        else:
            values, indices, indptr = backend.parts(out)
            # Asked of a new view: sorting a transpose that shares the arrays leaves a stale flag.
            is_sorted = backend.with_values(out, values).has_sorted_indices
            is_intact = not is_sorted and getattr(out, MARK, None) == (self.token, id(out.indices))
            self._fill(elements, values, indices[:0] if is_intact else indices)
            if not is_intact:
                indptr[...] = pattern.pointers()
                out.has_canonical_format = False
                out.has_sorted_indices = False
        # Only sorting reorders a matrix in place, so this mark tells whether the pattern is intact.
        setattr(out, MARK, (self.token, id(out.indices)))
        return out

    def _require_fit(self, out: Sparse, elements: ElementMatrices) -> None:
        values = self.backend.parts(out)[0]
        if (out.shape, values.shape, values.dtype) != (
            self.shape,
            (self.pattern.nnz,),
            elements.dtype,
        ):
            raise ValueError("out must come from assemble() on the same space, with the same dtype")

    def _sorted_matrix(self, elements: ElementMatrices, out: Sparse | None) -> Sparse:
        """Assemble with sorted columns, as cuSPARSE needs, through a cached permutation."""
        backend = self.backend
        xp = self.backend.xp
        pattern = self.pattern

        def sort() -> tuple[Array, Array, Array]:
            indices = backend.empty(pattern.nnz, pattern.index_type)
            indptr = pattern.pointers()
            pattern.write_indices(indices)
            rows = xp.searchsorted(
                indptr, backend.arange(pattern.nnz, dtype=indptr.dtype), side="right"
            )
            order = xp.argsort(backend.cast(rows, xp.int64) * self.shape[1] + indices)
            return backend.cast(order, indices.dtype), backend.take(indices, order), indptr

        order, *structure = pattern.dofmap.cached("sorted pattern", sort)
        values = backend.take(self.values(elements), order)
        if out is None:
            indices, indptr = (xp.asarray(x, copy=True) for x in structure)
            return backend.in_order(backend.csr(values, indices, indptr, self.shape))
        for own, new in zip(backend.parts(out), (values, *structure), strict=True):
            own[...] = new
        return backend.in_order(out)

    def values(self, elements: ElementMatrices) -> Array:
        values = self.backend.empty(self.pattern.nnz, elements.dtype)
        self._fill(elements, values, self.backend.empty(0, self.pattern.index_type))
        return values

    @one_blas_thread()
    def _fill(self, elements: ElementMatrices, values: Array, indices: Array) -> None:
        """Write the CSR values, and the column indices unless `indices` is empty."""
        pattern = self.pattern
        layout = self.layout
        source = GatherSource(elements)
        topology = pattern.topology
        vertex_views, edge_views, interior_view = pattern.views(values)
        inside = [Side(layout.inside, np.eye(layout.size))]
        groups = [
            (edges, self._edge_sides(local, view.shape[2]), view)
            for (edges, local), view in zip(topology.edge_groups, edge_views, strict=True)
        ]
        kernels = assembly_kernels(self.backend, topology.n_triangles, layout.size)
        if kernels and np.asarray(values).dtype.char in "dD":
            slabs = CompiledSlabs(kernels, pattern, source, np.asarray(values), np.asarray(indices))
            tasks = slabs.vertex_tasks()
            for slab, (edges, sides, _) in enumerate(groups, len(vertex_views)):
                tasks += slabs.tasks(slab, topology.neighbours[edges, : len(sides)], sides)
            triangles = np.arange(topology.n_triangles, dtype=np.int32)[:, None]
            return pattern.run(tasks + slabs.tasks(-1, triangles, inside))
        tasks = self._tasks(source, interior_view, None, inside)
        for edges, sides, view in groups:
            tasks += self._tasks(source, view, edges, sides)
        pattern.run(tasks)
        if layout.vertex:
            pattern.fill_stars(vertex_views, *self._star_values(source))
        if indices.shape[0]:
            pattern.write_indices(indices)

    def _edge_sides(self, local: tuple[int, ...], width: int) -> list[Side]:
        layout = self.layout
        sides = [Side(layout.on_edge(local[0]), np.eye(layout.size, width))]
        for edge in local[1:]:
            placement = np.zeros((layout.size, width))
            placement[layout.traces[edge], layout.traces[local[0]]] = 1
            placement[self.pattern.new_beyond(edge), np.arange(layout.size, width)] = 1
            sides.append(Side(layout.on_edge(edge), placement))
        return sides

    def _vertex_side(self, vertices: list[int], columns: list[Array]) -> Side:
        """The rows of some vertices, each with its own columns."""
        layout = self.layout
        unit = np.eye(self.layout.size)
        rows = np.concatenate([layout.on_vertex(vertex) for vertex in vertices])
        return Side(rows, np.repeat([unit[:, c] for c in columns], layout.vertex, axis=0))

    def _star_values(self, source: GatherSource) -> tuple[Array, Array, Array]:
        """What each corner adds to its own columns; and the entries by spoke and by corner."""
        backend = self.backend
        pattern = self.pattern
        layout = self.layout
        n_edges = pattern.topology.n_edges
        n_triangles = pattern.topology.n_triangles
        own, spokes, corners = (
            backend.empty((*members, layout.vertex, width), source.elements.dtype)
            for members, width in (
                ((n_triangles, 3), layout.vertex),
                ((n_edges, 2), pattern.spoke_width),
                ((n_triangles, 3), pattern.corner_width),
            )
        )
        tasks = []
        for edges, local in pattern.topology.edge_groups:
            sides = [
                self._vertex_side(EDGES[edge], [pattern.along_spoke(edge, end) for end in (0, 1)])
                for edge in local
            ]
            tasks += self._tasks(source, spokes[edges, ...], edges, sides)
        for table, columns in (own, layout.on_vertex), (corners, pattern.beyond_corner):
            side = self._vertex_side([0, 1, 2], [columns(corner) for corner in range(3)])
            tasks += self._tasks(source, table, None, [side])
        pattern.run(tasks)
        own, spokes, corners = (
            backend.xp.reshape(x, (x.shape[0] * x.shape[1], *x.shape[2:]))
            for x in (own, spokes, corners)
        )
        return own, spokes, corners

    def _tasks(
        self, source: GatherSource, out: Array, edges: slice | None, sides: list[Side]
    ) -> list[Task]:
        """Make tasks that write `out`, which has an item for each of some edges, or for each
        triangle.
        """
        if 0 in out.shape:
            return []
        flat = self.backend.xp.reshape(out, (out.shape[0], -1))
        write = partial(self._write, source.writer(sides), flat, edges, len(sides))
        return [
            partial(write, c) for c in self.backend.chunks(out.shape[0], 16 * flat.shape[1] + 96)
        ]

    def _write(
        self, writer: Writer, out: Array, edges: slice | None, n_sides: int, chunk: slice
    ) -> None:
        triangles = chunk if edges is None else self.pattern.neighbours(edges, chunk, n_sides)
        writer.write(triangles, out[chunk, :])
