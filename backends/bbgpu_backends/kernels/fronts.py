"""Multifrontal factorization and substitution, depth first so that fronts stay in the cache.

A front is stored by columns, as a panel for the unknowns that it eliminates and a square for its
update. Only lower triangles are used: a general matrix has a second side, its transpose. A panel
ends up holding L D, with the reciprocal pivots on its diagonal. There is no pivoting.
"""

import numpy as np

from .compiler import helper, kernel
from .simd import (
    BLOCK,
    add,
    clear,
    conjugate,
    copy,
    entry,
    invert,
    multiply,
    prefetch_packs,
    subtract,
    subtract_block,
    subtract_column,
    subtract_dot,
)

# The columns of the table of nodes. All but the first three say where something starts.
INNER, KEPT, STEP, CHILD, ORDER, SLOTS, ELEMENTS, PANEL, UPDATE, VECTOR = range(10)
FIELDS = 10
PREFETCHED = 1024  # packs of a panel, at most
AHEAD = 4  # elements whose factors are being loaded
STREAMS = 8  # columns of a panel that a substitution reads side by side


@helper
def _column(to, to_start, a, a_start, a_step, b, b_start, b_step, rows, depth, keep):  # type: ignore[no-untyped-def]
    subtract_column(to, to_start, 0, a, a_start, a_step, b, b_start, b_step, rows, depth, keep)


@helper
def _eliminate(
    work: np.ndarray,
    packed: np.ndarray,
    panel: int,
    update: int,
    n_inner: int,
    n_kept: int,
    step: int,
    sides: int,
    hermitian: bool,
    keep: int,
    height: int,
) -> None:
    """Factorize the `n_inner` columns of a front's panel, and subtract their Schur complement.

    The method is left-looking, in blocks of columns and in bands of `height` rows that stay in the
    cache. `packed` gets the rows of L. `panel` and `update` are offsets in `work`, and `step` is
    the distance between the panel's columns. Without `keep`, the update starts from zero.
    """
    n = n_inner + n_kept
    top = 0
    side_stride = (n + 2 * BLOCK) * n_inner
    while top < n:
        bottom = min(top + height, n_inner if top < n_inner else n)
        c = 0
        while c < bottom:
            is_pivot = c < n_inner
            width = min(BLOCK, (n_inner if is_pivot else n) - c)
            depth = min(c, n_inner)
            row = max(c, top)
            rows_at = (c if is_pivot else c + BLOCK) * n_inner
            for side in range(sides):
                own_panel = panel + side * step * n_inner
                other_panel = panel + (sides - 1 - side) * step * n_inner
                b = side * side_stride + rows_at
                if c >= top:
                    for j in range(depth):
                        for s in range(width):
                            multiply(
                                packed,
                                b + BLOCK * j + s,
                                work,
                                other_panel + j * step + c + s,
                                work,
                                other_panel + j * step + j,
                            )
                            if hermitian:
                                conjugate(packed, b + BLOCK * j + s)
                to = own_panel + c * step + row
                to_step = step
                kept = 1
                if not is_pivot:
                    to = update + (side * n_kept + c - n_inner) * n_kept + row - n_inner
                    to_step = n_kept
                    kept = keep
                if width == BLOCK:
                    subtract_block(
                        work,
                        to,
                        to_step,
                        work,
                        own_panel + row,
                        step,
                        packed,
                        b,
                        BLOCK,
                        bottom - row,
                        depth,
                        kept,
                    )
                else:
                    for s in range(width):
                        _column(
                            work,
                            to + s * to_step,
                            work,
                            own_panel + row,
                            step,
                            packed,
                            b + s,
                            BLOCK,
                            bottom - row,
                            depth,
                            kept,
                        )
            for s in range(width if is_pivot else 0):
                for side in range(sides):
                    own_panel = panel + side * step * n_inner
                    other_panel = panel + (sides - 1 - side) * step * n_inner
                    b = side * side_stride + rows_at + s
                    first = max(c + s, top)
                    for j in range(c, c + s if c >= top else c):
                        multiply(
                            packed,
                            b + BLOCK * j,
                            work,
                            other_panel + j * step + c + s,
                            work,
                            other_panel + j * step + j,
                        )
                        if hermitian:
                            conjugate(packed, b + BLOCK * j)
                    if s:
                        _column(
                            work,
                            own_panel + (c + s) * step + first,
                            work,
                            own_panel + c * step + first,
                            step,
                            packed,
                            b + BLOCK * c,
                            BLOCK,
                            bottom - first,
                            s,
                            1,
                        )
                    if c >= top:
                        invert(work, own_panel + (c + s) * (step + 1))
            c += width
        top = bottom


@helper
def _add_child(
    work: np.ndarray,
    nodes: np.ndarray,
    slots: np.ndarray,
    child: int,
    sides: int,
    low: int,
    high: int,
    start: int,
    step: int,
    side_stride: int,
) -> None:
    """Extend-add the columns of a child's update that fall in [low, high) of the parent's front."""
    n_kept = entry(nodes, child * FIELDS + KEPT)
    first = entry(nodes, child * FIELDS + SLOTS)
    for side in range(sides):
        source = sides * entry(nodes, child * FIELDS + UPDATE) + side * n_kept * n_kept
        for b in range(n_kept):
            column = entry(slots, first + b)
            if low <= column < high:
                to = start + side * side_stride + column * step
                for a in range(b, n_kept):
                    add(work, to + entry(slots, first + a), work, source + b * n_kept + a)


@helper
def _add_element(
    work: np.ndarray,
    lower: np.ndarray,
    places: np.ndarray,
    t: int,
    panel: int,
    step: int,
    n_inner: int,
    corner: int,
    n_kept: int,
) -> None:
    """Add the lower triangle of symmetric element t to its front, and prefetch the next panel."""
    width = places.shape[1]
    for a in range(width):
        r = entry(places, t * width + a)
        p = a * (a + 1) // 2
        if r < 0:
            continue
        own = panel + r * step if r < n_inner else corner + r * n_kept
        for b in range(a + 1):
            prefetch_packs(work, panel + step * n_inner + p + b, 1)
            c = entry(places, t * width + b)
            other = panel + c * step if c < n_inner else corner + c * n_kept
            if c >= 0:
                add(work, own + c if r < c else other + r, lower, p + b)


@helper
def _factorize_group(
    first: int,
    last: int,
    nodes: np.ndarray,
    slots: np.ndarray,
    elements: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    reference: np.ndarray,
    pairs: np.ndarray,
    blocks: np.ndarray,
    block_of: np.ndarray,
    sides: int,
    hermitian: bool,
    band: int,
    work: np.ndarray,
    scratch: np.ndarray,
    group: int,
    groups: int,
) -> None:
    """Assemble and eliminate the fronts of the nodes from `first` to `last`, in `work`.

    Element t is blocks[block_of[t]]; or if that is -1, minus Σ_q factors[q, t] reference[q].
    `pairs` lists the row and column of each element entry that is needed.
    """
    n_elements = len(block_of)
    width = places.shape[1]
    n_pairs = len(pairs)
    depth = len(reference) // n_pairs
    for node in range(first, last):
        at = node * FIELDS
        n_inner = entry(nodes, at + INNER)
        n_kept = entry(nodes, at + KEPT)
        step = entry(nodes, at + STEP)
        panel = sides * entry(nodes, at + PANEL)
        update = sides * entry(nodes, at + UPDATE)
        child = entry(nodes, at + CHILD)
        corner = update - n_inner * n_kept - n_inner
        clear(work, panel, sides * step * n_inner)
        if child < 0:
            clear(work, update, sides * n_kept * n_kept)
        for e in range(entry(nodes, at + ELEMENTS), entry(nodes, at + FIELDS + ELEMENTS)):
            t = entry(elements, e)
            block = entry(block_of, t)
            if block < 0:
                # Side by side, the factors cannot compete for one line of the cache.
                later = entry(elements, min(e + AHEAD, n_elements - 1))
                for q in range(depth):
                    prefetch_packs(factors, (q * n_elements + later) * groups + group, 1)
                    copy(scratch, n_pairs + q, factors, (q * n_elements + t) * groups + group)
                _column(scratch, 0, reference, 0, n_pairs, scratch, n_pairs, 1, n_pairs, depth, 0)
            is_plain = block < 0 and sides == 1 and not hermitian
            if is_plain:
                _add_element(work, scratch, places, t, panel, step, n_inner, corner, n_kept)
            for p in range(0 if is_plain else n_pairs):
                a = entry(pairs, 2 * p)
                b = entry(pairs, 2 * p + 1)
                r = entry(places, t * width + a)
                c = entry(places, t * width + b)
                low = min(r, c)
                high = max(r, c)
                if low < 0:
                    continue
                if block >= 0:
                    copy(scratch, p, blocks, ((block * width + a) * width + b) * groups + group)
                if hermitian and r < c:
                    conjugate(scratch, p)
                to = panel + low * step + high if low < n_inner else corner + low * n_kept + high
                to_transpose = (sides - 1) * (step * n_inner if low < n_inner else n_kept * n_kept)
                add(work, to + to_transpose * (r < c), scratch, p)
                if sides == 2 and r == c:
                    add(work, to + to_transpose, scratch, p)
        # The children's updates go into the panel before it is eliminated, and into this node's
        # update after that. As a loop, the call to add them is compiled only once.
        for is_eliminated in range(2):
            if is_eliminated:
                height = max(band // max(n_inner, 1) & -32, 32)
                _eliminate(
                    work,
                    scratch,
                    panel,
                    update,
                    n_inner,
                    n_kept,
                    step,
                    sides,
                    hermitian,
                    int(child < 0),
                    height,
                )
            low = 0
            high = n_inner
            start = panel
            to_step = step
            stride = step * n_inner
            if is_eliminated:
                low = n_inner
                high = n_inner + n_kept
                start = corner
                to_step = n_kept
                stride = n_kept * n_kept
            for side in range(0 if child < 0 else 2):
                _add_child(
                    work,
                    nodes,
                    slots,
                    node - 1 if side else child,
                    sides,
                    low,
                    high,
                    start,
                    to_step,
                    stride,
                )


@kernel
def factorize(
    first: int,
    last: int,
    nodes: np.ndarray,
    slots: np.ndarray,
    elements: np.ndarray,
    places: np.ndarray,
    factors: np.ndarray,
    reference: np.ndarray,
    pairs: np.ndarray,
    blocks: np.ndarray,
    block_of: np.ndarray,
    sides: int,
    hermitian: bool,
    band: int,
    work: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Factorize one group of samples after another, each in its own row of `work`.

    A group fills a pack. In `factors` and `blocks`, the group is the fastest index.
    """
    for group in range(len(work)):
        _factorize_group(
            first, last, nodes, slots, elements, places, factors, reference, pairs, blocks,
            block_of, sides, hermitian, band, work[group], scratch, group, len(work),
        )  # fmt: skip


@helper
def _prefetch_panel(work: np.ndarray, nodes: np.ndarray, node: int, sides: int, side: int) -> None:
    """Start to load a panel, whose runs are too short for the processor to foresee."""
    n_inner = entry(nodes, node * FIELDS + INNER)
    n = n_inner + entry(nodes, node * FIELDS + KEPT)
    step = entry(nodes, node * FIELDS + STEP)
    panel = sides * entry(nodes, node * FIELDS + PANEL) + side * step * n_inner
    for j in range(min(n_inner, PREFETCHED // max(n, 1))):
        prefetch_packs(work, panel + j * (step + 1), n - j)


@helper
def _forward(
    first: int,
    last: int,
    nodes: np.ndarray,
    slots: np.ndarray,
    order: np.ndarray,
    sides: int,
    side: int,
    work: np.ndarray,
    rhs: np.ndarray,
    x: np.ndarray,
    m: int,
    vectors: np.ndarray,
    group: int,
    groups: int,
) -> None:
    """Substitute forwards with L. `rhs` and x have m packs for each unknown and group."""
    for node in range(first, last):
        _prefetch_panel(work, nodes, min(node + 2, last - 1), sides, side)
        at = node * FIELDS
        n_inner = entry(nodes, at + INNER)
        step = entry(nodes, at + STEP)
        child = entry(nodes, at + CHILD)
        n = n_inner + entry(nodes, at + KEPT)
        unknowns = entry(nodes, at + ORDER)
        panel = sides * entry(nodes, at + PANEL) + side * step * n_inner
        for column in range(m):
            y = m * entry(nodes, at + VECTOR) + column * n
            for j in range(n_inner):
                copy(
                    vectors, y + j, rhs, (entry(order, unknowns + j) * m + column) * groups + group
                )
            clear(vectors, y + n_inner, n - n_inner)
            for is_second in range(0 if child < 0 else 2):
                below = (node - 1 if is_second else child) * FIELDS
                skipped = entry(nodes, below + INNER)
                n_kept = entry(nodes, below + KEPT)
                source = m * entry(nodes, below + VECTOR) + column * (skipped + n_kept) + skipped
                start = entry(nodes, below + SLOTS)
                for a in range(n_kept):
                    add(vectors, y + entry(slots, start + a), vectors, source + a)
            for c in range(0, n_inner, STREAMS):
                end = min(c + STREAMS, n_inner)
                for j in range(c, end):
                    copy(
                        x,
                        (entry(order, unknowns + j) * m + column) * groups + group,
                        vectors,
                        y + j,
                    )
                    multiply(vectors, y + j, work, panel + j * (step + 1), vectors, y + j)
                    for r in range(j + 1, end):
                        subtract(vectors, y + r, work, panel + j * step + r, y + j)
                subtract_column(
                    vectors,
                    y + end,
                    0,
                    work,
                    panel + c * step + end,
                    step,
                    vectors,
                    y + c,
                    1,
                    n - end,
                    end - c,
                    1,
                )


@helper
def _backward(
    first: int,
    last: int,
    nodes: np.ndarray,
    kept: np.ndarray,
    order: np.ndarray,
    sides: int,
    side: int,
    work: np.ndarray,
    x: np.ndarray,
    m: int,
    vectors: np.ndarray,
    group: int,
    groups: int,
) -> None:
    """Substitute backwards with the transpose of L D, in place."""
    for node in range(last - 1, first - 1, -1):
        _prefetch_panel(work, nodes, max(node - 2, first), sides, side)
        at = node * FIELDS
        n_inner = entry(nodes, at + INNER)
        n_kept = entry(nodes, at + KEPT)
        step = entry(nodes, at + STEP)
        unknowns = entry(nodes, at + ORDER)
        start = entry(nodes, at + SLOTS)
        panel = sides * entry(nodes, at + PANEL) + side * step * n_inner
        y = m * entry(nodes, at + VECTOR)
        for column in range(m if n_inner else 0):
            for a in range(n_kept):
                copy(
                    vectors,
                    y + n_inner + a,
                    x,
                    (entry(kept, start + a) * m + column) * groups + group,
                )
            # In the order of memory, which the processor can foresee.
            for j in range(n_inner):
                copy(vectors, y + j, x, (entry(order, unknowns + j) * m + column) * groups + group)
                subtract_dot(vectors, y + j, work, panel + j * step + n_inner, y + n_inner, n_kept)
            for j in range(n_inner - 1, -1, -1):
                subtract_dot(
                    vectors, y + j, work, panel + j * (step + 1) + 1, y + j + 1, n_inner - 1 - j
                )
                multiply(vectors, y + j, work, panel + j * (step + 1), vectors, y + j)
                copy(x, (entry(order, unknowns + j) * m + column) * groups + group, vectors, y + j)


@kernel
def substitute(
    first: int,
    last: int,
    nodes: np.ndarray,
    slots: np.ndarray,
    kept: np.ndarray,
    order: np.ndarray,
    sides: int,
    work: np.ndarray,
    rhs: np.ndarray,
    x: np.ndarray,
    m: int,
    vectors: np.ndarray,
    lower: int,
    upper: int,
) -> None:
    """Substitute forwards with the side `lower` and back with `upper`, leaving out one that is -1.

    Each group does both at once, while its factors are in the cache.
    """
    groups = len(work)
    for group in range(groups):
        own = work[group]
        if lower >= 0:
            _forward(
                first,
                last,
                nodes,
                slots,
                order,
                sides,
                lower,
                own,
                rhs,
                x,
                m,
                vectors,
                group,
                groups,
            )
        if upper >= 0:
            _backward(
                first, last, nodes, kept, order, sides, upper, own, x, m, vectors, group, groups
            )
