"""The incidence of vertices, edges and triangles, on the host.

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
from bbgpu_backends import HOST

from .errors import MeshError

# +1 where a local edge runs counterclockwise around the reference triangle.
EDGE_SENSE = np.array([1, -1, 1], np.int8)
LARGE = 50_000  # triangles, from which threads pay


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
    """The edges of a triangulation, and its edges and vertices grouped for batched work.

    `edges` (n_edges, 2) holds vertices, `sides` and `neighbours` (n_edges, 2) the sides and
    triangles of each edge, and `cell_edges` (n_triangles, 3) the edges of each triangle.
    """

    def __init__(self, cells: np.ndarray, n_vertices: int, vertex_ids: np.ndarray) -> None:
        """`vertex_ids` are the numbers by which errors call the vertices."""
        self.cells = cells
        self.n_vertices = n_vertices
        self.n_triangles = len(cells)
        self._find_edges(vertex_ids)
        self._group_vertices()

    def _partners(self, vertex_ids: np.ndarray) -> np.ndarray:
        """For each side, the other one on its edge, or itself."""
        n = self.cells.size
        a, b, c = self.cells.T
        table = np.empty((self.n_triangles, 3), np.int64)
        bits = n.bit_length()
        for edge, (low, high) in enumerate([(b, c), (a, c), (a, b)]):
            table[:, edge] = low.astype(np.int64) * self.n_vertices + high
        keys = table.ravel()
        if (self.n_vertices**2).bit_length() + bits < 64:  # values sort much faster than indices
            keys <<= bits
            keys |= np.arange(n, dtype=np.int32)
            keys.sort()
            order = keys.astype(np.int32) & (1 << bits) - 1
            keys >>= bits
        else:
            order = np.argsort(keys)
            keys = keys[order]
        is_pair = keys[1:] == keys[:-1]
        is_triple = is_pair[1:] & is_pair[:-1]
        if is_triple.any():
            crowded = np.unique(keys[:-2][is_triple])
            low, high = vertex_ids[list(divmod(crowded[0], self.n_vertices))]
            raise MeshError(
                f"non-manifold mesh: {len(crowded)} edges belong to more than two triangles, such "
                f"as the edge from point {low} to {high}"
            )
        partners = np.arange(n, dtype=np.int32)
        places = np.flatnonzero(is_pair)
        one = order.take(places)
        other = order[1:].take(places)
        partners[one] = other
        partners[other] = one
        return partners

    def _find_edges(self, vertex_ids: np.ndarray) -> None:
        """Number the edges, grouped by their local index in each of their triangles."""
        partners = self._partners(vertex_ids)
        vertices = self.cells.ravel()
        is_first = partners >= np.arange(len(partners), dtype=np.int32)
        first = np.flatnonzero(is_first).astype(np.int32)
        second = partners.take(first)
        local = np.tile(np.arange(3, dtype=np.int8), self.n_triangles)
        here = local.take(first)
        there = local.take(second)
        is_interior = first != second
        twice = is_interior & (vertices.take(first) == vertices.take(second))
        if twice.any():
            at = twice.argmax()
            raise MeshError(f"triangles {first[at] // 3} and {second[at] // 3} are the same")
        # Within a kind, edges follow their first triangle, which makes gathers sequential.
        kinds = np.where(is_interior, 3 * here + there, 9 + here)
        self.n_edges = len(first)
        self.edge_groups = list[EdgeGroup]()
        self.sides, self.edges = (np.empty((self.n_edges, 2), np.int32) for _ in range(2))
        self.cell_edges = np.empty((self.n_triangles, 3), np.int32)
        start = 0
        # Interior edges come first. A boundary edge lists its only side twice.
        self.n_interior_edges = int(np.count_nonzero(is_interior))
        for kind in range(12):
            chosen = np.flatnonzero(kinds == kind)
            if not len(chosen):
                continue
            own = slice(start, start + len(chosen))
            start = own.stop
            edge = kind // 3 if kind < 9 else kind - 9
            self.edge_groups.append(EdgeGroup(own, divmod(kind, 3) if kind < 9 else (edge,)))
            numbers = np.arange(own.start, own.stop, dtype=np.int32)
            first_sides = first.take(chosen)
            for end, sides in enumerate([first_sides, second.take(chosen)]):
                self.sides[own, end] = sides
                self.cell_edges.ravel()[sides] = numbers
                self.edges[own, end] = vertices.take(first_sides + (EDGES[edge, end] - edge))
        self.neighbours = self.sides // 3

    def refuse_pinches(self, vertex_ids: np.ndarray) -> None:
        """Raise if the triangles around some vertex form more than one fan."""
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
        """Group the vertices by their numbers of spokes and corners."""
        (spokes, spoke_starts), (corners, corner_starts) = HOST.run_all(
            lambda x: _members(x.ravel(), self.n_vertices),
            [self.edges, self.cells],
            self.n_triangles > LARGE,
        )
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
        folded = np.empty(self.n_interior_edges, bool)
        for edges, local in self.edge_groups:
            if len(local) == 2:
                first, second = (orientation.take(self.neighbours[edges, i]) for i in (0, 1))
                folded[edges] = (first == second) == (EDGE_SENSE[local[0]] == EDGE_SENSE[local[1]])
        return folded

    def consistent_orientation(self) -> np.ndarray:
        """±1 for each triangle so that neighbours agree; 0 on a piece where they cannot."""
        n = self.n_triangles
        sides = self.sides[: self.n_interior_edges]
        first, second = (sides // 3).T
        flip = EDGE_SENSE[sides[:, 0] % 3] == EDGE_SENSE[sides[:, 1] % 3]
        # The two-sheeted cover falls apart exactly where the surface is orientable.
        links = np.concatenate([second + n * flip, second + n * ~flip])
        sheet = components(2 * n, np.concatenate([first, first + n]), links)[1]
        return np.sign(sheet[n:] - sheet[:n]).astype(np.int8)
