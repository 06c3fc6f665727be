"""Modes of a batch from the span of those at a few samples, the anchors, which are solved in full.

Samples are visited by bisection. One becomes an anchor itself unless its parameters lie between
those of the anchors on either side, the same modes lead to it from both, and its residuals pass.
"""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.forms.terms import ElementMatrices
from bbgpu_backends import Array, to_numpy

from .pencil import Pencil
from .pencils import Pencils, Solved
from .problem import Grid, at_sample

FEWEST_ANCHORS = 5
LARGEST_BASIS = 200  # beyond this the small eigenproblems stop being cheap
RESIDUAL = 1e-8
SLACK = 0.01  # by which a parameter may leave the range of its two anchors, relative to its size


class Anchor(NamedTuple):
    sample: int
    solved: Solved
    scale: Array


def by_bisection(n: int) -> list[int]:
    """0 to n - 1: the ends, the middle, the quarters, and so on."""
    order, intervals = [0, n - 1], [(0, n - 1)]
    for low, high in intervals:
        if high - low > 1:
            order.append(middle := (low + high) // 2)
            intervals += [(low, middle), (middle, high)]
    return order[:n]


class ReducedModes:
    def __init__(self, pencils: Pencils, k: int, spare: int) -> None:
        if any(pencils.varying):
            raise ValueError("method='reduced' needs one space for all samples, so one Bloch phase")
        self.pencils, self.backend, self.counts = pencils, pencils.backend, (k, spare)
        self.n, self.grids = pencils.batch or 1, (pencils.stiffness, pencils.mass)
        weights = [w for grid in self.grids for a in grid.forms.values() for w, _ in a.terms]
        weights += [] if pencils.sigma is None else [pencils.sigma]
        self.parameters = np.array([np.broadcast_to(w, self.n) for w in weights])
        self.anchors: list[Anchor] = []
        self.basis: Array = None

    def __iter__(self) -> Iterator[tuple[int, Solved]]:
        for sample in by_bisection(self.n):
            pencil = self.pencils.at(sample)
            place = bisect(self.anchors, sample, key=lambda anchor: anchor.sample)
            solved = None
            if len(self.anchors) >= FEWEST_ANCHORS:
                solved = self._between(pencil, sample, *self.anchors[place - 1 : place + 1])
            if solved is None:
                solved = self.pencils.solve(pencil, sample, *self.counts, "auto")
                self.anchors.insert(place, Anchor(sample, solved, pencil.scale))
                self._extend(pencil, solved.pairs.vectors)
            yield sample, solved

    def _extend(self, pencil: Pencil, vectors: Array) -> None:
        """The basis is orthonormal once divided by the scale of the first anchor."""
        backend, xp = self.backend, self.backend.xp
        if self.basis is None:
            self.scale, self.basis = pencil.scale, vectors[:, :0]
        if self.basis.shape[1] >= LARGEST_BASIS:
            return
        dtype = xp.result_type(self.basis, vectors)
        old, new = (backend.cast(x, dtype) / self.scale for x in (self.basis, vectors))
        new = new / backend.norm(new, 0)
        for _ in range(2):
            new = new - old @ (backend.conj(old).mT @ new)
            _, sizes, directions = np.linalg.svd(to_numpy(backend.triangular_factor(new)))
            kept = sizes > 1e-12
            if not kept.any():
                return
            new = new @ backend.asarray(directions[kept].conj().T / sizes[kept])
        self.basis = xp.concat([old, new], axis=1) * self.scale
        local = pencil.coordinates.expand(self.basis)
        self.projected = [self._project(grid, local) for grid in self.grids]

    def _project(self, grid: Grid, local: dict[int, Array]) -> list[tuple[Array, Array]]:
        """The weights and the small matrix of each term."""
        backend = self.backend

        def flat(x: Array) -> Array:
            return backend.xp.reshape(x, (-1, x.shape[2]))

        terms = []
        for (i, j), form in grid.forms.items():
            for weights, term in form.terms:
                images = ElementMatrices(backend, [(1, term)]).apply(local[j])
                terms.append((weights, to_numpy(backend.conj(flat(local[i])).mT @ flat(images))))
        return terms

    def _between(self, pencil: Pencil, sample: int, *anchors: Anchor) -> Solved | None:
        backend, (first, report) = self.backend, anchors[0].solved
        here, ends = self.parameters[:, sample], self.parameters[:, [a.sample for a in anchors]]
        detour = abs(ends - here[:, None]).sum(axis=1) - abs(ends[:, 0] - ends[:, 1])
        if (detour > 2 * SLACK * abs(here)).any():
            return None
        small = [sum(at_sample(w, sample) * a for w, a in terms) for terms in self.projected]
        try:
            values, vectors = pencil.dense_pairs(*small)
        except np.linalg.LinAlgError:
            return None
        # Other Ritz pairs may be spurious, so these are chosen by likeness and not by value.
        left, right = (self._most_like(vectors, anchor.solved.pairs.vectors) for anchor in anchors)
        if not left or left != right or not np.isfinite(values[left]).all():
            return None
        values, vectors = values[left], vectors[:, left]
        if not (values.imag.any() or vectors.imag.any()):
            values, vectors = values.real, vectors.real
        pencil.scale, pencil.unit = anchors[0].scale, first.unit
        pairs = pencil.measured(backend.matmul(self.basis, backend.asarray(vectors)), values)
        floor = max(anchor.solved.pairs.residuals.max() for anchor in anchors)
        if not pairs.residuals.max() <= max(RESIDUAL, floor):
            return None
        return Solved(pairs, replace(report, method="reduced", iterations=0))

    def _most_like(self, vectors: Array, modes: Array) -> list[int]:
        """The columns that lie mostly in the modes' span: one for each mode, or else none."""
        coordinates = self.backend.conj(self.basis).mT @ (modes / self.scale**2)
        span = np.linalg.qr(to_numpy(coordinates)).Q
        shares = np.linalg.norm(span.conj().T @ vectors, axis=0) / np.linalg.norm(vectors, axis=0)
        best = sorted(np.argsort(-shares)[: modes.shape[1]].tolist())
        return best if len(best) == modes.shape[1] and shares[best].min() > 0.8 else []
