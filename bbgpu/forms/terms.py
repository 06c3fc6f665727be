"""Element matrices in factored form: (numbers of each triangle) @ (one reference tensor)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbgpu_backends import Array, Backend

# Fewer factors than this are joined once; more would double the memory, and are joined in chunks.
JOINED_FACTORS = 16


@dataclass(frozen=True, eq=False)
class Term:
    """blocks[t] = Σ_m factors[t, m] reference[m]. Without a reference, the factors are the blocks."""

    factors: Array  # on the device
    reference: Array | None  # on the host, (m, test, trial)
    symmetric: bool = False
    semidefinite: bool = False
    derivatives: int = 0  # on test and trial together
    mirror: "Term | None" = None  # of which this is the transpose

    @property
    def shape(self) -> tuple[int, int]:
        return tuple((self.factors if self.reference is None else self.reference).shape[1:])

    def transposed(self) -> "Term":
        flags = self.symmetric, self.semidefinite, self.derivatives, self
        if self.reference is None:
            return Term(self.factors.mT, None, *flags)
        return Term(self.factors, self.reference.mT, *flags)


class ElementMatrices:
    """A sum of terms with fixed weights."""

    def __init__(self, backend: Backend, terms: list[tuple[complex, Term]]) -> None:
        self.backend, self.terms, xp = backend, terms, backend.xp
        self.shape, self.n_triangles = terms[0][1].shape, terms[0][1].factors.shape[0]
        self.symmetric = all(term.symmetric for _, term in terms)
        single = all(term.factors.dtype in (xp.float32, xp.complex64) for _, term in terms)
        is_complex = any(
            isinstance(weight, complex) or backend.is_complex(term.factors)
            for weight, term in terms
        )
        self.dtype = [[xp.float64, xp.complex128], [xp.float32, xp.complex64]][single][is_complex]
        self._dense = [(w, term.factors) for w, term in terms if term.reference is None]
        factored = [(w, t.factors, t.reference) for w, t in terms if t.reference is not None]
        self._factors = [factors for _, factors, _ in factored]
        self._reference = np.concatenate([w * r for w, _, r in factored]) if factored else None
        self._blocks: Array = None
        if len(terms) == 1 and self._dense and terms[0][0] == 1:
            self._blocks = backend.cast(self._dense[0][1], self.dtype)

    @staticmethod
    def of_blocks(backend: Backend, blocks: Array, symmetric: bool) -> "ElementMatrices":
        return ElementMatrices(backend, [(1, Term(blocks, None, symmetric))])

    def _join(self, arrays: list[Array]) -> Array:
        arrays = [self.backend.cast(array, self.dtype) for array in arrays]
        return arrays[0] if len(arrays) == 1 else self.backend.xp.concat(arrays, axis=1)

    def _gathered(self, *triangles: Array | slice) -> Array:
        """The factors of several triangles, side by side."""
        return self._join([self.backend.take(f, t) for t in triangles for f in self._factors])

    def _upload(self, array: Array) -> Array:
        return self.backend.asarray(np.ascontiguousarray(array), self.dtype)

    @property
    def blocks(self) -> Array:
        if self._blocks is not None:
            return self._blocks
        backend, xp = self.backend, self.backend.xp
        size = self.shape[0] * self.shape[1]
        blocks = backend.empty((self.n_triangles, *self.shape), self.dtype)
        flat = xp.reshape(blocks, (self.n_triangles, size))
        reference = (
            None if self._reference is None else self._upload(self._reference.reshape(-1, size))
        )

        def fill(chunk: slice) -> None:
            if reference is None:
                flat[chunk, :] = 0
            else:
                backend.matmul_into(self._gathered(chunk), reference, flat[chunk, :])
            for weight, dense in self._dense:
                blocks[chunk, ...] += backend.cast(dense[chunk, ...], self.dtype) * weight

        backend.run_all(fill, self.chunks(slice(0, self.n_triangles), size))
        self._blocks = blocks
        return blocks

    def chunks(self, items: slice, entries_each: int) -> list[slice]:
        """Pieces of work that are long enough to pay for reading the reference tensor."""
        m = 0 if self._reference is None else len(self._reference)
        pieces = self.backend.chunks(
            items.stop - items.start, 8 * (entries_each + 4 * m + 4), min(m + 1, 256)
        )
        return [slice(items.start + c.start, items.start + c.stop) for c in pieces]

    def slab(
        self, rows: list[Array], placements: list[Array]
    ) -> Callable[[list[Any], Array], None]:
        """A function that writes Σ_s blocks[triangles[s]][rows[s]] @ placements[s] into `out`.

        A placement is (k, width), or (len(rows), k, width) if it differs from row to row.
        """
        backend, xp = self.backend, self.backend.xp
        if self._reference is not None and not self._dense:
            if len(self._factors) > 1 and len(self._reference) < JOINED_FACTORS:
                self._factors = [self._join(self._factors)]
            pieces = [
                (self._reference[:, r].swapaxes(0, 1) @ place).swapaxes(0, 1)
                for r, place in zip(rows, placements, strict=True)
            ]
            reference = self._upload(np.concatenate(pieces).reshape(-1, pieces[0][0].size))
            return lambda triangles, out: backend.matmul_into(
                self._gathered(*triangles), reference, out
            )
        if placements[0].ndim == 3:
            unit = np.eye(len(rows[0]))[:, None, :, None]
            placements = [
                (unit * p[:, :, None]).reshape(p.shape[0] * p.shape[1], -1) for p in placements
            ]
        placement, k = self._upload(np.concatenate(placements)), placements[0].shape[0]
        all_rows = xp.reshape(self.blocks, (-1, self.shape[1]))
        offsets = [backend.asarray(r) for r in rows]

        def gather(triangles: list[Any], out: Array) -> None:
            picked = []
            for chosen, offset in zip(triangles, offsets, strict=True):
                if isinstance(chosen, slice):
                    chosen = backend.arange(chosen.start, chosen.stop)
                numbers = backend.cast(chosen, xp.int64)[:, None] * self.shape[0] + offset
                picked.append(xp.reshape(backend.take(all_rows, numbers), (-1, k)))
            backend.matmul_into(
                self._join(picked), placement, xp.reshape(out, (-1, placement.shape[1]))
            )

        return gather

    def apply(self, local: Array) -> Array:
        """blocks @ local for (n_triangles, k, columns)."""
        backend, blocks = self.backend, self.blocks
        return backend.fill(
            lambda chunk: backend.matmul(blocks[chunk, ...], local[chunk, ...]),
            self.n_triangles,
            8 * self.shape[0] * self.shape[1],
        )

    def row_bounds(self) -> Array:
        """(n_triangles, k): sums of absolute values along rows, before any terms cancel."""
        backend, xp = self.backend, self.backend.xp
        total = backend.zeros((self.n_triangles, self.shape[0]))
        for weight, term in self.terms:
            if term.reference is None:
                total += abs(weight) * xp.sum(xp.abs(term.factors), axis=2)
            else:
                sums = backend.asarray(abs(weight) * abs(term.reference).sum(axis=2))
                total += xp.abs(term.factors) @ sums
        return total
