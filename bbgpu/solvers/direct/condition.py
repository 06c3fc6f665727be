"""One-norm condition estimates."""

import numpy as np
import scipy.sparse.linalg

from bbgpu_backends import Array, SparseInverse, to_numpy


def condition_estimate(inverse: SparseInverse) -> float:
    """Estimate the one-norm condition of a sparse solver's matrix, before equilibration."""
    backend = inverse.backend
    matrix = inverse.matrix
    left, right = inverse.scales
    sums = backend.apply(backend.adjoint(backend.moduli(matrix)), 1.0 / left) / right

    def solve(x: Array, adjoint: bool = False) -> Array:
        return to_numpy(inverse.solve(backend.asarray(np.reshape(x, (-1, 1))), adjoint))

    operator = scipy.sparse.linalg.LinearOperator(
        matrix.shape, solve, lambda x: solve(x, adjoint=True), dtype=matrix.dtype
    )
    # With one column the estimate draws no random numbers.
    return float(backend.xp.max(sums)) * float(scipy.sparse.linalg.onenormest(operator, t=1))
