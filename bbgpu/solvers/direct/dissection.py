"""The elimination tree: which unknowns meet in which front. It is planned on the host."""

from typing import TYPE_CHECKING

import numpy as np

from bbgpu.mesh.ordering import cluster_keys
from bbgpu_backends.tree import Nodes, Tree

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels


def _starts(owners: np.ndarray, n: int) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(np.bincount(owners, minlength=n))])


def _ranges(codes: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each cluster starts and ends among ascending codes."""
    last = keys >> 6
    height = keys & 63
    return np.searchsorted(codes, last >> height << height), np.searchsorted(codes, last, "right")


def _leaves(codes: np.ndarray, leaf_size: int) -> tuple[np.ndarray, np.ndarray]:
    """The elements in order, and for each of them a code that its whole leaf shares."""
    elements = np.argsort(codes, kind="stable")
    codes = codes[elements]
    codes = 2 * codes + (np.diff(codes, prepend=-1) == 0)  # the two halves of a grid cell
    first, end = _ranges(codes, cluster_keys(codes[:-1], codes[1:]))
    is_new = np.concatenate([[True], (end - first > leaf_size) & (codes[1:] > codes[:-1])])
    return elements, codes[is_new][np.cumsum(is_new) - 1]


def _nodes(elements: np.ndarray, codes: np.ndarray) -> Nodes:
    """Build the binary tree of the leaves' codes.

    An inner node lies between each leaf and the next.
    """
    leaves = codes[np.diff(codes, prepend=-1) > 0]
    between = cluster_keys(leaves[:-1], leaves[1:])
    keys = np.sort(np.concatenate([64 * leaves, between]))
    # A node's parent is the lower one of those just before and just after its leaves.
    first, end = _ranges(leaves, keys)
    beside = np.concatenate([[63], between, [63]])
    before = beside[first]
    after = beside[end]
    parents = np.searchsorted(keys, np.where(before & 63 < after & 63, before, after))
    parents[-1] = -1
    n = len(keys)
    first_children = np.full(n, -1)
    depths = np.zeros(n, np.int64)
    is_first = parents[:-1] > np.arange(1, n)
    first_children[parents[:-1][is_first]] = np.flatnonzero(is_first)
    ancestors = np.append(parents[:-1], n - 1)
    depths[:-1] = 1
    while (ancestors < n - 1).any():
        depths = depths + depths[ancestors]
        ancestors = ancestors[ancestors]
    element_starts = _starts(np.searchsorted(keys, 64 * codes), n)
    return Nodes(parents, first_children, depths, elements, element_starts)


def _leaf_of_each(nodes: Nodes) -> np.ndarray:
    leaves = np.empty(len(nodes.elements), np.int64)
    leaves[nodes.elements] = np.repeat(np.arange(len(nodes.parents)), np.diff(nodes.element_starts))
    return leaves


def _order(
    table: np.ndarray, leaves: np.ndarray, parents: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Order the unknowns by the lowest node above all their elements. This is `Kernels.order`.

    In postorder, that is the first leaf's lowest ancestor that is not before the last leaf.
    """
    low = np.full(size + 1, len(parents) - 1)
    high = np.zeros(size + 1, np.int64)
    repeated = np.repeat(leaves, table.shape[1])
    np.minimum.at(low, table.ravel(), repeated)
    np.maximum.at(high, table.ravel(), repeated)
    rising = np.flatnonzero(low[:size] < high[:size])
    while len(rising):
        low[rising] = parents[low[rising]]
        rising = rising[low[rising] < high[rising]]
    return np.argsort(low[:size], kind="stable").astype(np.int32), _starts(low[:size], len(parents))


def _fronts(table: np.ndarray, nodes: Nodes, inner_starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """List each front's unknowns, level by level. This is `Kernels.fronts`.

    A key is a node and one unknown of its front.
    """
    size = int(inner_starts[-1]) + 1
    n_nodes = len(nodes.parents)
    leaves = _leaf_of_each(nodes)
    places = np.empty(table.shape, np.int32)
    kept = np.zeros(0, np.int64)
    all_kept = []
    all_slots = []
    for depth in range(nodes.depths.max(), -1, -1):
        own = np.flatnonzero(nodes.depths[leaves] == depth)
        given = [
            nodes.parents[kept // size] * size + kept % size,
            (leaves[own, None] * size + table[own]).ravel(),
        ]
        keys, entries = np.unique(np.concatenate(given), return_inverse=True)
        node, unknown = np.divmod(keys, size)
        slots = (np.arange(len(keys)) - _starts(node, n_nodes)[node])[entries]
        all_kept.append(kept)
        all_slots.append(slots[: len(kept)])
        places[own] = slots[len(kept) :].reshape(len(own), table.shape[1])
        kept = keys[(unknown >= inner_starts[node + 1]) & (unknown < size - 1)]
    places[table == size - 1] = -1
    kept = np.concatenate(all_kept)
    order = np.argsort(kept, kind="stable")
    return (
        kept[order] % size,
        _starts(kept // size, n_nodes),
        np.concatenate(all_slots)[order],
        places,
    )


def plan_tree(
    table: np.ndarray,
    size: int,
    codes: np.ndarray,
    leaf_size: int,
    n_border: int,
    kernels: "Kernels | None",
) -> Tree:
    """Plan the elimination for elements with unknowns `table`, where `size` is none, and paths
    `codes`.

    An unknown is eliminated by the first cluster that holds all of its elements.
    """
    nodes = _nodes(*_leaves(codes, leaf_size))
    find_order = kernels.order if kernels else _order
    order, inner_starts = find_order(table, _leaf_of_each(nodes), nodes.parents, size)
    if n_border:
        # Without its border the matrix may be singular. Then a few unknowns must come after that.
        last = order[max(inner_starts[-2], size - 4 * n_border) :]
        last[...] = np.roll(last, n_border)
    numbers = np.full(size + 1, size, np.int32)
    numbers[order] = np.arange(size)
    kept, *rest = (kernels.fronts if kernels else _fronts)(numbers.take(table), nodes, inner_starts)
    return Tree(nodes, order, inner_starts, order.take(kept), *rest)
