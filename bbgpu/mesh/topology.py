"""Who touches whom, on the host.

Each triangle lists its vertices in ascending order, so the two triangles of an edge run along it
in the same direction and no basis function ever needs a sign or a reversal.

A *side* is 3 * triangle + local edge, a *corner* is 3 * triangle + local vertex, and a *spoke* is
2 * edge + end.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from bbgpu.bernstein import EDGES
from bbgpu.core.caching import Cached

from .errors import MeshError

# +1 where a local edge runs counterclockwise around the reference triangle.
EDGE_SENSE = np.array([1, -1, 1], np.int8)


class EdgeGroup(NamedTuple):
    """A run of edges with the same local index in each of their one or two triangles."""

    edges: slice
    local: tuple[int, ...]


class VertexGroup(NamedTuple):
    """Vertices with equally many spokes and corners."""

    vertices: np.ndarray
    spokes: np.ndarray
    corners: np.ndarray


def components(n: int, first: np.ndarray, second: np.ndarray) -> tuple[int, np.ndarray]:
    """Connected components of the graph on n nodes with the given links."""
    from scipy.sparse.csgraph import connected_components

    graph = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), shape=(n, n))
    return connected_components(graph, directed=False)


def _members(labels: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Positions sorted by label, and where each label starts: a counting sort."""
    steps = np.arange(len(labels) + 1, dtype=np.int32)
    table = scipy.sparse.csr_array((np.ones(len(labels), bool), labels, steps), (len(labels), n))
    by_label = table.tocsc()
    return by_label.indices, by_label.indptr


class Topology(Cached):
    def __init__(self, cells: np.ndarray, n_vertices: int, vertex_ids: np.ndarray) -> None:
        """`vertex_ids` are the numbers by which errors call the vertices."""
        self.cells, self.n_vertices, self.n_triangles = cells, n_vertices, len(cells)
        self._find_edges(vertex_ids)
        self._refuse_pinches(vertex_ids)
        self._group_vertices()

    def _find_edges(self, vertex_ids: np.ndarray) -> None:
        low, high = (self.cells[:, EDGES[:, end]].ravel() for end in (0, 1))
        keys = low.astype(np.int64) * self.n_vertices + high
        order = np.argsort(keys)
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        counts = np.diff(starts, append=len(keys))
        if counts.max() > 2:
            side = order[starts[counts.argmax()]]
            raise MeshError(
                f"non-manifold mesh: {np.count_nonzero(counts > 2)} edges belong to more than two "
                f"triangles, such as the edge from point {vertex_ids[low[side]]} to "
                f"{vertex_ids[high[side]]}"
            )
        one, other = order[starts], order[starts + counts - 1]
        first, second = np.minimum(one, other), np.maximum(one, other)
        twice = (counts == 2) & (self.cells.ravel()[first] == self.cells.ravel()[second])
        if twice.any():
            at = twice.argmax()
            raise MeshError(f"triangles {first[at] // 3} and {second[at] // 3} are the same")
        kinds = np.where(counts == 2, 3 * (first % 3) + second % 3, 9 + first % 3)
        # Within a kind, edges follow their first triangle, which makes gathers sequential.
        by_kind = np.argsort(kinds * len(keys) + first)
        bounds = np.concatenate([[0], np.cumsum(np.bincount(kinds, minlength=12))]).tolist()
        self.edge_groups = [
            EdgeGroup(slice(*bounds[kind : kind + 2]), divmod(kind, 3) if kind < 9 else (kind - 9,))
            for kind in range(12)
            if bounds[kind + 1] > bounds[kind]
        ]
        self.n_edges, self.n_interior_edges = len(first), bounds[9]
        # Interior edges come first. A boundary edge lists its only side twice.
        self.sides = np.stack([first[by_kind], second[by_kind]], axis=1).astype(np.int32)
        self.neighbours = self.sides // 3
        self.edges = np.stack([low[self.sides[:, 0]], high[self.sides[:, 0]]], axis=1)
        self.cell_edges = np.empty((self.n_triangles, 3), np.int32)
        self.cell_edges.ravel()[self.sides] = np.arange(self.n_edges)[:, None]

    def _refuse_pinches(self, vertex_ids: np.ndarray) -> None:
        sides = self.sides[: self.n_interior_edges]
        corners = (sides - sides % 3)[..., None] + EDGES.astype(np.int32)[sides % 3]
        n_fans, fans = components(self.cells.size, corners[:, 0].ravel(), corners[:, 1].ravel())
        if n_fans > self.n_vertices:
            centres = np.empty(n_fans, int)
            centres[fans] = self.cells.ravel()
            raise MeshError(
                f"non-manifold mesh: it is pinched at vertex "
                f"{vertex_ids[np.bincount(centres).argmax()]}, where triangles meet that no chain "
                f"of edges around the vertex joins"
            )

    def _group_vertices(self) -> None:
        spokes, spoke_starts = _members(self.edges.ravel(), self.n_vertices)
        corners, corner_starts = _members(self.cells.ravel(), self.n_vertices)
        kinds = np.diff(spoke_starts) + np.diff(corner_starts)
        vertices, starts = _members(kinds, kinds.max() + 1)
        self.vertex_rank = np.empty(self.n_vertices, np.int32)
        self.vertex_rank[vertices] = np.arange(self.n_vertices)
        self.vertex_groups = []
        for kind in np.flatnonzero(np.diff(starts)):
            group = vertices[starts[kind] : starts[kind + 1]]
            # A boundary vertex has one more spoke than corners.
            self.vertex_groups.append(
                VertexGroup(
                    group,
                    spokes[spoke_starts[group, None] + np.arange((kind + 1) // 2)],
                    corners[corner_starts[group, None] + np.arange(kind // 2)],
                )
            )

    @property
    def boundary_edges(self) -> np.ndarray:
        return np.arange(self.n_interior_edges, self.n_edges)

    def find_edges(self, pairs: np.ndarray) -> np.ndarray:
        """The edge that joins each pair of vertices, or -1."""

        def key(pairs: np.ndarray) -> np.ndarray:
            return pairs.min(axis=1).astype(np.int64) * self.n_vertices + pairs.max(axis=1)

        keys = self.cached("edge keys", lambda: key(self.edges))
        order = self.cached("edge order", lambda: np.argsort(keys))
        found = order[np.searchsorted(keys, key(pairs), sorter=order).clip(max=self.n_edges - 1)]
        return np.where(keys[found] == key(pairs), found, -1)

    def pieces(self) -> tuple[int, np.ndarray]:
        """The number of connected pieces, and the piece of each triangle."""
        return self.cached("pieces", lambda: components(self.n_triangles, *self.neighbours.T))

    def closed_pieces(self) -> np.ndarray:
        n_pieces, piece = self.pieces()
        rim = piece[self.sides[self.n_interior_edges :, 0] // 3]
        return np.bincount(rim, minlength=n_pieces) == 0

    def senses(self, orientation: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """+1 where a side runs counterclockwise around its oriented triangle."""
        return orientation[sides // 3] * EDGE_SENSE[sides % 3]

    def folds(self, orientation: np.ndarray) -> np.ndarray:
        """The interior edges along which both triangles run the same way."""

        def compute() -> tuple[np.ndarray, ...]:
            sides = self.sides[: self.n_interior_edges].T
            return *(sides // 3).astype(np.intp), EDGE_SENSE[sides % 3].prod(axis=0).astype(np.int8)

        first, second, signs = self.cached("folds", compute)
        return orientation[first] * orientation[second] * signs > 0

    def consistent_orientation(self) -> np.ndarray:
        """±1 for each triangle so that neighbours agree; 0 on a piece where they cannot."""
        n, sides = self.n_triangles, self.sides[: self.n_interior_edges]
        first, second = (sides // 3).T
        flip = EDGE_SENSE[sides[:, 0] % 3] == EDGE_SENSE[sides[:, 1] % 3]
        # The two-sheeted cover falls apart exactly where the surface is orientable.
        links = np.concatenate([second + n * flip, second + n * ~flip])
        sheet = components(2 * n, np.concatenate([first, first + n]), links)[1]
        return np.sign(sheet[n:] - sheet[:n]).astype(np.int8)
