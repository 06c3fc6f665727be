"""The plan of a multifrontal factorization: which unknowns meet in which front, level by level."""

from typing import NamedTuple

import numpy as np

from bbgpu.mesh.ordering import leaf_codes
from bbgpu_backends import HOST, Array, Sparse

from .condensation import Condensation

PADDING = 1.2  # the fronts of a batch differ in size by at most this factor


class Source(NamedTuple):
    """Some matrices of one batch of the level below, and where their entries are added."""

    batch: int
    children: Array
    fronts: Array
    slots: Array  # (children, their unknowns)


class Batch(NamedTuple):
    """Fronts padded to one size. Each has a last slot for what is to be ignored."""

    eliminated: Array  # (fronts, i) unknowns; the padding is one past the last unknown
    kept: Array  # (fronts, k)
    sources: list[Source]


class Level(NamedTuple):
    batches: list[Batch]
    codes: Array  # of the fronts, batch after batch
    scatter: Sparse  # from the kept unknowns of all fronts
    touched: Array  # to these


def _similar(n_inner: Array, n_kept: Array) -> list[Array]:
    """Nodes in batches of similar shape and bounded memory."""
    classes = [np.floor(np.log(n + 8) / np.log(PADDING)).astype(int) for n in (n_inner, n_kept)]
    shapes, groups = classes[0] * 1000 + classes[1], []
    for shape in np.unique(shapes):
        alike = np.flatnonzero(shapes == shape)
        size = n_inner[alike].max() + n_kept[alike].max() + 1
        groups += [alike[chunk] for chunk in HOST.chunks(len(alike), 16 * int(size) ** 2)]
    return groups


def _level(codes: Array, tables: list[Array], is_inner: Array) -> Level:
    """Row r of the tables lists the unknowns of a child whose parent has codes[r]."""
    n = len(is_inner)
    nodes, parents = np.unique(codes, return_inverse=True)
    owners = np.split(parents, np.cumsum([len(table) for table in tables])[:-1])
    pairs = [
        (o[:, None] * (n + 1) + table).ravel() for o, table in zip(owners, tables, strict=True)
    ]
    keys, entry = np.unique(np.concatenate(pairs), return_inverse=True)
    # Within a node the unknowns ascend: those it eliminates, those it keeps, the padding.
    node, unknown = np.divmod(keys, n + 1)
    inner = np.append(is_inner, False)[unknown]
    n_inner, n_real = (np.bincount(node[m], minlength=len(nodes)) for m in (inner, unknown < n))
    first = np.searchsorted(node, np.arange(len(nodes)))

    def padded(starts: Array, counts: Array, at_least: int) -> Array:
        steps = np.arange(max(counts.max(), at_least))
        return np.where(
            steps < counts[:, None], unknown.take(starts[:, None] + steps, mode="clip"), n
        )

    groups, batches = _similar(n_inner, n_real - n_inner), []
    batch_of, place, inner_width, last = np.zeros((4, len(nodes)), np.int32)
    for number, group in enumerate(groups):
        start, i, k = first[group], n_inner[group], n_real[group] - n_inner[group]
        batches.append(batch := Batch(padded(start, i, 1), padded(start + i, k, 0), []))
        batch_of[group], place[group] = number, np.arange(len(group))
        inner_width[group] = batch.eliminated.shape[1]
        last[group] = batch.eliminated.shape[1] + batch.kept.shape[1]
    slots = np.arange(len(keys)) - first[node] + ~inner * (inner_width - n_inner)[node]
    slots = np.where(unknown < n, slots, last[node]).astype(np.int32)[entry]
    by_table = np.split(slots, np.cumsum([table.size for table in tables])[:-1])
    for number, (owner, flat) in enumerate(zip(owners, by_table, strict=True)):
        targets, table = batch_of[owner], flat.reshape(tables[number].shape)
        for target in np.flatnonzero(np.bincount(targets)):
            children = np.flatnonzero(targets == target)
            batches[target].sources.append(
                Source(number, children, place[owner[children]], table[children])
            )
    kept = np.concatenate([batch.kept.ravel() for batch in batches])
    used = np.bincount(kept, minlength=n + 1) > 0
    scatter = HOST.selection((np.cumsum(used) - 1)[kept], int(used.sum())).T
    return Level(batches, nodes[np.concatenate(groups)], scatter, np.flatnonzero(used))


def plan_fronts(condensation: Condensation) -> list[Level]:
    n, codes = condensation.size, leaf_codes(condensation.coordinates.mesh)
    tables = [condensation.expansion.table]
    # An unknown is eliminated by the first cluster that holds all of its triangles.
    example, differing = np.zeros((2, n + 1), np.int64)
    example[tables[0]] = codes[:, None]
    np.maximum.at(differing, tables[0].ravel(), (example[tables[0]] ^ codes[:, None]).ravel())
    levels: list[Level] = []
    while not levels or len(codes) > 1:
        differing >>= 1
        levels.append(_level(codes >> 1, tables, differing[:n] == 0))
        codes, tables = levels[-1].codes, [batch.kept for batch in levels[-1].batches]
    return levels
