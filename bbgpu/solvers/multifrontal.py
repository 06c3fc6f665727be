"""Condensation continued up the dissection tree: a multifrontal solver of batched dense solves.

It runs on the host and starts from element matrices, so no sparse matrix is ever built. Pivoting
stays within a front; the caller's residual check sends the rare failure on to the sparse solvers.
"""

from typing import NamedTuple

import numpy as np

from bbgpu.mesh.ordering import leaf_codes
from bbgpu_backends import HOST, Array, SolveError

from .condensation import Condensation

PADDING = 1.2  # the fronts of a batch differ in size by at most this factor


class Batch(NamedTuple):
    """Fronts padded to one size. Each has a last slot for what is to be ignored."""

    start: int  # in the level's storage
    eliminated: Array  # (fronts, i) unknowns; the padding is one past the last unknown
    kept: Array  # (fronts, k)

    def fronts(self, storage: Array) -> Array:
        n, size = len(self.kept), self.eliminated.shape[1] + self.kept.shape[1] + 1
        return storage[self.start : self.start + n * size * size].reshape(n, size, size)


class Level:
    """Where the children's matrices go in their parents' fronts, and what those eliminate."""

    def __init__(self, codes: Array, tables: list[Array], is_inner: Array) -> None:
        """Row r of the tables lists the unknowns of a child whose parent has codes[r]."""
        n = len(is_inner)
        nodes, parents = np.unique(codes, return_inverse=True)
        owners = np.split(parents, np.cumsum([len(table) for table in tables])[:-1])
        pairs = [
            (owner[:, None] * (n + 1) + table).ravel()
            for owner, table in zip(owners, tables, strict=True)
        ]
        keys, entry = np.unique(np.concatenate(pairs), return_inverse=True)
        node, unknown = np.divmod(keys, n + 1)
        # Within a node the unknowns ascend: those it eliminates, those it keeps, the padding.
        real = unknown < n
        inner = real & is_inner[unknown.clip(max=n - 1)]
        n_inner, n_kept = (
            np.bincount(node[mask], minlength=len(nodes)) for mask in (inner, real & ~inner)
        )
        first = np.searchsorted(node, np.arange(len(nodes)))
        start, inner_width, size = np.zeros((3, len(nodes)), int)
        self.batches, self.n_entries, members = [], 0, _similar(n_inner, n_kept)
        for group in members:
            i, k = max(n_inner[group].max(), 1), n_kept[group].max()
            tables_of_group = [
                np.where(
                    np.arange(width) < count[group, None],
                    unknown[(offset[group, None] + np.arange(width)).clip(max=len(keys) - 1)],
                    n,
                )
                for width, count, offset in ((i, n_inner, first), (k, n_kept, first + n_inner))
            ]
            self.batches.append(Batch(self.n_entries, *tables_of_group))
            inner_width[group], size[group] = i, i + k + 1
            start[group] = self.n_entries + np.arange(len(group)) * (i + k + 1) ** 2
            self.n_entries += len(group) * (i + k + 1) ** 2
        self.codes = nodes[np.concatenate(members)]
        slots = np.arange(len(keys)) - first[node] + ~inner * (inner_width - n_inner)[node]
        slots = np.split(
            np.where(real, slots, size[node] - 1)[entry], np.cumsum([t.size for t in tables])[:-1]
        )
        self.columns = [s.reshape(table.shape) for s, table in zip(slots, tables, strict=True)]
        self.rows = [
            start[o, None] + c * size[o, None] for o, c in zip(owners, self.columns, strict=True)
        ]
        kept = np.concatenate([batch.kept.ravel() for batch in self.batches])
        self.touched, targets = np.unique(kept, return_inverse=True)
        self.scatter = HOST.selection(targets, len(self.touched)).T


def _similar(n_inner: Array, n_kept: Array) -> list[Array]:
    """Nodes in batches of similar shape and bounded memory."""
    classes = [np.floor(np.log(n + 8) / np.log(PADDING)).astype(int) for n in (n_inner, n_kept)]
    shapes, groups = classes[0] * 1000 + classes[1], []
    for shape in np.unique(shapes):
        alike = np.flatnonzero(shapes == shape)
        size = n_inner[alike].max() + n_kept[alike].max() + 1
        groups += [alike[chunk] for chunk in HOST.chunks(len(alike), 24 * int(size) ** 2)]
    return groups


def _levels(condensation: Condensation) -> list[Level]:
    n, codes = condensation.size, leaf_codes(condensation.coordinates.mesh)
    numbers = np.full(condensation.numbering.size, n)
    numbers[condensation.null_space.free[condensation.order]] = np.arange(n)
    tables = [numbers[condensation.numbering.unknowns]]
    # An unknown is eliminated by the first cluster that holds all of its triangles.
    example, differing = np.zeros((2, n + 1), np.int64)
    example[tables[0]] = codes[:, None]
    np.maximum.at(differing, tables[0].ravel(), (example[tables[0]] ^ codes[:, None]).ravel())
    levels: list[Level] = []
    while not levels or len(codes) > 1:
        differing >>= 1
        levels.append(Level(codes >> 1, tables, differing[:n] == 0))
        codes, tables = levels[-1].codes, [batch.kept for batch in levels[-1].batches]
    return levels


class Multifrontal:
    """Solves the condensed system, in the order of its skeleton."""

    name, device = "multifrontal", "cpu"

    def __init__(self, condensation: Condensation, symmetric: bool) -> None:
        self.size = condensation.size
        self.levels = condensation.null_space.cached("fronts", lambda: _levels(condensation))
        self.factors: list[list[tuple[Array, Array, Array]]] = []
        updates = [condensation.schur.blocks]
        self.dtype = updates[0].dtype
        for level in self.levels:
            storage = np.zeros(level.n_entries, self.dtype)
            for rows, columns, update in zip(level.rows, level.columns, updates, strict=True):
                for c in HOST.chunks(len(rows), 64 * rows.shape[1] ** 2):
                    np.add.at(
                        storage, (rows[c, :, None] + columns[c, None, :]).ravel(), update[c].ravel()
                    )
            results: dict[int, tuple[Array, ...]] = {}

            def work(batch: Batch, storage: Array = storage, results: dict = results) -> None:
                results[batch.start] = self._eliminate(batch, storage, symmetric)

            HOST.run_all(work, level.batches)
            ordered = [results[batch.start] for batch in level.batches]
            self.factors.append([result[:3] for result in ordered])
            updates = [result[3] for result in ordered]

    def _eliminate(self, batch: Batch, storage: Array, symmetric: bool) -> tuple[Array, ...]:
        """A_ii⁻¹, A_ii⁻¹ A_ik, A_ki A_ii⁻¹ and the Schur complement."""
        fronts, i, k = batch.fronts(storage), batch.eliminated.shape[1], batch.kept.shape[1]
        fronts[:, np.arange(i), np.arange(i)] += batch.eliminated == self.size
        units = np.broadcast_to(np.eye(i), (len(fronts), i, i))
        solved = HOST.solve(fronts[:, :i, :i], np.concatenate([fronts[:, :i, i:-1], units], axis=2))
        if not np.isfinite(solved).all():
            raise SolveError("a front is singular")
        inverse, extension, coupling = solved[:, :, k:], solved[:, :, :k], fronts[:, i:-1, :i]
        with np.errstate(all="ignore"):
            update = coupling @ extension
            np.subtract(fronts[:, i:-1, i:-1], update, out=update)
            return inverse, extension, extension.mT if symmetric else coupling @ inverse, update

    def solve(self, rhs: Array) -> Array:
        m, matmul = rhs.shape[1], HOST.matmul
        x = np.zeros((self.size + 1, m), np.result_type(rhs, self.dtype))
        x[:-1] = rhs
        for level, factors in zip(self.levels, self.factors, strict=True):
            updates = []
            for batch, (inverse, _, condensed) in zip(level.batches, factors, strict=True):
                loads = x.take(batch.eliminated, axis=0)
                updates.append(matmul(condensed, loads).reshape(-1, m))
                x[batch.eliminated] = matmul(inverse, loads)
            x[level.touched] -= HOST.apply(level.scatter, np.concatenate(updates))
        for level, factors in zip(self.levels[::-1], self.factors[::-1], strict=True):
            for batch, (_, extension, _) in zip(level.batches, factors, strict=True):
                x[batch.eliminated] -= matmul(extension, x.take(batch.kept, axis=0))
        return x[:-1]
