"""Small matrices Wᴴ A V for samples whose A is no sum of a few known terms.

The numbers on the triangles have a low rank over such samples. Each direction among them is
projected once, and a sample's small matrix is then a sum.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from operator import add
from typing import NamedTuple

import numpy as np

from bbgpu.solvers.direct.multifrontal import SymbolicFactorization
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, Backend

from ..chunking import threads_of
from .span import Span

# A direction below this share of a sample's numbers is rounding.
DROP = 2e-14


class TermNumbers(NamedTuple):
    """The numbers on the triangles of one term, in one block of the matrix."""

    place: tuple[int, int]
    numbers: Array  # (m, triangles, samples)
    reference: np.ndarray | None  # (m, test, trial); without it, the numbers are the entries
    triangles: Array | None = None  # if not all


def terms_of(operator: Operator) -> Iterator[TermNumbers]:
    """Yield the terms of an operator. Triangles with a Bloch phase get a term of their own."""
    backend = operator.backend
    xp = operator.backend.xp
    dofs = operator.dofs
    starts = np.cumsum([0] + [V.layout.size for V in dofs.spaces]).tolist()
    turned, others = _turned_triangles(dofs) if dofs.phase_factors else (None, None)
    for (i, j), elements in operator.parts.items():
        shape = (-1, elements.samples, elements.shape[0] * elements.shape[1])
        if elements.dense:
            numbers = xp.permute_dims(xp.reshape(elements.blocks, shape), (2, 0, 1))
            reference = None
            ends = [0, shape[2]]
        else:
            numbers, reference = elements.factored()
            ends = np.cumsum([0, *elements.widths]).tolist()
        if turned is not None:
            entries = backend.take_columns(numbers, turned)
            if reference is not None:
                flat = backend.asarray(reference.reshape(len(reference), -1).T.copy())
                entries = backend.matmul(flat, xp.reshape(entries, (len(reference), -1)))
            phase_factors = xp.permute_dims(dofs.local_phase_factors(turned), (1, 0, 2))
            rows, columns = (phase_factors[starts[s] : starts[s + 1], ...] for s in (i, j))
            both = xp.reshape(backend.conj(rows)[:, None, ...] * columns, (shape[2], -1, shape[1]))
            yield TermNumbers((i, j), xp.reshape(entries, both.shape) * both, None, turned)
            numbers = numbers * others
        for a, b in pairwise(ends):
            yield TermNumbers(
                (i, j), numbers[a:b, ...], None if reference is None else reference[a:b]
            )


def _turned_triangles(dofs: FreeDofs) -> tuple[Array, Array]:
    """The triangles that feel the Bloch phases, and a column that is one on the others."""

    def compute() -> tuple[Array, Array]:
        changed = SymbolicFactorization.of(dofs).local.changed
        others = np.ones((dofs.mesh.n_triangles, 1))
        others[changed] = 0
        return dofs.backend.asarray(changed), dofs.backend.asarray(others)

    return dofs.cached("turned triangles", compute)


class _Directions:
    """An orthonormal basis for a term's numbers over the samples, with each triangle's scaled to
    one.
    """

    def __init__(self, backend: Backend, term: TermNumbers) -> None:
        xp = backend.xp
        m, n, _ = term.numbers.shape
        self.backend = backend
        self.term = term._replace(numbers=term.numbers[:, :, :0])
        peaks = xp.max(xp.abs(term.numbers), axis=(0, 2), keepdims=True)
        peaks = xp.where(peaks > 0, peaks, backend.safe_divisor(xp.max(peaks, keepdims=True)))
        self.scale = xp.reshape(xp.broadcast_to(peaks, (m, n, 1)), (-1, 1))
        self.span = Span(backend, m * n, DROP)

    def flat(self, term: TermNumbers) -> Array:
        return self.backend.xp.reshape(term.numbers, (self.scale.shape[0], -1)) / self.scale

    def projected(self, left: Array, right: Array) -> Array:
        """Project each direction's matrix on test and trial vectors (triangles, k, r), as
        (directions, r²).
        """
        backend = self.backend
        xp = self.backend.xp
        term = self.term
        r = right.shape[2]
        if term.triangles is not None:
            left, right = (backend.take(x, term.triangles) for x in (left, right))
        m, n, _ = term.numbers.shape
        count = self.span.rank
        k = left.shape[1]
        numbers = xp.reshape(self.span.rows * self.scale.mT, (count, m, n))
        reference = None if term.reference is None else backend.asarray(term.reference)
        by_factor = reference is not None and m * (k + count) < count * k

        def on(chunk: slice) -> Array:
            own = numbers[:, :, chunk]
            test = backend.conj(left[chunk, ...])
            if by_factor:
                factor_matrices = test.mT @ (reference[:, None, ...] @ right[chunk, ...])  # type: ignore[index]
                return xp.reshape(own, (count, -1)) @ xp.reshape(factor_matrices, (-1, r * r))
            blocks = own.mT if reference is None else own.mT @ xp.reshape(reference, (m, -1))
            images = xp.reshape(blocks, (count, -1, k, right.shape[1])) @ right[chunk, ...]
            products = xp.reshape(test, (-1, r)).mT @ xp.reshape(images, (count, -1, r))
            return xp.reshape(products, (count, r * r))

        bytes_each = 16 * r * (m * (r + k) if by_factor else count * k)
        step = max(1, min(backend.working_bytes(), max(1 << 21, 64 * count * r * r)) // bytes_each)
        chunks = [slice(start, min(start + step, n)) for start in range(0, n, step)]
        n_shares = min(len(chunks), threads_of(backend))
        shares = [chunks[i::n_shares] for i in range(n_shares)]
        totals = backend.run_all(lambda share: reduce(add, map(on, share)), shares, are_long=True)
        return reduce(add, totals)


class GalerkinProjection:
    """Computes Wᴴ A V for any sample, as a sum of a few matrices that are projected once."""

    def __init__(self, dofs: FreeDofs) -> None:
        self.dofs = dofs
        self.backend = dofs.backend
        self.directions: list[_Directions] = []

    def learn(self, operator: Operator) -> None:
        """Add the directions in which a chunk's matrices vary."""
        backend = self.backend
        terms = list(terms_of(operator))
        self.directions = self.directions or [_Directions(backend, term) for term in terms]
        pairs = list(zip(self.directions, terms, strict=True))
        backend.run_all(lambda x: x[0].span.absorb(x[0].flat(x[1])), pairs, are_long=True)
        self.bordered = operator.bordered

    def project(self, test: Array, trial: Array) -> None:
        """Project all directions on new bases, given as columns."""
        backend = self.backend
        dofs = self.dofs
        self.rank = trial.shape[1]
        right = dofs.expand(trial)
        left = right if test is trial else dofs.expand(test)
        used = [x for x in self.directions if x.span.rank]
        terms = [x.projected(left[x.term.place[0]], right[x.term.place[1]]) for x in used]
        self.terms = backend.joined(terms)
        self.duals = [backend.conj(x.span.rows) / x.scale.mT for x in self.directions]
        self.border = None
        if self.bordered:
            self.border = backend.conj(test).mT @ backend.apply(dofs.border, trial)

    def matrices(self, operators: list[Operator]) -> Array:
        """The projected matrices (samples, r, r) of some chunks."""
        backend = self.backend
        xp = self.backend.xp
        amounts = []
        for dual, *by_chunk in zip(self.duals, *map(terms_of, operators), strict=True):
            numbers = backend.joined([x.numbers for x in by_chunk], axis=2)
            amounts.append(backend.matmul(dual, xp.reshape(numbers, (dual.shape[1], -1))))
        flat = backend.joined(amounts).mT @ self.terms
        matrices = xp.reshape(flat, (-1, self.rank, self.rank))
        return matrices if self.border is None else matrices + self.border
