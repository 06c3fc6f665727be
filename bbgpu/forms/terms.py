"""Element matrices in factored form: (numbers of each triangle) @ (one reference tensor)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from bbgpu_backends import Array, Backend

# With more factors than this, or than half a row, it is cheaper to form each block once and gather
# its rows than to gather the factors for each entity.
FEW_FACTORS = 10
MOST_FACTORS = 16  # that a kernel combines itself, instead of leaving them to one large product
MOST_STACKED_FACTORS = 96  # the same for a chunk, whose samples fill the vectors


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
        _, rows, columns = (self.factors if self.reference is None else self.reference).shape
        return rows, columns

    def transposed(self) -> "Term":
        flags = self.symmetric, self.semidefinite, self.derivatives, self
        if self.reference is None:
            return Term(self.factors.mT, None, *flags)
        return Term(self.factors, self.reference.mT, *flags)


class ElementMatrices:
    """The element matrices of a sum of terms with fixed weights.

    With several samples, each counts as a triangle of its own, and a triangle's are neighbours.
    """

    def __init__(
        self, backend: Backend, terms: list[tuple[complex, Term]], samples: int = 1
    ) -> None:
        self.backend = backend
        self.terms = terms
        self.samples = samples
        self.is_known_semidefinite = False  # set by one who knows the factors of each sample
        xp = backend.xp
        self.shape = terms[0][1].shape
        self.n_triangles = terms[0][1].factors.shape[0]
        self.symmetric = all(term.symmetric for _, term in terms)
        single = all(term.factors.dtype in (xp.float32, xp.complex64) for _, term in terms)
        is_complex = any(
            isinstance(weight, complex) or backend.is_complex(term.factors)
            for weight, term in terms
        )
        self.dtype = [[xp.float64, xp.complex128], [xp.float32, xp.complex64]][single][is_complex]
        self.dense = [(w, term.factors) for w, term in terms if term.reference is None]
        factored = [(w, t.factors, t.reference) for w, t in terms if t.reference is not None]
        self._factors = [factors for _, factors, _ in factored]
        self.reference = np.concatenate([w * r for w, _, r in factored]) if factored else None
        self._blocks: Array | None = None
        self._n_products = 0
        self._widths: list[int] | None = None
        self._factored: tuple[Array, np.ndarray] | None = None
        if len(terms) == 1 and self.dense and terms[0][0] == 1:
            self._blocks = backend.cast(self.dense[0][1], self.dtype)

    @staticmethod
    def of_blocks(backend: Backend, blocks: Array, symmetric: bool) -> "ElementMatrices":
        return ElementMatrices(backend, [(1, Term(blocks, None, symmetric))])

    def adjoint(self) -> "ElementMatrices":
        conj = self.backend.conj
        terms = [
            (w.conjugate(), replace(t, factors=conj(t.factors)).transposed()) for w, t in self.terms
        ]
        return ElementMatrices(self.backend, terms, self.samples)

    @property
    def is_complex(self) -> bool:
        return self.dtype in (self.backend.xp.complex128, self.backend.xp.complex64)

    @property
    def derivatives(self) -> int:
        return max(term.derivatives for _, term in self.terms)

    def _groups(self) -> list[tuple[np.ndarray, list[tuple[complex, Array]]]]:
        """Group the factored terms by their reference, which those of different regions share."""
        groups: list[tuple[np.ndarray, list[tuple[complex, Array]]]] = []
        for weight, term in self.terms:
            reference = term.reference
            if reference is None:
                continue
            for known, members in groups:
                if known is reference or np.array_equal(known, reference):
                    members.append((weight, term.factors))
                    break
            else:
                groups.append((np.asarray(reference), [(weight, term.factors)]))
        return groups

    @property
    def widths(self) -> list[int]:
        """The numbers of factors in `factored` that belong to one term after another."""
        if self._widths is None:
            self._widths = [len(reference) for reference, _ in self._groups()]
        return self._widths

    @property
    def n_factors(self) -> float:
        return np.inf if self.dense else sum(self.widths)

    @property
    def suits_kernels(self) -> bool:
        return self.n_factors <= (MOST_FACTORS if self.samples == 1 else MOST_STACKED_FACTORS)

    def factored(self) -> tuple[Array, np.ndarray]:
        """Weighted factors (m, n_triangles, samples) and a real reference, if no term is dense."""
        if self._factored is None:
            backend = self.backend
            start = 0
            groups = self._groups()
            reference = np.concatenate([reference for reference, _ in groups])
            sums = (
                reduce(add, (x.mT if w == 1 else x.mT * w for w, x in members))
                for _, members in groups
            )
            if len(groups) == 1:
                factors = backend.cast(next(sums), self.dtype)
            else:
                factors = backend.empty((len(reference), self.n_triangles), self.dtype)
                for (own, _), total in zip(groups, sums, strict=True):
                    factors[start : start + len(own), :] = total
                    start += len(own)
            factors = backend.xp.reshape(factors, (-1,))
            shape = len(reference), -1, self.samples
            self._factored = backend.xp.reshape(factors, shape), reference
        return self._factored

    def _by_sample(self, x: Array) -> Array:
        """Rearrange (n_triangles × samples, k, m) as (n_triangles, k, m × samples)."""
        xp = self.backend.xp
        _, k, m = x.shape
        moved = xp.permute_dims(xp.reshape(x, (-1, self.samples, k, m)), (0, 2, 3, 1))
        return xp.reshape(moved, (moved.shape[0], k, m * self.samples))

    def _columns(self, chunk: slice) -> Array:
        """All factors of some triangles. They are stored by column, so joining them is a copy."""
        parts = [self.backend.cast(factors[chunk, :].mT, self.dtype) for factors in self._factors]
        return (parts[0] if len(parts) == 1 else self.backend.xp.concat(parts)).mT

    def upload(self, array: Array) -> Array:
        return self.backend.asarray(np.ascontiguousarray(array), self.dtype)

    def product(self, reference: Array) -> Array:
        """factors @ reference, for all triangles."""
        backend = self.backend
        m, size = reference.shape
        result = backend.empty((self.n_triangles, size), self.dtype)
        reference = self.upload(reference)
        # A chunk must be long enough to pay for reading the reference tensor.
        chunks = backend.chunks(self.n_triangles, 8 * (size + m), at_least=min(2 * m, 512))
        backend.run_all(
            lambda c: backend.matmul_into(self._columns(c), reference, result[c, :]), chunks
        )
        return result

    @property
    def blocks(self) -> Array:
        """The matrices themselves, as (n_triangles × samples, rows, columns). They are kept."""
        if self._blocks is None:
            backend = self.backend
            shape = (self.n_triangles, *self.shape)
            if self.reference is None:
                blocks = backend.zeros(shape, self.dtype)
            else:
                flat = self.reference.reshape(len(self.reference), -1)
                blocks = backend.xp.reshape(self.product(flat), shape)
            for weight, dense in self.dense:
                for chunk in backend.chunks(shape[0], 32 * shape[1] * shape[2]):
                    blocks[chunk, ...] += backend.cast(dense[chunk, ...], self.dtype) * weight
            self._blocks = blocks
        return self._blocks

    @property
    def has_semidefinite_terms(self) -> bool:
        """Whether the terms alone show that the Hermitian part is semidefinite."""
        return self.is_known_semidefinite or all(
            term.semidefinite and weight.real >= 0 for weight, term in self.terms
        )

    def in_chunks(self, keep: bool = False) -> Callable[[slice], Array]:
        """A function that gives the blocks of some triangles."""
        backend = self.backend
        reference = self.reference
        small = 8 * self.n_triangles * self.shape[0] * self.shape[1] <= backend.chunk_bytes()
        stored = keep or small or self._blocks is not None or self.dense
        if stored or reference is None or len(reference) > FEW_FACTORS:
            blocks = self.blocks
            return lambda chunk: blocks[chunk, ...]
        # For a few uses, computing them again is faster than finding memory for them.
        flat = self.upload(reference.reshape(len(reference), -1))
        return lambda c: backend.xp.reshape(self._columns(c) @ flat, (-1, *self.shape))

    @property
    def _has_few_factors(self) -> bool:
        return not self.dense and self.reference is not None and len(self.reference) <= FEW_FACTORS

    def _apply_to_one(self, local: Array) -> Array:
        """Apply to one vector (n_triangles, k), as one large product instead of many tiny ones."""
        assert self.reference is not None
        backend = self.backend
        xp = self.backend.xp
        height, width = self.shape
        dtype = xp.result_type(self.dtype, local.dtype)
        tall = backend.cast(self.upload(self.reference.mT.reshape(-1, height)), dtype)
        result = backend.empty((self.n_triangles, height), dtype)

        def work(chunk: slice) -> None:
            rows = xp.reshape(xp.reshape(local[chunk, :].mT, (-1,)), (1, width, -1))  # in order
            spread = xp.reshape(self._columns(chunk).mT[:, None, :] * rows, (tall.shape[0], -1))
            backend.matmul_into(spread.mT, tall, result[chunk, :])

        backend.run_all(work, backend.chunks(self.n_triangles, 24 * tall.shape[0]))
        return result

    def apply(self, local: Array) -> Array:
        """blocks @ local for (n_triangles, k, columns)."""
        if self._has_few_factors and self.samples == local.shape[2] == 1:
            return self._apply_to_one(local[:, :, 0])[:, :, None]
        self._n_products += 1
        backend = self.backend
        blocks = self.in_chunks(keep=self._n_products > 3)
        if self.samples > 1:
            xp = backend.xp
            n, k, columns = local.shape
            moved = xp.permute_dims(xp.reshape(local, (n, k, -1, self.samples)), (0, 3, 1, 2))
            local = xp.reshape(moved, (self.n_triangles, k, columns // self.samples))
        images = backend.fill(
            lambda chunk: backend.matmul(blocks(chunk), local[chunk, ...]),
            self.n_triangles,
            32 * self.shape[0] * self.shape[1],
        )
        return images if self.samples == 1 else self._by_sample(images)

    def totals(self) -> Array:
        """The sums of `row_bounds` over each triangle, as (n_triangles, samples)."""
        backend = self.backend
        xp = self.backend.xp
        total = backend.zeros(self.n_triangles)
        for weight, term in self.terms:
            if term.reference is None:
                total += abs(weight) * xp.sum(xp.abs(term.factors), axis=(1, 2))
            else:
                sums = backend.asarray(abs(weight) * abs(term.reference).sum(axis=(1, 2)))
                total += xp.abs(term.factors) @ sums
        return xp.reshape(total, (-1, self.samples))

    def row_bounds(self) -> Array:
        """Sums of moduli along rows before any terms cancel, as (n_triangles, k, samples)."""
        backend = self.backend
        xp = self.backend.xp
        total = backend.zeros((self.n_triangles, self.shape[0]))
        for weight, term in self.terms:
            if term.reference is None:
                total += abs(weight) * xp.sum(xp.abs(term.factors), axis=2)
            else:
                sums = backend.asarray(abs(weight) * abs(term.reference).sum(axis=2))
                total += xp.abs(term.factors) @ sums
        return self._by_sample(total[:, :, None])
