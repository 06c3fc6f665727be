"""Condensation continued up the dissection tree: a multifrontal solver of batched dense solves.

It runs on the host and starts from element matrices, so no sparse matrix is ever built. Pivoting
stays within a front; the caller's residual check sends the rare failure on to the sparse solvers.
"""

import math
from functools import partial

import numpy as np

from bbgpu_backends import HOST, Array, SolveError, batched

from .condensation import Condensation
from .fronts import Batch, Source, plan_fronts

LARGE = 28  # eliminated unknowns, from which a front pays for calls of its own


class Multifrontal:
    """Solves the condensed system, in the order of its skeleton."""

    name, device = "multifrontal", "cpu"

    def __init__(self, condensation: Condensation, symmetric: bool) -> None:
        self.size = condensation.size
        self.levels = condensation.null_space.cached("fronts", lambda: plan_fronts(condensation))
        self.factors: list[list[tuple[Array, ...]]] = []
        updates = [condensation.schur.blocks]
        self.dtype = updates[0].dtype
        for level in self.levels:
            results = HOST.run_all(partial(self._eliminate, updates, symmetric), level.batches)
            self.factors.append([result[:3] for result in results])
            updates = [result[3] for result in results]

    def _assembled(self, updates: list[Array], sources: list[Source], n: int, size: int) -> Array:
        """Sum the children's matrices into n fronts, as duplicates in one long sparse row."""
        total, start = sum(s.slots.size * s.slots.shape[1] for s in sources), 0
        values, entries = np.empty(total, self.dtype), np.empty(total, np.int32)
        for source, children, places, slots in sources:
            shape = (*slots.shape, slots.shape[1])
            part = slice(start, start := start + math.prod(shape))
            rows = (places[:, None] * size + slots) * size
            np.add(rows[:, :, None], slots[:, None, :], out=entries[part].reshape(shape))
            updates[source].take(children, 0, values[part].reshape(shape), "clip")
        row = HOST.csr(values, entries, np.array([0, total], np.int32), (1, n * size**2))
        return row.toarray().reshape(n, size, size)

    def _eliminate(self, updates: list[Array], symmetric: bool, batch: Batch) -> tuple[Array, ...]:
        """A_ii⁻¹, A_ii⁻¹ A_ik, A_ki A_ii⁻¹ and the Schur complement."""
        (n, i), k = batch.eliminated.shape, batch.kept.shape[1]
        fronts = self._assembled(updates, batch.sources, n, i + k + 1)
        fronts[:, np.arange(i), np.arange(i)] += batch.eliminated == self.size
        units = np.broadcast_to(np.eye(i), (len(fronts), i, i))
        solve = batched.solve if i < LARGE else batched.solve_large
        solved = solve(fronts[:, :i, :i], np.concatenate([fronts[:, :i, i:-1], units], axis=2))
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
