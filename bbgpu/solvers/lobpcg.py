"""The lowest eigenpairs by LOBPCG, which needs products and a preconditioner but no factors.

CuPy's and SciPy's versions take constraints as a dense block, which the gradients are too many for.
"""

import numpy as np

from bbgpu_backends import Array, Backend, SolveError, to_numpy

from .krylov import Map

TOLERANCE = 1e-8
MAX_ITERATIONS = 300


def lowest_pairs(
    backend: Backend,
    stiffness: Map,
    mass: Map,
    precondition: Map,
    project: Map,
    start: Array,
    k: int,
    unit: float,
) -> tuple[Array, int]:
    """The first k of start's columns, converged, and the number of iterations."""
    xp, width = backend.xp, start.shape[1]

    def gram(a: Array, b: Array) -> Array:
        return to_numpy(backend.conj(a).mT @ b)

    def orthonormal(block: Array, against: Array = None) -> Array:
        for _ in range(2):
            if against is not None:
                block = block - against @ (backend.conj(against).mT @ mass(block))
            overlaps = gram(block, mass(block))
            sizes = np.sqrt(np.maximum(overlaps.diagonal().real, np.finfo(float).tiny))
            values, vectors = np.linalg.eigh(overlaps / np.outer(sizes, sizes))
            kept = values > 1e-10
            block = block @ backend.asarray(
                vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
            )
        return block

    # Twice: what an inexact projection leaves in the start, no later step would remove.
    space = orthonormal(project(orthonormal(project(precondition(mass(start))))))
    for iteration in range(MAX_ITERATIONS):
        images = stiffness(space)
        values, vectors = np.linalg.eigh(gram(space, images))
        weights = backend.asarray(vectors[:, :width].copy())
        x, weighted = space @ weights, mass(space @ weights)
        residual = images @ weights - weighted * backend.asarray(values[:width])
        errors = to_numpy(backend.norm(residual, 0) / backend.norm(weighted, 0)) / (
            abs(values[:width]) + unit
        )
        if errors[:k].max() <= TOLERANCE:
            return x[:, :k], iteration
        active = backend.asarray(np.flatnonzero(errors > TOLERANCE))
        search = precondition(xp.take(residual, active, axis=1))
        if iteration:
            momentum = space[:, width:] @ xp.take(weights[width:, :], active, axis=1)
            search = xp.concat([search, momentum], axis=1)
        # Last, because normalizing a short direction magnifies what a projection has left in it.
        space = xp.concat([x, orthonormal(project(orthonormal(search, x)), x)], axis=1)
    raise SolveError(f"LOBPCG did not converge in {MAX_ITERATIONS} iterations")
