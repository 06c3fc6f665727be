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
    prefetch,
    subtract,
    subtract_block,
    subtract_column,
    subtract_dot,
)

# The columns of the table of nodes. All but the first three say where something starts.
INNER, KEPT, STEP, CHILD, ORDER, SLOTS, ELEMENTS, PANEL, UPDATE, VECTOR = range(10)
FIELDS = 10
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
    i: int,
    k: int,
    step: int,
    sides: int,
    hermitian: bool,
    keep: int,
    height: int,
) -> None:
    """Left-looking, in bands of rows that stay in the cache. `packed` gets the rows of L."""
    n = i + k
    top = 0
    side_stride = (n + 2 * BLOCK) * i
    while top < n:
        bottom = min(top + height, i if top < i else n)
        c = 0
        while c < bottom:
            is_pivot = c < i
            width = min(BLOCK, (i if is_pivot else n) - c)
            depth = min(c, i)
            row = max(c, top)
            rows_at = (c if is_pivot else c + BLOCK) * i
            for side in range(sides):
                mine = panel + side * step * i
                other = panel + (sides - 1 - side) * step * i
                b = side * side_stride + rows_at
                if c >= top:
                    for j in range(depth):
                        for s in range(width):
                            multiply(
                                packed,
                                b + BLOCK * j + s,
                                work,
                                other + j * step + c + s,
                                work,
                                other + j * step + j,
                            )
                            if hermitian:
                                conjugate(packed, b + BLOCK * j + s)
                to = mine + c * step + row
                to_step = step
                kept = 1
                if not is_pivot:
                    to = update + (side * k + c - i) * k + row - i
                    to_step = k
                    kept = keep
                if width == BLOCK:
                    subtract_block(
                        work,
                        to,
                        to_step,
                        work,
                        mine + row,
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
                            mine + row,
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
                    mine = panel + side * step * i
                    other = panel + (sides - 1 - side) * step * i
                    b = side * side_stride + rows_at + s
                    first = max(c + s, top)
                    for j in range(c, c + s if c >= top else c):
                        multiply(
                            packed,
                            b + BLOCK * j,
                            work,
                            other + j * step + c + s,
                            work,
                            other + j * step + j,
                        )
                        if hermitian:
                            conjugate(packed, b + BLOCK * j)
                    if s:
                        _column(
                            work,
                            mine + (c + s) * step + first,
                            work,
                            mine + c * step + first,
                            step,
                            packed,
                            b + BLOCK * c,
                            BLOCK,
                            bottom - first,
                            s,
                            1,
                        )
                    if c >= top:
                        invert(work, mine + (c + s) * (step + 1))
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
    """Add the columns of its update that fall between `low` and `high` in the parent's front."""
    k = entry(nodes, child * FIELDS + KEPT)
    first = entry(nodes, child * FIELDS + SLOTS)
    for side in range(sides):
        source = sides * entry(nodes, child * FIELDS + UPDATE) + side * k * k
        for b in range(k):
            column = entry(slots, first + b)
            if low <= column < high:
                to = start + side * side_stride + column * step
                for a in range(b, k):
                    add(work, to + entry(slots, first + a), work, source + b * k + a)


@helper
def _add_element(
    work: np.ndarray,
    lower: np.ndarray,
    places: np.ndarray,
    t: int,
    panel: int,
    step: int,
    i: int,
    corner: int,
    k: int,
) -> None:
    """The usual case, a symmetric one, with few decisions. The next panel is fetched meanwhile."""
    width = places.shape[1]
    per_cell = work.size // len(work)
    for a in range(width):
        r = entry(places, t * width + a)
        p = a * (a + 1) // 2
        if r < 0:
            continue
        own = panel + r * step if r < i else corner + r * k
        for b in range(a + 1):
            prefetch(work, (panel + step * i + p + b) * per_cell)
            c = entry(places, t * width + b)
            other = panel + c * step if c < i else corner + c * k
            if c >= 0:
                add(work, own + c if r < c else other + r, lower, p + b)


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
    """Element t is blocks[block_of[t]]; or if that is -1, minus Σ_q factors[q, t] reference[q].

    `pairs` lists the row and column of each entry that is needed.
    """
    n_elements = len(block_of)
    width = places.shape[1]
    n_pairs = len(pairs)
    for node in range(first, last):
        at = node * FIELDS
        i = entry(nodes, at + INNER)
        k = entry(nodes, at + KEPT)
        step = entry(nodes, at + STEP)
        panel = sides * entry(nodes, at + PANEL)
        update = sides * entry(nodes, at + UPDATE)
        child = entry(nodes, at + CHILD)
        corner = update - i * k - i
        clear(work, panel, sides * step * i)
        if child < 0:
            clear(work, update, sides * k * k)
        for e in range(entry(nodes, at + ELEMENTS), entry(nodes, at + FIELDS + ELEMENTS)):
            t = entry(elements, e)
            block = entry(block_of, t)
            if block < 0:
                _column(
                    scratch,
                    0,
                    reference,
                    0,
                    n_pairs,
                    factors,
                    t,
                    n_elements,
                    n_pairs,
                    len(reference) // n_pairs,
                    0,
                )
            is_plain = block < 0 and sides == 1 and not hermitian
            if is_plain:
                _add_element(work, scratch, places, t, panel, step, i, corner, k)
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
                    copy(scratch, p, blocks, (block * width + a) * width + b)
                if hermitian and r < c:
                    conjugate(scratch, p)
                to = panel + low * step + high if low < i else corner + low * k + high
                if sides == 1 or r >= c:
                    add(work, to, scratch, p)
                if sides == 2 and r <= c:
                    add(work, to + (step * i if low < i else k * k), scratch, p)
        for turn in range(2):
            if turn:
                height = max(band // max(i, 1) & -32, 32)
                _eliminate(
                    work,
                    scratch,
                    panel,
                    update,
                    i,
                    k,
                    step,
                    sides,
                    hermitian,
                    int(child < 0),
                    height,
                )
            low = 0
            high = i
            start = panel
            to_step = step
            stride = step * i
            if turn:
                low = i
                high = i + k
                start = corner
                to_step = k
                stride = k * k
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
def forward(
    first: int,
    last: int,
    nodes: np.ndarray,
    slots: np.ndarray,
    order: np.ndarray,
    sides: int,
    side: int,
    work: np.ndarray,
    x: np.ndarray,
    m: int,
    vectors: np.ndarray,
) -> None:
    """Solve with L in place. x has m cells for each unknown."""
    for node in range(first, last):
        at = node * FIELDS
        i = entry(nodes, at + INNER)
        step = entry(nodes, at + STEP)
        child = entry(nodes, at + CHILD)
        n = i + entry(nodes, at + KEPT)
        unknowns = entry(nodes, at + ORDER)
        panel = sides * entry(nodes, at + PANEL) + side * step * i
        for column in range(m):
            y = m * entry(nodes, at + VECTOR) + column * n
            for j in range(i):
                copy(vectors, y + j, x, entry(order, unknowns + j) * m + column)
            clear(vectors, y + i, n - i)
            for turn in range(0 if child < 0 else 2):
                below = (node - 1 if turn else child) * FIELDS
                skipped = entry(nodes, below + INNER)
                k = entry(nodes, below + KEPT)
                source = m * entry(nodes, below + VECTOR) + column * (skipped + k) + skipped
                start = entry(nodes, below + SLOTS)
                for a in range(k):
                    add(vectors, y + entry(slots, start + a), vectors, source + a)
            for c in range(0, i, STREAMS):
                end = min(c + STREAMS, i)
                for j in range(c, end):
                    copy(x, entry(order, unknowns + j) * m + column, vectors, y + j)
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


@kernel
def backward(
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
) -> None:
    """Solve with the transpose of L D in place."""
    for node in range(last - 1, first - 1, -1):
        at = node * FIELDS
        i = entry(nodes, at + INNER)
        k = entry(nodes, at + KEPT)
        step = entry(nodes, at + STEP)
        unknowns = entry(nodes, at + ORDER)
        start = entry(nodes, at + SLOTS)
        panel = sides * entry(nodes, at + PANEL) + side * step * i
        y = m * entry(nodes, at + VECTOR)
        for column in range(m if i else 0):
            for a in range(k):
                copy(vectors, y + i + a, x, entry(kept, start + a) * m + column)
            # In the order of memory, which the processor can foresee.
            for j in range(i):
                copy(vectors, y + j, x, entry(order, unknowns + j) * m + column)
                subtract_dot(vectors, y + j, work, panel + j * step + i, y + i, k)
            for j in range(i - 1, -1, -1):
                subtract_dot(vectors, y + j, work, panel + j * (step + 1) + 1, y + j + 1, i - 1 - j)
                multiply(vectors, y + j, work, panel + j * (step + 1), vectors, y + j)
                copy(x, entry(order, unknowns + j) * m + column, vectors, y + j)
