"""Where the pieces of a mesh meet: coincident points, and overlaps."""

import numpy as np

from bbgpu.mesh import Mesh
from bbgpu.mesh.topology import components

MOST_CROSSINGS = 10_000_000  # of rays with edges, in the search for an overlap


def _open_edges(triangles: np.ndarray, n_points: int) -> np.ndarray:
    ends = triangles.astype(np.int64), triangles[:, [1, 2, 0]]
    keys = np.sort(np.minimum(*ends) * n_points + np.maximum(*ends), axis=None)
    is_apart = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    return np.column_stack(np.divmod(keys[is_apart[:-1] & is_apart[1:]], n_points))


def _join_equal(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each point, the first at the very same place, among the ends of these edges."""
    target = np.arange(len(points))
    loose = np.flatnonzero(np.bincount(edges.ravel()))
    loose = loose[np.lexsort(points[loose].T)]
    new = np.concatenate([[True], (np.diff(points[loose], axis=0) != 0).any(axis=1)])[: len(loose)]
    target[loose] = loose[new][np.cumsum(new) - 1]
    return target


def _join_near(points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The same for those that an exporter may have rounded differently."""
    from scipy.spatial import KDTree

    target = np.arange(len(points))
    lengths = np.linalg.norm(np.diff(points[edges], axis=1), axis=2)
    if lengths.any():
        loose = np.unique(edges)
        reach = min(1e-3 * lengths[lengths > 0].min(), 1e-6 * np.ptp(points[loose], axis=0).max())
        pairs = KDTree(points[loose]).query_pairs(reach, output_type="ndarray")
        labels = components(len(loose), *pairs.T)[1]
        target[loose] = loose[np.unique(labels, return_index=True)[1][labels]]
    return target


def representatives(points: np.ndarray, triangles: np.ndarray, within_pieces: bool) -> np.ndarray:
    """For each point, the one that stands for it. Closed bodies that touch are left apart.

    Unless `within_pieces`, so are the two sides of a slit in one connected piece.
    """
    n = len(points)
    own = np.arange(len(points))
    if not within_pieces:
        piece = components(n, triangles[:, :2].ravel(), triangles[:, 1:].ravel())[1]
        if (piece[triangles[:, 0]] == piece[triangles[0, 0]]).all():
            return own
    target = _join_equal(points, _open_edges(triangles, n))
    target = _join_near(points, _open_edges(target[triangles], n))[target]
    if within_pieces:
        return target
    keys = np.sort(target * n + piece)
    return np.where(np.isin(target, keys[1:][keys[1:] == keys[:-1]] // n), own, target)


def coincident_vertices(mesh: Mesh) -> int:
    """Count the vertices of the boundary that lie on an earlier one."""
    vertices, edges = np.unique(mesh.edges[mesh.select_edges()], return_inverse=True)
    points = mesh.points[vertices]
    edges = edges.reshape(-1, 2)
    target = _join_equal(points, edges)
    return len(points) - len(np.unique(_join_near(points, target[edges])[target]))


def overlap(mesh: Mesh) -> np.ndarray | None:
    """Find a point beside the boundary around which that winds twice, or return None."""
    if mesh.dimension != 2:
        return None
    topology = mesh.topology
    edges = mesh.select_edges()
    sides = topology.sides[edges, 0]
    start, end = mesh.points[mesh.edges[edges]].swapaxes(0, 1)
    centres = mesh.points[mesh.cells[np.unique(sides // 3)]].mean(axis=1)
    centres = centres[np.argsort(centres[:, 1])]
    while True:  # each edge is crossed by the rays to the right of a run of centres
        first, last = np.sort(np.searchsorted(centres[:, 1], [start[:, 1], end[:, 1]]), axis=0)
        excess = int((last - first).sum() // MOST_CROSSINGS)
        if excess == 0 or len(centres) == 1:
            break
        centres = centres[:: excess + 1]
    edge = np.repeat(np.arange(len(edges)), last - first)
    ray = np.arange(len(edge)) + (last - np.cumsum(last - first))[edge]
    along = (end - start)[edge]
    offset = centres[ray] - start[edge]
    rises = np.sign(along[:, 1])
    is_ahead = (along[:, 0] * offset[:, 1] - along[:, 1] * offset[:, 0]) * rises > 0
    turns = rises * is_ahead * topology.senses(mesh.orientation, sides)[edge]
    windings = np.bincount(ray, turns, len(centres))
    return centres[windings.argmax()] if windings.max() > 1 else None
