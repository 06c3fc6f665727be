"""Modes of a batch from the span of those at a few samples, the anchors, which are solved in full.

Samples are visited by bisection. One becomes an anchor itself unless its parameters lie between
those of the anchors on either side, the same modes lead to it from both, and its residuals pass.
"""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.forms.algebra import Weight, at_sample
from bbgpu.forms.terms import ElementMatrices
from bbgpu.solvers.eigen.pencil import Pencil
from bbgpu.solvers.orthonormal import orthonormalized
from bbgpu.systems.parts import Local
from bbgpu.systems.system import Grid
from bbgpu_backends import Array, to_numpy

from ..pencils import Pencils, Solved

FEWEST_ANCHORS = 5
LARGEST_BASIS = 200  # beyond this the small eigenproblems stop being cheap
RESIDUAL = 1e-8
SLACK = 0.01  # by which a parameter may leave the range of its two anchors, relative to its size


class Anchor(NamedTuple):
    sample: int
    solved: Solved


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
        if pencils.varying or not (pencils.stiffness.is_affine and pencils.mass.is_affine):
            raise ValueError(
                "method='reduced' needs samples that differ only by the weights of their terms, so "
                "one mesh and one Bloch phase"
            )
        self.pencils, self.backend, self.counts = pencils, pencils.backend, (k, spare)
        self.n, self.grids = pencils.batch or 1, (pencils.stiffness, pencils.mass)
        weights = [w for grid in self.grids for a in grid.forms.values() for w, _ in a.terms]
        weights += [] if pencils.sigma is None else [pencils.sigma]
        self.parameters = np.array([np.broadcast_to(w, self.n) for w in weights])
        self.anchors: list[Anchor] = []

    def __iter__(self) -> Iterator[tuple[int, Solved]]:
        for sample in by_bisection(self.n):
            place = bisect(self.anchors, sample, key=lambda anchor: anchor.sample)
            solved = None
            if len(self.anchors) >= FEWEST_ANCHORS:
                solved = self._between(sample, *self.anchors[place - 1 : place + 1])
            if solved is None:
                pencil = self.pencils.at(sample)
                solved = self.pencils.solve(pencil, *self.counts, "auto")
                self._extend(pencil, solved.pairs.vectors)
                self.anchors.insert(place, Anchor(sample, solved))
            yield sample, solved

    def _extend(self, pencil: Pencil, vectors: Array) -> None:
        """The basis is orthonormal once divided by the scale of the first anchor."""
        backend = self.backend
        if not self.anchors:
            self.scale, self.basis = pencil.sizes.right, vectors[:, :0]
        if self.basis.shape[1] >= LARGEST_BASIS:
            return
        both = backend.joined([self.basis, vectors], axis=1) / self.scale
        old, new = both[:, : self.basis.shape[1]], both[:, self.basis.shape[1] :]
        new = orthonormalized(backend, new, old.mT, drop=1e-12).vectors
        self.basis = backend.joined([old, new], axis=1) * self.scale
        local = pencil.coordinates.expand(self.basis)
        self.projected = [self._project(grid, local) for grid in self.grids]

    def _project(self, grid: Grid, local: Local) -> list[tuple[Weight, Array]]:
        """The weights and the small matrix of each term."""
        backend = self.backend

        def flat(x: Array) -> Array:
            return backend.xp.reshape(x, (-1, x.shape[2]))

        terms: list[tuple[Weight, Array]] = []
        for (i, j), form in grid.forms.items():
            for weights, term in form.fixed_terms():
                images = ElementMatrices(backend, [(1, term)]).apply(local[j])
                terms.append((weights, to_numpy(backend.conj(flat(local[i])).mT @ flat(images))))
        return terms

    def _between(self, sample: int, *anchors: Anchor) -> Solved | None:
        backend, (_, report, scales) = self.backend, anchors[0].solved
        here, ends = self.parameters[:, sample], self.parameters[:, [a.sample for a in anchors]]
        detour = abs(ends - here[:, None]).sum(axis=1) - abs(ends[:, 0] - ends[:, 1])
        if (detour > 2 * SLACK * abs(here)).any():
            return None
        pencil = self.pencils.at(sample, scales)
        small = [
            np.sum([at_sample(w, sample) * a for w, a in terms], axis=0) for terms in self.projected
        ]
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
        pairs = pencil.measured(backend.matmul(self.basis, backend.asarray(vectors)), values)
        floor = max(anchor.solved.pairs.residuals.max() for anchor in anchors)
        if not pairs.residuals.max() <= max(RESIDUAL, floor):
            return None
        return Solved(pairs, replace(report, method="reduced", iterations=0), scales)

    def _most_like(self, vectors: Array, modes: Array) -> list[int]:
        """The columns that lie mostly in the modes' span: one for each mode, or else none."""
        coordinates = self.backend.conj(self.basis).mT @ (modes / self.scale**2)
        span = np.linalg.qr(to_numpy(coordinates)).Q
        shares = np.linalg.norm(span.conj().T @ vectors, axis=0) / np.linalg.norm(vectors, axis=0)
        best = sorted(np.argsort(-shares)[: modes.shape[1]].tolist())
        return best if len(best) == modes.shape[1] and shares[best].min() > 0.8 else []
