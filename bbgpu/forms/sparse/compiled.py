"""The slabs of `pattern.py`, written by compiled kernels."""

from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bbgpu.bernstein import EDGES
from bbgpu_backends import WORTH_LOADING, Backend, job_size

from .pattern import Pattern, Star, Task
from .slabs import FromFactors, GatherSource, Side

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels

ENTRIES_AT_ONCE = 1 << 19


def assembly_kernels(backend: Backend, n_triangles: int, k: int) -> "Kernels | None":
    """The kernels, if assembling so much pays for them. It is about a tenth of a solve's work."""
    size = job_size(n_triangles, k)
    return backend.kernels(size if size >= 10 * WORTH_LOADING else 0)


class CompiledSlabs:
    """Makes the tasks that write a CSR matrix by kernels.

    `indices` is empty if they are in place.
    """

    def __init__(
        self,
        kernels: "Kernels",
        pattern: Pattern,
        source: GatherSource,
        values: np.ndarray,
        indices: np.ndarray,
    ) -> None:
        self.kernels = kernels
        self.pattern = pattern
        self.source = source
        self.values = values
        self.indices = indices
        k = pattern.layout.size
        self.table = np.require(source.table, requirements=["C", "W"]).reshape(-1)
        self.stride = len(self.table) // pattern.topology.n_triangles
        self.starts = kernels.integers(pattern.dofmap.starts)
        self.places = np.arange(k * k).reshape(k, k) if source.places is None else source.places

    def _pieces(self, slab: int) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """Some of a slab's entities, with their values and their indices."""
        start, n, height, width = self.pattern.slabs[slab]
        size = height * width
        if not size:
            return []
        bounds = [*range(0, n, max(1, ENTRIES_AT_ONCE // size)), n]
        spans = [slice(start + a * size, start + b * size) for a, b in pairwise(bounds)]
        return [
            (slice(*ends), self.values[span], self.indices[span])
            for ends, span in zip(pairwise(bounds), spans, strict=True)
        ]

    def tasks(self, slab: int, triangles: np.ndarray, sides: list[Side]) -> list[Task]:
        """Make the tasks for a slab of edges or of interiors, whose entities lie on `triangles`."""
        pieces = self._pieces(slab)
        if not pieces:
            return []
        kernels = self.kernels
        integers = self.kernels.integers
        given = [side.placement.any(axis=0) for side in sides]
        local = [side.placement.argmax(axis=0) for side in sides]
        items = [self.places[side.rows][:, x] for side, x in zip(sides, local, strict=True)]
        owners = np.broadcast_to(~given[0], items[0].shape)
        both = np.broadcast_to(given[0] & given[-1] & (len(sides) > 1), owners.shape)
        own = np.where(given[0], local[0], local[-1])
        columns = integers(np.stack([~given[0], *self.pattern.dofmap.columns(own)]))
        placed = (
            -FromFactors(self.source, sides).placed if self.source.is_factored else self.table[:0]
        )
        recipe = (
            placed.ravel(),
            integers(np.stack([np.where(owners, items[-1], items[0]).ravel(), owners.ravel()])),
            integers(np.stack([items[-1][both], np.flatnonzero(both)])),
        )

        def write(chunk: slice, values: np.ndarray, indices: np.ndarray) -> None:
            neighbours = integers(triangles[chunk, :])
            kernels.slab_values(neighbours, self.table, self.stride, *recipe, values)
            if len(indices):
                kernels.slab_indices(neighbours, self.starts, columns, indices)

        return [partial(write, *piece) for piece in pieces]

    def vertex_tasks(self) -> list[Task]:
        """Make the tasks for the slabs of all vertices."""
        pattern = self.pattern
        layout = self.pattern.layout
        integers = self.kernels.integers
        if not layout.vertex:
            return []
        rows = np.stack([layout.on_vertex(v) for v in range(3)])[:, :, None]
        local = np.stack([self._around(v) for v in range(3)])
        items = self.places[rows, local[:, None, :]]
        placed = self.table[:0]
        reference = self.source.elements.reference
        if reference is not None and self.source.is_factored:
            placed = (
                -reference[:, rows, local[:, None, :]].swapaxes(0, 1).astype(placed.dtype).ravel()
            )
        edges = pattern.topology.cell_edges
        columns = np.stack(pattern.dofmap.columns(local))
        widths = layout.vertex, pattern.spoke_width, pattern.corner_width
        dofmap = integers(edges), self.starts, widths, integers(columns)
        recipe = (*dofmap, self.table, self.stride, placed, integers(items))

        def write(star: Star, chunk: slice, values: np.ndarray, indices: np.ndarray) -> None:
            spokes = integers(star.spokes[chunk, :])
            corners = integers(star.corners[chunk, :])
            scratch = np.empty(items.size + 8, values.dtype)
            self.kernels.vertex_rows(spokes, corners, *recipe, values, indices, scratch)

        stars = enumerate(pattern.stars())
        return [partial(write, star, *piece) for i, star in stars for piece in self._pieces(i)]

    def _around(self, vertex: int) -> np.ndarray:
        """The local functions in the order of a vertex's row."""
        pattern = self.pattern
        spokes = [pattern.along_spoke(*spoke) for spoke in np.argwhere(vertex == EDGES).tolist()]
        own = pattern.layout.on_vertex(vertex)
        beyond = pattern.beyond_corner(vertex)
        return np.concatenate([own, *spokes, beyond])
