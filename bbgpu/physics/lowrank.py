"""Many similar functions as combinations of a few of them, which keeps a sweep affine."""

import numpy as np
import scipy.linalg

# A pivot below this share of the first is rounding.
TOLERANCE = 1e-13


def spanning_rows(rows: np.ndarray) -> np.ndarray:
    """The indices of rows of which all others are combinations."""
    triangle, order = scipy.linalg.qr(rows.T, mode="r", pivoting=True)
    sizes = abs(triangle.diagonal())
    return np.sort(order[: np.count_nonzero(sizes > TOLERANCE * sizes[0])])


def combinations(chosen: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The weights (..., chosen) that make each row."""
    flat = rows.reshape(-1, rows.shape[-1])
    weights = np.linalg.lstsq(chosen.T, flat.T, rcond=0)[0].T
    return weights.reshape(*rows.shape[:-1], len(chosen))
