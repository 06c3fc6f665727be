"""The fronts of an elimination tree, by merging sorted lists."""

import numpy as np

from ..tree import Nodes
from .compiler import kernel
from .simd import entry


@kernel
def _order(
    table: np.ndarray,
    leaves: np.ndarray,
    parents: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    starts: np.ndarray,
    result: np.ndarray,
) -> None:
    """Assign each unknown to the lowest node above all its elements, and counting-sort by node."""
    for t in range(table.shape[0]):
        for a in range(t * table.shape[1], (t + 1) * table.shape[1]):
            unknown = np.uintp(entry(table, a))
            low[unknown] = min(low[unknown], leaves[t])
            high[unknown] = max(high[unknown], leaves[t])
    for i in range(len(result)):
        node = entry(low, i)
        while node < high[i]:
            node = entry(parents, node)
        low[i] = node
        starts[node + 2] += 1
    for node in range(2, len(starts)):
        starts[node] += starts[node - 1]
    for i in range(len(result)):
        result[starts[low[i] + 1]] = i
        starts[low[i] + 1] += 1


def order(
    table: np.ndarray, leaves: np.ndarray, parents: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Compute `Tree.order` and `Tree.inner_starts` from the leaf of each element."""
    low = np.full(size + 1, len(parents) - 1, np.int32)
    high = np.zeros(size + 1, np.int32)
    starts = np.zeros(len(parents) + 2, np.int64)
    result = np.empty(size, np.int32)
    _order(table, leaves, parents, low, high, starts, result)
    return result, starts[:-1]


@kernel
def _merge(
    table: np.ndarray,
    first_children: np.ndarray,
    elements: np.ndarray,
    element_starts: np.ndarray,
    inner_starts: np.ndarray,
    kept: np.ndarray,
    kept_starts: np.ndarray,
    slots: np.ndarray,
    places: np.ndarray,
    where: np.ndarray,
) -> bool:
    """List the unknowns that each node keeps, by merging the sorted lists of its children.

    Returns False if `kept` is too short. `where` is scratch: an entry for each unknown, and one
    more.
    """
    size = len(where) - 1
    k = table.shape[1]
    end = 0
    for node in range(len(first_children)):
        first = inner_starts[node]
        last = inner_starts[node + 1]
        start = end
        offset = last - first - start
        child = first_children[node]
        if child < 0:
            if end + k * (element_starts[node + 1] - element_starts[node]) > len(kept):
                return False
            for e in range(element_starts[node], element_starts[node + 1]):
                for a in range(k):
                    unknown = entry(table, entry(elements, e) * k + a)
                    if last <= unknown < size and entry(where, unknown) != -1 - node:
                        where[unknown] = -1 - node
                        j = end
                        end = end + 1
                        while j > start and entry(kept, j - 1) > unknown:
                            kept[j] = entry(kept, j - 1)
                            j = j - 1
                        kept[j] = unknown
            for j in range(start, end):
                where[entry(kept, j)] = j + offset
            for e in range(element_starts[node], element_starts[node + 1]):
                for a in range(entry(elements, e) * k, entry(elements, e) * k + k):
                    unknown = entry(table, a)
                    places[a] = unknown - first if unknown < last else entry(where, unknown)
        else:
            p = kept_starts[child]
            p_end = kept_starts[child + 1]
            q = kept_starts[node - 1]
            q_end = start
            if end + p_end - p + q_end - q > len(kept):
                return False
            while p < p_end or q < q_end:
                left = entry(kept, p) if p < p_end else size
                right = entry(kept, q) if q < q_end else size
                unknown = min(left, right)
                slot = unknown - first
                if unknown >= last:
                    kept[end] = unknown
                    slot = end + offset
                    end = end + 1
                if left == unknown:
                    slots[p] = slot
                    p = p + 1
                if right == unknown:
                    slots[q] = slot
                    q = q + 1
        kept_starts[node + 1] = end
    return True


def fronts(table: np.ndarray, nodes: Nodes, inner_starts: np.ndarray) -> tuple[np.ndarray, ...]:
    """Compute `Tree`'s kept, kept_starts, slots and places, for unknowns in elimination order."""
    capacity = 8 * table.size
    kept_starts = np.zeros(len(inner_starts), np.int64)
    places = np.empty(table.size, np.int32)
    while True:
        kept, slots = np.empty((2, capacity), np.int32)
        where = np.zeros(inner_starts[-1] + 1, np.int64)
        where[-1] = -1
        lists = nodes.first_children, nodes.elements, nodes.element_starts, inner_starts
        if _merge(table, *lists, kept, kept_starts, slots, places, where):
            used = kept_starts[-1]
            return kept[:used], kept_starts, slots[:used].copy(), places.reshape(table.shape)
        capacity *= 4
