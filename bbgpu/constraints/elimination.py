"""Sparse rank-revealing elimination on the host: independent rows, and a sparse null space.

Each round takes many pivots that do not touch each other, so it is a few sparse products. Every row
carries the size of what was added into it, against which a later cancellation is judged.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from bbgpu_backends import Array, SolveError, Sparse

NOISE = 1e-13  # entries below this share of their row's history are roundoff
DEPENDENT = 300  # times the noise: a row that shrinks this far is a combination of others
PIVOT_SHARE = 0.2  # of the largest entry in the row
# A dependent row's value must vanish to this share of the data: half the digits.
CONSISTENT = 1e-8
# Up to so many unknowns, a dense QR takes seconds and settles a doubtful rank.
LARGEST_DENSE = 3000


class RankWarning(UserWarning):
    """A constraint was nearly, but not clearly, a combination of the others.

    Examples
    --------
    >>> import warnings
    >>> bent = bb.Mesh([[0, 0], [1, 0], [2, 0.004], [1, 1]], [[0, 1, 3], [1, 2, 3]])
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = bb.H1(bent, 5, smoothness=1).null_space(bb.Dirichlet())
    >>> caught[0].category is bb.RankWarning  # a corner, or a straight side?
    True
    """


class InconsistentDataError(SolveError, ValueError):
    """No function of the space meets all the conditions."""

    def __init__(self, gap: float | str, edge: int = -1) -> None:
        self.gap = gap
        self.edge = edge
        contradiction = "the conditions are inconsistent: they contradict each other by {:.3g}"
        super().__init__(gap if isinstance(gap, str) else contradiction.format(gap))


@dataclass
class Elimination:
    """The general solution of some rows: matrix @ (basis @ x + lift) = values for every x.

    basis[free] is the identity. `steps` are the substitutions whose product is the basis.
    """

    independent: np.ndarray
    free: np.ndarray
    doubtful: int  # decisions that were close to the tolerance
    steps: list[tuple[Sparse, np.ndarray]]
    noise: float

    def solution(self) -> tuple[Sparse, np.ndarray]:
        """Multiply out the steps, to give the basis and the lift."""
        basis = scipy.sparse.eye_array(len(self.free), format="csr")
        lift = np.zeros(len(self.free))
        for substitution, offset in reversed(self.steps):
            basis = substitution @ basis
            lift = substitution @ lift + offset
            _drop_below(basis, self.noise * row_maxima(basis))
        return basis, lift


def row_maxima(matrix: Sparse) -> np.ndarray:
    maxima = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    maxima[filled] = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1][filled])
    return maxima


def _drop_below(matrix: Sparse, row_limits: np.ndarray) -> None:
    matrix.data[abs(matrix.data) <= np.repeat(row_limits, np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()


def eliminate(
    matrix: Sparse,
    values: np.ndarray | None = None,
    *,
    history: np.ndarray | None = None,
    rings: np.ndarray | None = None,
    noise: float = NOISE,
    magnitude: float = 0.0,
) -> Elimination:
    """Solve for as many unknowns as the rank, those with the highest `rings` first.

    `history` is the size of each row before any cancellation that the caller has caused, and
    `magnitude` that of the data from which `values` came.
    """
    matrix = scipy.sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()  # the pivots must not depend on the order of a row's entries
    history = row_maxima(matrix) if history is None else history
    history = np.where(history > 0, history, 1.0)
    matrix.data /= np.repeat(history, np.diff(matrix.indptr))
    values = np.zeros(len(history)) if values is None else values / history
    magnitude = max(magnitude, abs(values).max(initial=0))
    rings = np.zeros(matrix.shape[1], int) if rings is None else rings
    # Long chains of pivots lose digits that an orthogonal factorization keeps.
    affordable = max(matrix.shape[1], matrix.shape[0] / 3) <= LARGEST_DENSE
    result = _in_rounds(matrix.copy(), values, rings, noise, magnitude)
    return _by_qr(matrix, values, noise, magnitude) if result.doubtful and affordable else result


def _require_consistent(leftovers: Array, limits: Array | float) -> None:
    if (abs(leftovers) > CONSISTENT * limits).any():
        raise InconsistentDataError(float(abs(leftovers).max()))


def _by_qr(matrix: Sparse, values: np.ndarray, noise: float, magnitude: float) -> Elimination:
    """Eliminate by dense QR with column pivoting, which reveals the rank more reliably."""
    dense = matrix.toarray()
    triangle, columns = scipy.linalg.qr(dense, mode="r", pivoting=True)
    margin = abs(triangle.diagonal()) / (DEPENDENT * noise)
    rank = np.count_nonzero(margin > 1)
    solved = columns[:rank]
    free = np.sort(columns[rank:])
    rows = np.sort(scipy.linalg.qr(dense[:, solved].T, mode="r", pivoting=True)[1][:rank])
    known = np.column_stack([-dense[rows][:, free], values[rows]])
    step = np.zeros((dense.shape[1], len(free) + 1), known.dtype)
    step[solved] = np.linalg.solve(dense[rows][:, solved], known)
    step[free, np.arange(len(free))] = 1
    _require_consistent(dense @ step[:, -1] - values, magnitude)
    doubtful = np.count_nonzero((margin > 0.1) & (margin < 100))
    basis = scipy.sparse.csr_array(step[:, :-1] if np.iscomplexobj(dense) else step[:, :-1].real)
    return Elimination(rows, free, int(doubtful), [(basis, step[:, -1])], noise)


def _in_rounds(
    matrix: Sparse, values: np.ndarray, rings: np.ndarray, noise: float, magnitude: float
) -> Elimination:
    """Eliminate by sparse Gaussian steps, each with many independent pivots,
    until no row is left.
    """
    rows = np.arange(len(values))
    history = np.ones(len(values))
    free = np.arange(matrix.shape[1])
    random = np.random.default_rng(0)
    independent = [rows[:0]]
    steps = []
    doubtful = 0
    while True:
        _drop_below(matrix, noise * history)
        maxima = row_maxima(matrix)
        margin = maxima / (DEPENDENT * noise * history)
        gone = margin <= 1
        doubtful += int(((margin[gone] > 0.1) | (noise * history[gone] > 1e-6)).sum())
        _require_consistent(values[gone], magnitude * history[gone])
        if gone.all():
            break
        if gone.any():
            matrix = matrix[~gone]
            values, rows, history, maxima, margin = (
                x[~gone] for x in (values, rows, history, maxima, margin)
            )
        # A row that has lost digits waits for the end, where it cannot spoil the others.
        ready = margin >= 1e-3 * margin.max()
        chosen, entries = _choose_pivots(matrix, maxima, ready, rings[free], random)
        doubtful += int((margin[chosen] < 100).sum())
        columns = matrix.indices[entries]
        pivots = matrix.data[entries]
        kept = np.ones(len(free), bool)
        kept[columns] = False
        substitution = _substitution(matrix[chosen], columns, pivots, kept)
        offset = np.zeros(len(free), np.result_type(values, pivots))
        offset[columns] = values[chosen] / pivots
        inherited = np.zeros(len(free))
        inherited[columns] = history[chosen] / abs(pivots)
        independent.append(rows[chosen])
        steps.append((substitution, offset))
        matrix = matrix[~chosen]
        values = values[~chosen]
        rows = rows[~chosen]
        history = history[~chosen]
        added = matrix.copy()
        added.data = abs(added.data) * inherited[added.indices]
        history = np.maximum(history, row_maxima(added))
        values = values - matrix @ offset
        matrix = matrix @ substitution
        free = free[kept]
    return Elimination(np.sort(np.concatenate(independent)), free, int(doubtful), steps, noise)


def _choose_pivots(
    matrix: Sparse,
    maxima: np.ndarray,
    ready: np.ndarray,
    rings: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose independent pivots by Markowitz cost and size.

    Returns a mask of rows, and their entries.

    No pivot's column meets another pivot's row.
    """
    n_rows, n_columns = matrix.shape
    lengths = np.diff(matrix.indptr)
    starts = matrix.indptr[:-1]
    columns = matrix.indices
    row = np.repeat(np.arange(n_rows), lengths)
    share = abs(matrix.data) / maxima[row]
    fill = (lengths[row] - 1.0) * (np.bincount(columns, minlength=n_columns)[columns] - 1)
    cost = np.log2(1 + fill) - np.log2(share) - 100.0 * rings[columns]
    cost = np.where(share >= PIVOT_SHARE, cost + 0.3 * random.random(len(cost)), np.inf)
    best = np.minimum.reduceat(cost, starts)
    entries = np.empty(n_rows, int)
    hits = np.flatnonzero(cost == best[row])
    entries[row[hits]] = hits
    pivot = columns[entries]
    rank = np.empty(n_rows, int)
    rank[np.argsort(best)] = np.arange(n_rows)
    chosen = np.zeros(n_rows, bool)
    candidates = ready & (rings[pivot] == rings[pivot[ready]].max())
    for _ in range(3):
        priority = np.where(candidates, rank, n_rows)
        as_pivot, as_entry = np.full((2, n_columns), n_rows)
        np.minimum.at(as_pivot, pivot, priority)
        np.minimum.at(as_entry, columns, priority[row])
        chosen |= (
            candidates
            & (as_entry[pivot] == priority)
            & (np.minimum.reduceat(as_pivot[columns], starts) == priority)
        )
        taken, touched = np.zeros((2, n_columns), bool)
        taken[pivot[chosen]] = touched[columns[chosen[row]]] = True
        candidates &= ~touched[pivot] & ~np.logical_or.reduceat(taken[columns], starts)
        if not candidates.any():
            break
    return chosen, entries[chosen]


def _substitution(
    pivot_rows: Sparse, columns: np.ndarray, pivots: np.ndarray, kept: np.ndarray
) -> Sparse:
    """The matrix that gives all unknowns in terms of those that are kept."""
    entries = pivot_rows.tocoo()
    remaining = np.flatnonzero(kept)
    other = kept[entries.col]
    row = entries.row[other]
    column = entries.col[other]
    values = np.concatenate([np.ones(len(remaining)), -entries.data[other] / pivots[row]])
    rows = np.concatenate([remaining, columns[row]])
    renumbered = (np.cumsum(kept) - 1)[np.concatenate([remaining, column])]
    return scipy.sparse.csr_array((values, (rows, renumbered)), shape=(len(kept), len(remaining)))
