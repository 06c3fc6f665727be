"""Batches of dense solves on the host.

For many right-hand sides, LAPACK's substitution is 10 to 30 times as slow as a matrix product of
the same shape. So the triangular factors are inverted and multiplied instead. Unlike a product with
the inverse of the whole matrix, that is stable: bad conditioning sits in the pivots, not in L.
"""

import numpy as np
import scipy.linalg

FEWEST_MATRICES, FEWEST_COLUMNS = 8, 400  # in a batch; below these LAPACK has less overhead
LARGEST_GROWTH = 200.0  # in L⁻¹; a matrix beyond it needs pivoting


def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(n, k, k) for (n, k, m). A singular member quietly gives NaN or inf."""
    n, k, m = b.shape
    if not 0 < k <= m or n < FEWEST_MATRICES or n * m < FEWEST_COLUMNS:
        return _with_pivoting(a, b)
    lower, upper = np.zeros((2, *a.shape), a.dtype)
    with np.errstate(all="ignore"):
        _invert_factors(a, lower, upper)
        solution = upper @ (lower @ b)
        sizes = abs(lower.view(lower.real.dtype))
        if not sizes.max() <= LARGEST_GROWTH:
            doubtful = ~(sizes.max(axis=(1, 2)) <= LARGEST_GROWTH)
            solution[doubtful] = _with_pivoting(a[doubtful], b[doubtful])
    return solution


def solve_large(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The same for a few large matrices, one by one and with pivoting."""
    getrf, trtri, laswp = scipy.linalg.get_lapack_funcs(("getrf", "trtri", "laswp"), (a, b))
    trmm = scipy.linalg.get_blas_funcs("trmm", (a, b))
    solution = np.empty(b.shape, getrf.dtype)
    for matrix, columns, x in zip(a, b, solution, strict=True):
        factors, pivots, singular = getrf(matrix)
        factors = trtri(factors, overwrite_c=True)[0]
        factors = trtri(factors, lower=True, unitdiag=True, overwrite_c=True)[0]
        order = laswp(np.arange(len(matrix))[:, None], pivots)[:, 0].real.astype(int)
        x[...] = np.nan if singular else columns[order]
        trmm(1, factors, x.T, side=1, trans_a=1, lower=True, diag=True, overwrite_b=True)
        trmm(1, factors, x.T, side=1, trans_a=1, overwrite_b=True)
    return solution


def _with_pivoting(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(a).sign == 0)[:, None, None]
        regular = np.linalg.solve(np.where(singular, np.eye(a.shape[-1]), a), b)
        return np.where(singular, np.nan, regular)


def _invert_factors(a: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Write L⁻¹ and U⁻¹ of a = LU, where L has a unit diagonal."""
    k = a.shape[-1]
    if k <= 8:
        lower[...], upper[...] = _by_steps(a)
        return
    first, second = slice(0, k // 2), slice(k // 2, k)
    lower_1, upper_1 = lower[:, first, first], upper[:, first, first]
    lower_2, upper_2 = lower[:, second, second], upper[:, second, second]
    _invert_factors(a[:, first, first], lower_1, upper_1)
    right, below = lower_1 @ a[:, first, second], a[:, second, first] @ upper_1
    _invert_factors(a[:, second, second] - below @ right, lower_2, upper_2)
    np.matmul(lower_2, -below @ lower_1, out=lower[:, second, first])
    np.matmul(upper_1 @ -right, upper_2, out=upper[:, first, second])


def _by_steps(a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eliminating a from [[a, I], [I, 0]] leaves the inverse factors in place of the identities."""
    n, k, _ = a.shape
    table = np.zeros((2 * k, 2 * k, n), a.dtype)  # the batch last, for long inner loops
    table[:k, :k] = a.transpose(1, 2, 0)
    table[:k, k:] = table[k:, :k] = np.eye(k)[:, :, None]
    for j in range(k):
        window = slice(j + 1, j + 1 + k)
        column, rest = table[window, j : j + 1], table[window, window]
        column *= 1 / table[j, j]
        rest -= column * table[j, window]
    return table[:k, k:].transpose(2, 0, 1), table[k:, :k].transpose(2, 0, 1)
