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

BAND_BYTES = 1 << 18  # of a panel, that should stay in the cache
FEWEST_TO_SPLIT = 1 << 18  # entries of the factors, for each thread
FEWEST_TO_SPLIT_A_SOLVE = 1 << 21  # in all: a substitution takes far less time for each


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)])


class Schedule:
    """Where each node's numbers lie. The subtrees below `split` levels can be worked on at once."""

    def __init__(self, tree: Tree, samples: int) -> None:
        nodes = tree.nodes
        i = np.diff(tree.inner_starts)
        k = np.diff(tree.kept_starts)
        # Columns a power of two apart would compete for a few lines of the cache.
        step = i + k + ((i + k) % 16 == 0) * (i + k >= 64) * (WIDTH if samples == 1 else 1)
        panels = _starts(step * i)
        self.first_children = nodes.first_children
        n_threads = (
            min(threads.thread_count(), panels[-1] // FEWEST_TO_SPLIT) if samples == 1 else 1
        )
        self.split = int(np.ceil(np.log2(max(n_threads, 1))))
        # At any time, a subtree needs the updates of at most two nodes of each depth.
        is_top = nodes.depths <= self.split
        task: np.ndarray = np.cumsum(is_top) - is_top
        is_second = nodes.parents == np.arange(1, len(i) + 1)
        shelf = 2 * (task * (nodes.depths.max() + 1) + nodes.depths) + is_second
        updates, vectors = (_starts(_largest(shelf, sizes)) for sizes in (k * k, i + k))
        table = np.zeros((len(i) + 1, fronts.FIELDS), np.int64)
        table[:-1] = np.column_stack(
            [i, k, step, nodes.first_children, tree.inner_starts[:-1], tree.kept_starts[:-1],
             nodes.element_starts[:-1], panels[:-1], panels[-1] + updates[shelf], vectors[shelf]]
        )  # fmt: skip
        table[-1, fronts.ELEMENTS] = nodes.element_starts[-1]
        self.nodes = integers(table, np.int64)
        self.cells = int(panels[-1] + updates[-1])
        self.vector_cells = int(vectors[-1])
        self.scratch_cells = int(((i + k + 2 * BLOCK) * i).max())
        self.order, self.kept, self.slots, self.elements, self.places = map(
            integers, (tree.order, tree.kept, tree.slots, nodes.elements, tree.places)
        )

    def run(self, work: Callable[[int, int], None], upwards: bool, split: bool = True) -> None:
        """work(first, last) over runs of nodes: children before their parents, or after them."""

        def visit(first: int, root: int, levels: int) -> None:
            child = int(self.first_children[root])
            if not levels or child < 0:
                return work(first, root + 1)
            if not upwards:
                work(root, root + 1)
            threads.side_by_side(
                partial(visit, first, child, levels - 1),
                partial(visit, child + 1, root - 1, levels - 1),
            )
            if upwards:
                work(root, root + 1)

        visit(0, len(self.first_children) - 1, self.split * split)


def _over_nodes(kernel: Callable[..., None], arguments: tuple, first: int, last: int) -> None:
    kernel(first, last, *arguments)


def _largest(groups: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    result = np.zeros(groups.max() + 1, np.int64)
    np.maximum.at(result, groups, sizes)
    return result


class CompiledFactors:
    """Of one sample, or of as many as fill a vector."""

    work: np.ndarray

    def __init__(
        self, schedule: Schedule, matrix: ElementalMatrix, spare: "CompiledFactors | None"
    ) -> None:
        """`spare` gives up its memory, which need then not be mapped anew."""
        self.schedule = schedule
        self.dtype = matrix.blocks.dtype
        self.wide = matrix.samples > 1
        self.sides = 1 + (not (matrix.symmetric or matrix.hermitian))
        self.hermitian = matrix.hermitian
        size = self.sides * schedule.cells
        k = schedule.places.shape[1]
        if (
            spare
            and spare.schedule is schedule
            and (spare.dtype, spare.sides) == (self.dtype, self.sides)
        ):
            self.work = spare.work
            spare.work = spare.work[:0]
        else:
            self.work = aligned_empty(size, self.dtype, self.wide)
        pairs = np.argwhere(np.tri(k) if self.sides == 1 else np.ones((k, k)))
        reference = -matrix.reference[:, pairs[:, 0], pairs[:, 1]]
        arguments = (
            schedule.nodes, schedule.slots, schedule.elements, schedule.places,
            as_simd(matrix.factors, self.dtype, self.wide),
            as_simd(reference, float if self.wide else self.dtype, False),
            integers(pairs),
            as_simd(matrix.blocks, self.dtype, self.wide),
            integers(matrix.block_of),
            self.sides, self.hermitian, BAND_BYTES // self.work[0].nbytes, self.work,
        )  # fmt: skip

        def factorize(first: int, last: int) -> None:
            scratch = aligned_empty(
                max(self.sides * schedule.scratch_cells, len(pairs)), self.dtype, self.wide
            )
            fronts.factorize(first, last, *arguments, scratch)

        schedule.run(factorize, upwards=True)

    def negative_pivots(self) -> np.ndarray:
        """For each sample of a Hermitian matrix, or -1 if a pivot is zero or NaN."""
        inner, step, panel = self.schedule.nodes[:-1, [fronts.INNER, fronts.STEP, fronts.PANEL]].T
        within = np.arange(inner.sum()) - np.repeat(np.cumsum(inner) - inner, inner)
        places = np.repeat(self.sides * panel, inner) + within * np.repeat(step + 1, inner)
        inverses = self.work[places].real.reshape(len(places), -1)
        return np.where(np.isfinite(inverses).all(axis=0), (inverses < 0).sum(axis=0), -1)

    def solve(self, rhs: Array, adjoint: bool) -> np.ndarray:
        """Columns (n, m × samples), with the sample as the faster index."""
        schedule = self.schedule
        n, columns = rhs.shape
        per = lanes(self.dtype)
        # One sample's many columns fill the lanes instead.
        wide = self.wide or columns > 2
        m = -(-columns // per) if wide else columns
        cells = aligned_empty(n * m, self.dtype, wide)
        x = cells.reshape(n, -1)
        transpose = adjoint and not self.hermitian
        x[:, :columns] = rhs.conj() if transpose else rhs
        x[:, columns:] = 0
        vectors = aligned_empty(m * schedule.vector_cells, self.dtype, wide)
        lower, upper = (self.sides - 1, 0) if transpose else (0, self.sides - 1)
        for substitute, lists, side in (
            (fronts.forward, schedule.slots, lower),
            (fronts.backward, schedule.kept, upper),
        ):
            arguments = (
                schedule.nodes,
                lists,
                schedule.order,
                self.sides,
                side,
                self.work,
                cells,
                m,
                vectors,
            )
            work = partial(_over_nodes, substitute, arguments)
            is_long = cells[0].nbytes // 8 * m * schedule.cells >= FEWEST_TO_SPLIT_A_SOLVE
            schedule.run(work, substitute is fronts.forward, is_long)
            if self.hermitian:  # the upper factor is the lower one's conjugate
                np.conjugate(x, out=x)
        return x[:, :columns].conj() if transpose else x[:, :columns]
