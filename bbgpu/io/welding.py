"""Join coincident points along open seams."""

import numpy as np

from bbgpu.mesh.topology import components


def _open_edges(triangles: np.ndarray, n_points: int) -> np.ndarray:
    pairs = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    _, first, counts = np.unique(pairs @ [n_points, 1], return_index=True, return_counts=True)
    return pairs[first[counts == 1]]


def representatives(points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """For each point, the one that stands for it. Closed bodies that touch are left apart."""
    from scipy.spatial import KDTree

    target = np.arange(len(points))
    loose = np.flatnonzero(np.bincount(_open_edges(triangles, len(points)).ravel()))
    if not len(loose):
        return target
    loose = loose[np.lexsort(points[loose].T)]
    new = np.concatenate([[True], (np.diff(points[loose], axis=0) != 0).any(axis=1)])
    target[loose] = loose[new][np.cumsum(new) - 1]
    # Exporters round the two sides of a seam differently.
    edges = _open_edges(target[triangles], len(points))
    lengths = np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1)
    if lengths.any():
        loose = np.unique(edges)
        reach = min(1e-3 * lengths[lengths > 0].min(), 1e-6 * np.ptp(points[loose], axis=0).max())
        pairs = KDTree(points[loose]).query_pairs(reach, output_type="ndarray")
        labels = components(len(loose), *pairs.T)[1]
        merged = np.arange(len(points))
        merged[loose] = loose[np.unique(labels, return_index=True)[1][labels]]
        target = merged[target]
    return target
