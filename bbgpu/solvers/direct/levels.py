"""The multifrontal method on the array API: level by level, in batches over fronts and samples.

It needs only gathers, products and batched dense solves, and never waits for the device. What a
level hands on is a pool: a zero, and then one group's entries after another's, for each sample.
Pivoting stays within a front.
"""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array, Backend, to_numpy
from bbgpu_backends.tree import ElementalMatrix, Tree

from .schur import BlockFactors, schur_step

PADDING = 1.25  # the fronts of a group differ in size by about this factor at most
ABSENT = -(1 << 40)  # makes an index negative, and so the pool's zero


class Contribution(NamedTuple):
    """For each front of a group, one child or element to add."""

    rows: Array  # (fronts, n): its row for each of the front's, or `ABSENT`
    matrices: Array  # (fronts, n): where that row starts in the pool
    vectors: Array  # (fronts, n): and where its entry is in a pool of vectors


class FrontGroup(NamedTuple):
    """Fronts of one level, padded to one size so that they are one batch."""

    is_leaf: bool
    inner: Array  # (fronts, i): one more than each unknown, or zero
    in_parent: Array  # (fronts, k): the kept unknowns in the pool of the fronts above
    sources: list[Contribution]


def _padded(values: np.ndarray, starts: np.ndarray, nodes: np.ndarray, width: int) -> np.ndarray:
    """Each node's values in a row, filled up with -1."""
    places = starts[nodes, None] + np.arange(width)
    given = places < starts[nodes + 1, None]
    result = np.full(places.shape, -1)
    result[given] = values[places[given]]
    return result


class Levels:
    """A tree, laid out for a device. The deepest level comes first."""

    def __init__(self, tree: Tree, backend: Backend) -> None:
        self.tree = tree
        self.backend = backend
        self.n_inner = np.diff(tree.inner_starts)
        self.n_kept = np.diff(tree.kept_starts)
        depths = tree.nodes.depths
        levels = [self._grouped(np.flatnonzero(depths == d)) for d in range(depths.max(), -1, -1)]
        # For each node: its padded sizes, and where it starts in the three kinds of pool.
        self.i, self.k, self.matrix, self.vector, self.front = np.zeros((5, len(depths)), np.int64)
        for level in levels:
            for members in level:
                self.i[members] = self.n_inner[members].max()
                self.k[members] = self.n_kept[members].max()
            nodes = np.concatenate(level)
            i = self.i[nodes]
            k = self.k[nodes]
            for starts, sizes in (self.matrix, k * k), (self.vector, k), (self.front, i + k):
                starts[nodes] = 1 + np.cumsum(sizes) - sizes
        # For each sample: the entries of the factors, and of the largest level's fronts.
        self.entries = int((self.i * (self.i + 2 * self.k)).sum())
        self.largest = int(np.bincount(depths, (self.i + self.k) ** 2).max())
        self.groups = [[self._group(members) for members in level] for level in levels]
        downwards = [members for level in levels[::-1] for members in level]
        solved = np.concatenate([self._inner(members).ravel() for members in downwards])
        self.inverse_permutation = backend.asarray(
            np.argsort(solved)[np.count_nonzero(solved < 0) :]
        )

    def _grouped(self, nodes: np.ndarray) -> list[np.ndarray]:
        i = self.n_inner[nodes]
        k = self.n_kept[nodes]
        is_leaf = self.tree.nodes.first_children[nodes] < 0
        classes = [np.floor(np.log(n + 8) / np.log(PADDING)) for n in (i, k)]
        shapes = 2 * (classes[0] * 1000 + classes[1]) + is_leaf
        groups = []
        for alike in (shapes == shape for shape in np.unique(shapes)):
            bytes_each = 32 * int((i + k)[alike].max()) ** 2
            groups += [
                nodes[alike][chunk] for chunk in self.backend.chunks(alike.sum(), bytes_each)
            ]
        return groups

    def _inner(self, members: np.ndarray) -> np.ndarray:
        return _padded(self.tree.order, self.tree.inner_starts, members, self.i[members[0]])

    def _in_padding(self, slots: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Places in the fronts of some nodes, once these are padded."""
        return slots + (slots >= self.n_inner[nodes, None]) * (self.i - self.n_inner)[nodes, None]

    def _group(self, members: np.ndarray) -> FrontGroup:
        """Compute the gather indices of a group: from its elements or children, and into its
        parents.
        """
        tree = self.tree
        nodes = self.tree.nodes
        send = self.backend.asarray
        is_leaf = bool(nodes.first_children[members[0]] < 0)
        sources = []
        if is_leaf:
            most = np.diff(nodes.element_starts)[members].max()
            k = tree.places.shape[1]
            for elements in _padded(nodes.elements, nodes.element_starts, members, most).T:
                slots = np.where(elements[:, None] < 0, -1, tree.places[elements])
                sources.append(
                    self._source(members, slots, 1 + k * k * elements, 0 * elements + k, elements)
                )
        for children in () if is_leaf else (nodes.first_children[members], members - 1):
            slots = _padded(tree.slots, tree.kept_starts, children, self.n_kept[children].max())
            sources.append(
                self._source(
                    members, slots, self.matrix[children], self.k[children], self.vector[children]
                )
            )
        slots = _padded(tree.slots, tree.kept_starts, members, self.k[members[0]])
        parents = nodes.parents[members]
        in_parent = np.where(
            slots < 0, 0, self.front[parents, None] + self._in_padding(slots, parents)
        )
        return FrontGroup(is_leaf, send(self._inner(members) + 1), send(in_parent), sources)

    def _source(
        self,
        members: np.ndarray,
        slots: np.ndarray,
        matrices: np.ndarray,
        widths: np.ndarray,
        vectors: np.ndarray,
    ) -> Contribution:
        rows = np.full((len(members), (self.i + self.k)[members[0]] + 1), ABSENT)
        np.put_along_axis(rows, self._in_padding(slots, members), np.arange(slots.shape[1]), axis=1)
        rows = np.ascontiguousarray(rows[:, :-1])
        starts = matrices[:, None] + rows * widths[:, None], (vectors[:, None] + rows).clip(min=0)
        return Contribution(*map(self.backend.asarray, (rows, *starts)))


class LevelFactors:
    """Multifrontal block LU factors for all samples, stored by level and by group of fronts."""

    def __init__(self, levels: Levels, matrix: ElementalMatrix) -> None:
        """All of the matrix must be given as blocks."""
        self.levels = levels
        self.backend = levels.backend
        self.samples = matrix.samples
        xp = self.backend.xp
        self.symmetric = matrix.symmetric
        below = self._pool([xp.reshape(matrix.blocks, (-1, self.samples)).mT])
        elements = below
        self.factors: list[list[BlockFactors]] = []
        for groups in levels.groups:
            results = self.backend.run_all(partial(self._eliminate, elements, below), groups)
            self.factors.append([factors for factors, _ in results])
            below = self._pool([xp.reshape(update, (self.samples, -1)) for _, update in results])

    def _pool(self, parts: list[Array]) -> Array:
        zero = self.backend.zeros((self.samples, 1, *parts[0].shape[2:]), parts[0].dtype)
        return self.backend.xp.concat([zero, *parts], axis=1)

    def _gather(self, pool: Array, indices: Array) -> Array:
        """Pick entries of a pool, with samples and fronts as one axis."""
        xp = self.backend.xp
        picked = self.backend.take_columns(pool, xp.reshape(indices, (-1,)))
        return xp.reshape(
            picked, (self.samples * indices.shape[0], *indices.shape[1:], *pool.shape[2:])
        )

    def _eliminate(
        self, elements: Array, below: Array, group: FrontGroup
    ) -> tuple[BlockFactors, Array]:
        """Assemble a group's fronts, and return their factors and their Schur complements."""
        backend = self.backend
        xp = self.backend.xp
        i = group.inner.shape[1]
        pool = elements if group.is_leaf else below
        zero = backend.zeros((), xp.int64)
        parts = (
            self._gather(
                pool, xp.maximum(source.matrices[:, :, None] + source.rows[:, None, :], zero)
            )
            for source in group.sources
        )
        fronts = reduce(add, parts)
        is_padding = backend.cast(group.inner == 0, fronts.dtype)
        padding = is_padding[:, :, None] * backend.eye(i, fronts.dtype)
        fronts[:, :i, :i] += xp.tile(padding, (self.samples, 1, 1))
        return schur_step(backend, fronts, slice(i), slice(i, None), self.symmetric)

    def negative_pivots(self) -> np.ndarray:
        """Count the negative pivots of each Hermitian sample.

        It is -1 if a pivot is zero or NaN.
        """
        backend = self.backend
        xp = self.backend.xp
        total = backend.zeros(self.samples)
        for inverse, _, _ in (x for level in self.factors for x in level if x.inverse.shape[1]):
            roots = xp.sqrt(backend.safe_divisor(xp.abs(xp.linalg.diagonal(inverse))))
            scaled = inverse / (roots[:, :, None] * roots[:, None, :])
            finite = xp.isfinite(scaled)
            values = xp.linalg.eigvalsh(xp.where(finite, scaled, xp.zeros_like(scaled)))
            counts = backend.cast(values < 0, xp.float64) + 0.0 * xp.sum(xp.abs(scaled), axis=2)
            total = total + xp.sum(xp.reshape(counts, (self.samples, -1)), axis=1)
        return np.nan_to_num(to_numpy(total), nan=-1).astype(int)

    def solve(self, rhs: Array, adjoint: bool) -> Array:
        """Solve up and then down the tree, for columns (n, m × samples), sample fastest."""
        backend = self.backend
        xp = self.backend.xp
        samples = self.samples
        m = rhs.shape[1] // self.samples
        loads = self._pool([xp.permute_dims(xp.reshape(rhs, (-1, m, samples)), (2, 0, 1))])
        below = loads
        steps = [
            [(group, x.adjoint(backend) if adjoint else x) for group, x in zip(*level, strict=True)]
            for level in zip(self.levels.groups, self.factors, strict=True)
        ]

        def flat(x: Array) -> Array:
            return xp.reshape(x, (samples, x.shape[0] // samples * x.shape[1], m))

        insides = []
        for level in steps:
            updates = []
            for group, (inverse, _, condensed) in level:
                own = self._gather(loads, group.inner)
                i = group.inner.shape[1]
                if group.is_leaf:
                    update = -(condensed @ own)
                else:
                    handed = reduce(add, (self._gather(below, x.vectors) for x in group.sources))
                    own = own + handed[:, :i, :]
                    update = xp.subtract(handed[:, i:, :], condensed @ own)
                insides.append(inverse @ own)
                updates.append(flat(update))
            below = self._pool(updates)
        above = below
        solved = []
        for level in steps[::-1]:
            fronts = []
            for (group, factors), inside in zip(level, insides[-len(level) :], strict=True):
                kept = self._gather(above, group.in_parent)
                inner = inside - factors.extension @ kept
                solved.append(flat(inner))
                fronts.append(flat(xp.concat([inner, kept], axis=1)))
            above = self._pool(fronts)
            insides = insides[: -len(level)]
        x = backend.take_columns(xp.concat(solved, axis=1), self.levels.inverse_permutation)
        return xp.reshape(xp.permute_dims(x, (1, 2, 0)), rhs.shape)
