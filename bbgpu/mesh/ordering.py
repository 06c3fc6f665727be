"""Nested dissection by coordinates: an order of unknowns that keeps sparse factors small."""

import numpy as np

from .mesh import Mesh

# The bits of a leaf's code must fit a double, in which `cluster_keys` finds the highest one.
MAX_DEPTH = 50


def leaf_codes(mesh: Mesh) -> np.ndarray:
    """For each triangle, its path down a tree of bisections, as the bits of an integer.

    Moved meshes share it, so it is made from the points that they all came from.
    """
    return mesh.topology.cached("leaf codes", lambda: _bisect(mesh))


def _bisect(mesh: Mesh) -> np.ndarray:
    """Bisect the triangles recursively at their centroid, across the axis of largest spread."""
    corners = np.take(mesh.first_points.T, mesh.cells.T, axis=1)
    # Both halves of a grid cell have the same box, so cuts follow the grid lines.
    centres = (corners.min(axis=1) + corners.max(axis=1)) / 2
    n = mesh.n_triangles
    codes = np.zeros(n, np.int64)
    cluster = np.zeros(n, np.intp)
    counts = np.array([n])
    for _ in range(MAX_DEPTH):
        centres = np.stack([x - (np.bincount(cluster, x) / counts)[cluster] for x in centres])
        spreads = np.stack([np.bincount(cluster, x * x) for x in centres])
        margin = 1e-6 * np.sqrt(spreads.max(axis=0) / counts)
        along = centres.ravel()[spreads.argmax(axis=0)[cluster] * n + np.arange(n)]
        upper = along > np.where(counts > 2, margin, np.inf)[cluster]
        if not upper.any():
            break
        codes = 2 * codes + upper
        cluster = 2 * cluster + upper
        counts = np.bincount(cluster)
        cluster = (np.cumsum(counts > 0) - 1)[cluster]
        counts = counts[counts > 0]
    return codes


def cluster_keys(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The key of the smallest cluster that holds two leaves: 64 × its last leaf + its height.

    A cluster's key is above those of its parts.
    """
    height = np.frexp((low ^ high).astype(float))[1].astype(np.int64)
    return (high | ((1 << height) - 1)) * 64 + height


def dissection_order(mesh: Mesh, triangles: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Order unknowns, of which number i lives on triangles[starts[i] : starts[i + 1]].

    Each belongs to the smallest cluster that holds its triangles, and comes after both its halves.
    """
    if len(starts) == 1:
        return np.zeros(0, int)
    codes = leaf_codes(mesh)[triangles]
    low, high = (extreme.reduceat(codes, starts[:-1]) for extreme in (np.minimum, np.maximum))
    return np.argsort(cluster_keys(low, high), kind="stable")
