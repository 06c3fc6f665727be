"""Element matrices in factored form: (numbers of each triangle) @ (one reference tensor)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from bbgpu_backends import Array, Backend

Writer = Callable[[Array | slice, Array], None]
# With more factors than this, or than half a row, it is cheaper to form each block once and gather
# its rows than to gather the factors for each entity.
FEW_FACTORS = 10


@dataclass(frozen=True, eq=False)
class Term:
    """blocks[t] = Σ_m factors[t, m] reference[m]. Without a reference, just factors[t]."""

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
        self._n_products = 0
        if len(terms) == 1 and self._dense and terms[0][0] == 1:
            self._blocks = backend.cast(self._dense[0][1], self.dtype)

    @staticmethod
    def of_blocks(backend: Backend, blocks: Array, symmetric: bool) -> "ElementMatrices":
        return ElementMatrices(backend, [(1, Term(blocks, None, symmetric))])

    def _columns(self, chunk: slice) -> Array:
        """All factors of some triangles. They are stored by column, so joining them is a copy."""
        parts = [self.backend.cast(factors[chunk, :].mT, self.dtype) for factors in self._factors]
        return (parts[0] if len(parts) == 1 else self.backend.xp.concat(parts)).mT

    def _upload(self, array: Array) -> Array:
        return self.backend.asarray(np.ascontiguousarray(array), self.dtype)

    def _product(self, reference: Array) -> Array:
        """factors @ reference, for all triangles."""
        backend, (m, size) = self.backend, reference.shape
        result, reference = (
            backend.empty((self.n_triangles, size), self.dtype),
            self._upload(reference),
        )
        # A chunk must be long enough to pay for reading the reference tensor.
        chunks = backend.chunks(self.n_triangles, 8 * (size + m), at_least=min(2 * m, 512))
        backend.run_all(
            lambda c: backend.matmul_into(self._columns(c), reference, result[c, :]), chunks
        )
        return result

    @property
    def blocks(self) -> Array:
        if self._blocks is None:
            backend, shape = self.backend, (self.n_triangles, *self.shape)
            if self._reference is None:
                blocks = backend.zeros(shape, self.dtype)
            else:
                flat = self._reference.reshape(len(self._reference), -1)
                blocks = backend.xp.reshape(self._product(flat), shape)
            for weight, dense in self._dense:
                for chunk in backend.chunks(shape[0], 32 * shape[1] * shape[2]):
                    blocks[chunk, ...] += backend.cast(dense[chunk, ...], self.dtype) * weight
            self._blocks = blocks
        return self._blocks

    @property
    def has_semidefinite_terms(self) -> bool:
        """If so, the Hermitian part is semidefinite, without a look at the blocks."""
        return all(term.semidefinite and weight.real >= 0 for weight, term in self.terms)

    def in_chunks(self, keep: bool = False) -> Callable[[slice], Array]:
        """A function that gives the blocks of some triangles."""
        backend, reference = self.backend, self._reference
        small = 8 * self.n_triangles * self.shape[0] * self.shape[1] <= backend.chunk_bytes()
        stored = keep or small or self._blocks is not None or self._dense
        if stored or reference is None or len(reference) > FEW_FACTORS:
            blocks = self.blocks
            return lambda chunk: blocks[chunk, ...]
        # For a few uses, computing them again is faster than finding memory for them.
        flat = self._upload(reference.reshape(len(reference), -1))
        return lambda c: backend.xp.reshape(self._columns(c) @ flat, (-1, *self.shape))

    def slabs(self) -> Callable[[list[Array], list[Array]], Writer]:
        """plan(rows, placements) gives write(triangles, out), for a slice or (n, sides) triangles:

            out = Σ_s blocks[triangles[:, s]][rows[s]] @ placements[s].

        A placement is (k, width), or (len(rows), k, width) if it differs from row to row.
        """
        if self._reference is None or self._dense:
            return partial(self._from_entries, self.blocks, None)
        if len(self._reference) <= max(FEW_FACTORS, self.shape[0] // 2):
            return partial(self._from_factors, self._product(np.eye(len(self._reference))))
        if not self.symmetric or self._blocks is not None:
            return partial(self._from_entries, self.blocks, None)
        upper = np.triu_indices(self.shape[0])
        places = np.zeros(self.shape, int)
        places[upper] = places[upper[::-1]] = np.arange(len(upper[0]))
        return partial(self._from_entries, self._product(self._reference[:, *upper]), places)

    def _from_factors(self, factors: Array, rows: list[Array], placements: list[Array]) -> Writer:
        assert self._reference is not None
        backend = self.backend
        pieces = [
            (self._reference[:, r].swapaxes(0, 1) @ place).swapaxes(0, 1)
            for r, place in zip(rows, placements, strict=True)
        ]
        reference = self._upload(np.concatenate(pieces).reshape(-1, pieces[0][0].size))

        def write(triangles: Array | slice, out: Array) -> None:
            side_by_side = backend.xp.reshape(backend.take(factors, triangles), (out.shape[0], -1))
            backend.matmul_into(side_by_side, reference, out)

        return write

    def _from_entries(
        self, entries: Array, places: Array | None, rows: list[Array], placements: list[Array]
    ) -> Writer:
        """`entries` are the blocks, or their upper triangles, in which `places` finds an entry."""
        backend, xp, n_sides = self.backend, self.backend.xp, len(rows)
        # Items are the rows of a block, or the entries of a packed one that some placement uses.
        items, placement = np.stack(rows, axis=1), np.concatenate(placements, axis=-2)
        sides = np.broadcast_to(np.arange(n_sides), items.shape)
        if placement.ndim == 3:
            placement = scipy.linalg.block_diag(*placement)
        table = xp.reshape(entries, (-1,) if places is not None else (-1, self.shape[1]))
        if places is not None:
            used: Array = placement.any(axis=1)
            placement, sides = (
                placement[used],
                np.repeat(sides, self.shape[1]).reshape(-1, len(used))[:, used],
            )
            items = places[items].reshape(-1, len(used))[:, used]
        is_copy = np.array_equal(placement, np.eye(len(placement)))
        items, sides, placement = (
            backend.asarray(items.ravel()),
            backend.asarray(sides.ravel()),
            self._upload(placement),
        )

        def write(triangles: Array | slice, out: Array) -> None:
            if isinstance(triangles, slice):
                triangles = backend.arange(triangles.start, triangles.stop)[:, None]
            starts = backend.cast(triangles, xp.int64) * entries.shape[1]
            picked = backend.take(
                table, items + (backend.take_columns(starts, sides) if n_sides > 1 else starts)
            )
            if is_copy:
                out[...] = xp.reshape(picked, out.shape)
            else:
                flat = xp.reshape(picked, (-1, placement.shape[0]))
                backend.matmul_into(flat, placement, xp.reshape(out, (-1, placement.shape[1])))

        return write

    def apply(self, local: Array) -> Array:
        """blocks @ local for (n_triangles, k, columns)."""
        self._n_products += 1
        backend, blocks = self.backend, self.in_chunks(keep=self._n_products > 3)
        return backend.fill(
            lambda chunk: backend.matmul(blocks(chunk), local[chunk, ...]),
            self.n_triangles,
            32 * self.shape[0] * self.shape[1],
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
