"""The values of the conforming CSR matrix, slab by slab. `pattern.py` describes the rows."""

import os
from functools import partial

import numpy as np

from bbgpu.bernstein import EDGES
from bbgpu.constraints.numbering import Numbering
from bbgpu_backends import Array, Sparse

from .pattern import Pattern, Task
from .slabs import Side, Source, Writer
from .terms import ElementMatrices

MARK = "_bbgpu_pattern"  # an attribute of a matrix that was assembled here


class Assembler:
    def __init__(self, numbering: Numbering) -> None:
        self.pattern, self.backend, self.layout = (
            Pattern(numbering),
            numbering.backend,
            numbering.layout,
        )
        self.shape, self.token = (numbering.size, numbering.size), os.urandom(8)

    @staticmethod
    def of(numbering: Numbering) -> "Assembler":
        return numbering.cached("assembler", lambda: Assembler(numbering))

    def matrix(self, elements: ElementMatrices, out: Sparse | None = None) -> Sparse:
        if out is None:
            out = self.backend.csr(self.values(elements), *self.pattern.arrays(), self.shape)
        else:
            values, indices, indptr = self.backend.parts(out)
            if (out.shape, values.shape, values.dtype) != (
                self.shape,
                (self.pattern.nnz,),
                elements.dtype,
            ):
                raise ValueError(
                    "out must come from assemble() on the same space, with the same dtype"
                )
            self.values(elements, values)
            # Asked of a new view: sorting a transpose that shares the arrays leaves a stale flag.
            is_sorted = self.backend.with_values(out, values).has_sorted_indices
            if is_sorted or getattr(out, MARK, None) != (self.token, id(out.indices)):
                indptr[...] = self.pattern.arrays(indices)[1]
                out.has_canonical_format = out.has_sorted_indices = False
        # Only sorting reorders a matrix in place, so this mark tells whether the pattern is intact.
        setattr(out, MARK, (self.token, id(out.indices)))
        return out

    def values(self, elements: ElementMatrices, out: Array | None = None) -> Array:
        pattern, layout, source = self.pattern, self.layout, Source(elements)
        values = self.backend.empty(pattern.nnz, elements.dtype) if out is None else out
        vertex_views, edge_views, interior_view = pattern.views(values)
        tasks = self._tasks(source, interior_view, None, [Side(layout.inside, np.eye(layout.size))])
        for (edges, local), view in zip(pattern.topology.edge_groups, edge_views, strict=True):
            tasks += self._tasks(source, view, edges, self._edge_sides(local, view.shape[2]))
        pattern.run(tasks)
        if layout.vertex:
            pattern.fill_stars(vertex_views, *self._star_values(source))
        return values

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
        layout, unit = self.layout, np.eye(self.layout.size)
        rows = np.concatenate([layout.on_vertex(vertex) for vertex in vertices])
        return Side(rows, np.repeat([unit[:, c] for c in columns], layout.vertex, axis=0))

    def _star_values(self, source: Source) -> tuple[Array, Array, Array]:
        """What each corner adds to its own columns; and the entries by spoke and by corner."""
        backend, pattern, layout = self.backend, self.pattern, self.layout
        n_edges, n_triangles = pattern.topology.n_edges, pattern.topology.n_triangles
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
        self, source: Source, out: Array, edges: slice | None, sides: list[Side]
    ) -> list[Task]:
        """Write `out`, which has an item for each of some edges, or else for each triangle."""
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
