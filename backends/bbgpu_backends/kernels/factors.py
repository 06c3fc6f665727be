"""Compiled factors of an elimination tree: their memory, and the threads that work on them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .. import threads
from ..tree import ElementalMatrix, Tree
from ..types import Array
from . import fronts
from .compiler import WIDTH
from .simd import BLOCK
from .storage import aligned_empty, as_simd, integers, lanes

# A panel is eliminated in bands of this size, which fit a core's second-level cache.
BAND_BYTES = 1 << 18
# A thread is worth starting for so many entries of the factors.
FEWEST_TO_SPLIT = 1 << 18
# A substitution takes far less time for each entry, so it needs this many in all.
FEWEST_TO_SPLIT_A_SOLVE = 1 << 21


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


class Schedule:
    """The place of each node's front in the workspace, and the order in which nodes are visited.

    The subtrees below the first `split` levels share no memory, so threads can work on them at
    once.
    """

    def __init__(self, tree: Tree, samples: int) -> None:
        nodes = tree.nodes
        n_inner = np.diff(tree.inner_starts)
        n_kept = np.diff(tree.kept_starts)
        # Columns a power of two apart would compete for a few lines of the cache.
        step = (
            n_inner
            + n_kept
            + ((n_inner + n_kept) % 16 == 0)
            * (n_inner + n_kept >= 64)
            * (WIDTH if samples == 1 else 1)
        )
        panels = _starts(step * n_inner)
        self.first_children = nodes.first_children
        n_threads = (
            min(threads.thread_count(), panels[-1] // FEWEST_TO_SPLIT) if samples == 1 else 1
        )
        self.split = int(np.ceil(np.log2(max(n_threads, 1))))
        # At any time, a subtree needs the updates of at most two nodes of each depth.
        is_top = nodes.depths <= self.split
        task: np.ndarray = np.cumsum(is_top) - is_top
        is_second = nodes.parents == np.arange(1, len(n_inner) + 1)
        buffer = 2 * (task * (nodes.depths.max() + 1) + nodes.depths) + is_second
        updates, vectors = (
            _starts(_largest(buffer, sizes)) for sizes in (n_kept * n_kept, n_inner + n_kept)
        )
        table = np.zeros((len(n_inner) + 1, fronts.FIELDS), np.int64)
        table[:-1, fronts.INNER] = n_inner
        table[:-1, fronts.KEPT] = n_kept
        table[:-1, fronts.STEP] = step
        table[:-1, fronts.CHILD] = nodes.first_children
        table[:-1, fronts.ORDER] = tree.inner_starts[:-1]
        table[:-1, fronts.SLOTS] = tree.kept_starts[:-1]
        table[:, fronts.ELEMENTS] = nodes.element_starts
        table[:-1, fronts.PANEL] = panels[:-1]
        table[:-1, fronts.UPDATE] = panels[-1] + updates[buffer]
        table[:-1, fronts.VECTOR] = vectors[buffer]
        self.nodes = integers(table, np.int64)
        self.packs = int(panels[-1] + updates[-1])
        self.vector_packs = int(vectors[-1])
        self.scratch_packs = int(((n_inner + n_kept + 2 * BLOCK) * n_inner).max())
        self.order, self.kept, self.slots, self.elements, self.places = map(
            integers, (tree.order, tree.kept, tree.slots, nodes.elements, tree.places)
        )

    def run(self, work: Callable[[int, int], None], upwards: bool, split: bool = True) -> None:
        """Call work(first, last) on runs of nodes: children first if `upwards`, else parents."""
        self._visit(work, upwards, 0, len(self.first_children) - 1, self.split * split)

    def _visit(
        self, work: Callable[[int, int], None], upwards: bool, first: int, root: int, levels: int
    ) -> None:
        """Work on a subtree, whose halves get a thread each for so many levels."""
        child = int(self.first_children[root])
        if not levels or child < 0:
            return work(first, root + 1)
        if not upwards:
            work(root, root + 1)
        threads.side_by_side(
            partial(self._visit, work, upwards, first, child, levels - 1),
            partial(self._visit, work, upwards, child + 1, root - 1, levels - 1),
        )
        if upwards:
            work(root, root + 1)


def _largest(groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    result = np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(result, groups, sizes)
    return result


class CompiledFactors:
    """Multifrontal LDLᵀ or LDU factors of one sample, or of groups that each fill a SIMD vector."""

    def __init__(self, schedule: Schedule, matrix: ElementalMatrix) -> None:
        self.schedule = schedule
        self.dtype = matrix.blocks.dtype
        self.wide = matrix.samples > 1
        self.sides = 1 + (not (matrix.symmetric or matrix.hermitian))
        self.hermitian = matrix.hermitian
        size = self.sides * schedule.packs
        k = schedule.places.shape[1]
        groups = matrix.samples // lanes(self.dtype) if self.wide else 1
        packs = aligned_empty(groups * size, self.dtype, self.wide)
        self.work = packs.reshape(groups, size, *packs.shape[1:])
        pairs = np.argwhere(np.tri(k) if self.sides == 1 else np.ones((k, k)))
        reference = -matrix.reference[:, pairs[:, 0], pairs[:, 1]]
        arguments = (
            schedule.nodes, schedule.slots, schedule.elements, schedule.places,
            as_simd(matrix.factors, self.dtype, self.wide),
            as_simd(reference, float if self.wide else self.dtype, False),
            integers(pairs),
            as_simd(matrix.blocks, self.dtype, self.wide),
            integers(matrix.block_of),
            self.sides, self.hermitian, BAND_BYTES // self.work[0, 0].nbytes, self.work,
        )  # fmt: skip

        def factorize(first: int, last: int) -> None:
            size = max(self.sides * schedule.scratch_packs, len(pairs) + len(reference))
            scratch = aligned_empty(size, self.dtype, self.wide)
            fronts.factorize(first, last, *arguments, scratch)

        schedule.run(factorize, upwards=True)

    def negative_pivots(self) -> np.ndarray:
        """Count the negative pivots of each Hermitian sample.

        It is -1 if a pivot is zero or NaN.
        """
        inner, step, panel = self.schedule.nodes[:-1, [fronts.INNER, fronts.STEP, fronts.PANEL]].T
        within = np.arange(inner.sum()) - np.repeat(np.cumsum(inner) - inner, inner)
        places = np.repeat(self.sides * panel, inner) + within * np.repeat(step + 1, inner)
        inverses = self.work[:, places].swapaxes(0, 1).real.reshape(len(places), -1)
        return np.where(np.isfinite(inverses).all(axis=0), (inverses < 0).sum(axis=0), -1)

    def solve(self, rhs: Array, adjoint: bool) -> np.ndarray:
        """Solve by forward and back substitution for columns (n, m × samples), sample fastest."""
        schedule = self.schedule
        n, columns = rhs.shape
        per = lanes(self.dtype)
        # One sample's many columns fill the lanes instead.
        wide = self.wide or columns > 2
        groups = len(self.work)
        m = -(-columns // (per * groups)) if wide else columns
        packs = aligned_empty(n * m * groups, self.dtype, wide)
        x = packs.reshape(n, -1)
        transpose = adjoint and not self.hermitian
        given = np.conj(rhs) if transpose else np.asarray(rhs)
        loads = packs
        if columns == x.shape[1] and given.flags.c_contiguous:
            loads = as_simd(given, self.dtype, wide)
        else:
            x[:, :columns] = given
            x[:, columns:] = 0
        vectors = aligned_empty(m * schedule.vector_packs, self.dtype, wide)
        lower, upper = (self.sides - 1, 0) if transpose else (0, self.sides - 1)
        lists = schedule.nodes, schedule.slots, schedule.kept, schedule.order

        def substitute(lower: int, upper: int, first: int, last: int) -> None:
            fronts.substitute(
                first, last, *lists, self.sides, self.work, loads, packs, m, vectors, lower, upper
            )

        is_long = packs[0].nbytes // 8 * m * schedule.packs >= FEWEST_TO_SPLIT_A_SOLVE
        if self.hermitian or (is_long and schedule.split):
            for sides in (lower, -1), (-1, upper):
                schedule.run(partial(substitute, *sides), sides[0] >= 0, is_long)
                if self.hermitian:  # the upper factor is the lower one's conjugate
                    np.conjugate(x, out=x)
        else:
            substitute(lower, upper, 0, len(schedule.first_children))
        return x[:, :columns].conj() if transpose else x[:, :columns]
