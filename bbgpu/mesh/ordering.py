"""Nested dissection: an order of unknowns that keeps sparse factors small."""

from functools import partial

import numpy as np
import scipy.sparse

from .mesh import Mesh

# The bits of a leaf's code must fit a double, in which `cluster_keys` finds the highest one.
MAX_DEPTH = 50
# No straight cut follows stretched triangles that are turned or bent. If this share of them is
# longer than that many heights, cuts may also follow the distances from a few far triangles.
MANY = 0.02
STRETCHED = 6
LANDMARKS = 4


def leaf_codes(mesh: Mesh) -> np.ndarray:
    """For each triangle, its path down a tree of bisections, as the bits of an integer.

    Moved meshes share it, so it is made from the points that they all came from.
    """
    return mesh.topology.cached("leaf codes", lambda: _bisect(mesh))


def _bisect(mesh: Mesh) -> np.ndarray:
    """Bisect the triangles recursively, each time by the cut that crosses the fewest edges.

    The candidates are all cuts of a few orders of the triangles. In each order, the triangles of a
    cluster stand together, and the clusters follow each other alike.
    """
    orders = _orders(mesh)
    n = mesh.n_triangles
    pairs = mesh.topology.neighbours[: mesh.topology.n_interior_edges].T.astype(np.intp)
    codes = np.zeros(n, np.int64)
    sizes = np.array([n])
    for _ in range(MAX_DEPTH):
        if sizes.max() <= 2:
            break
        is_upper, n_lower = _best_cuts(orders, sizes, pairs)
        codes = 2 * codes + is_upper
        # All lower halves go before all upper ones, which takes no sorting.
        for order in orders:
            goes_last = is_upper.take(order)
            order[:] = np.concatenate([order.compress(~goes_last), order.compress(goes_last)])
        sizes = np.concatenate([n_lower, sizes - n_lower])
        sizes = sizes[sizes > 0]
        pairs = pairs.compress(is_upper.take(pairs[0]) == is_upper.take(pairs[1]), axis=1)
    return codes


def _best_cuts(
    orders: np.ndarray, sizes: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each cluster where edges crossed / (triangles below × triangles above) is least.

    A quarter must lie on each side. `pairs` (2, edges) are the neighbours within clusters. Returns
    a mask of the triangles above the cuts, and for each cluster the number below.
    """
    n = orders.shape[1]
    places = np.arange(n)
    starts = np.cumsum(sizes) - sizes
    below = places + 1 - np.repeat(starts, sizes)
    above = np.repeat(sizes, sizes) - below
    weights = np.where(4 * np.minimum(below, above) < below + above, np.inf, 1)
    weights /= np.maximum(below * above, 1)
    scores = np.empty(orders.shape)
    ranks = np.empty(n, np.intp)
    for order, score in zip(orders, scores, strict=True):
        ranks[order] = places
        first, second = ranks.take(pairs)
        opened = np.bincount(np.minimum(first, second), minlength=n)
        closed = np.bincount(np.maximum(first, second), minlength=n)
        # Among cuts that cross nothing, the small addition prefers the most even one.
        score[:] = (np.cumsum(opened - closed) + 1e-3) * weights
    least = np.minimum.reduceat(scores.min(axis=0), starts)
    best = np.flatnonzero(scores == np.repeat(least, sizes))
    chosen = np.zeros(len(sizes), np.intp)
    np.maximum.at(chosen, np.searchsorted(starts, best % n, "right") - 1, best)
    which, last = np.divmod(chosen, n)
    n_lower = np.where(sizes > 2, last + 1 - starts, sizes)
    is_upper = np.empty(n, bool)
    is_upper[orders.take(np.repeat(which * n, sizes) + places)] = below > np.repeat(n_lower, sizes)
    return is_upper, n_lower


def _orders(mesh: Mesh) -> np.ndarray:
    """Sort the triangles along each axis, and if many are stretched by distances too."""
    corners = np.take(mesh.first_points.T, mesh.cells.T, axis=1)
    # Both halves of a grid cell have the same box, so cuts can follow the grid lines.
    centres = corners.min(axis=1) + corners.max(axis=1)
    orders = [np.lexsort(np.roll(centres, -1 - axis, axis=0)) for axis in range(len(centres))]
    squares = ((corners - np.roll(corners, 1, axis=1)) ** 2).sum(axis=0)
    shares = squares / squares.max(axis=0)
    # By Heron's formula, this is the square of the height over the longest side.
    flatness = (shares.sum(axis=0) ** 2 - 2 * (shares**2).sum(axis=0)) / 4
    if np.mean(flatness * STRETCHED**2 < 1) > MANY:
        orders += _by_distances(mesh)
    return np.array(orders, np.intp)


def _by_distances(mesh: Mesh) -> list[np.ndarray]:
    """Sort the triangles by breadth-first searches, each from one that is far from those before."""
    from scipy.sparse.csgraph import breadth_first_order

    n = mesh.n_triangles
    one_of_each_piece = np.unique(mesh.topology.pieces()[1], return_index=True)[1]
    bridges = np.column_stack([one_of_each_piece[:-1], one_of_each_piece[1:]])
    links = np.vstack([mesh.topology.neighbours, bridges]).astype(np.int32)
    graph = scipy.sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(n, n))
    search = partial(breadth_first_order, graph, directed=False, return_predecessors=False)
    start = search(0)[-1]
    nearest = np.full(n, n)
    orders = []
    for _ in range(LANDMARKS):
        order = search(start)
        nearest[order] = np.minimum(nearest[order], np.arange(n))
        start = nearest.argmax()
        orders.append(order)
    return orders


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
