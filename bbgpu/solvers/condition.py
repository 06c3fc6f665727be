"""One-norm condition estimates, by Hager's method."""

import numpy as np

from bbgpu_backends import Factorization, SolverChain, to_numpy


def condition_estimate(factorization: Factorization) -> float:
    """Of the matrix as it was handed to the sparse solver, before equilibration."""
    backend, xp, scale = factorization.backend, factorization.backend.xp, factorization.scale
    matrix, n = factorization.matrix, factorization.scale.shape[0]
    sizes = backend.with_values(matrix, xp.abs(backend.parts(matrix)[0]))
    norm = float(xp.max(backend.apply(backend.adjoint(sizes), 1.0 / scale) / scale))
    chain = SolverChain(backend, factorization.chain.solvers)
    adjoint = chain.factorize(backend.adjoint(matrix).tocsr(), **factorization.structure._asdict())
    x, estimate = np.full(n, 1 / n), 0.0
    for _ in range(5):
        image = to_numpy(factorization.solve(backend.asarray(x)))
        if abs(image).sum() <= estimate:
            break
        estimate = abs(image).sum()
        signs = backend.asarray(np.where(image == 0, 1, np.sign(image)))
        slopes = to_numpy(scale * adjoint.solve(scale * signs))
        x = (np.arange(n) == abs(slopes).argmax()) * 1.0
    return norm * float(estimate)
