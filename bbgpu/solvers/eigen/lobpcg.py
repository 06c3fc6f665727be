"""The lowest eigenpairs by LOBPCG, which needs products and a preconditioner but no factors.

CuPy's and SciPy's versions take constraints as a dense block, which the gradients are too many for.
"""

import numpy as np

from bbgpu_backends import Array, Backend, SolveError, to_numpy

from ..orthonormal import LinearMap, orthonormalized

TOLERANCE = 1e-8
MAX_ITERATIONS = 300


def lowest_pairs(
    backend: Backend,
    stiffness: LinearMap,
    mass: LinearMap,
    precondition: LinearMap,
    project: LinearMap,
    start: Array,
    k: int,
    unit: float,
    scale: Array,
) -> tuple[Array, int]:
    """Iterate from `start` until k vectors have converged.

    Returns them and the number of iterations.

    `scale` equilibrates the rows.
    """
    xp = backend.xp
    width = start.shape[1]

    def gram(a: Array, b: Array) -> Array:
        return to_numpy(backend.conj(a).mT @ b)

    def orthonormal(block: Array, against: Array | None = None) -> Array:
        basis = (block[:, :0] if against is None else against).mT
        return orthonormalized(backend, block, basis, mass, drop=1e-8).vectors

    # Twice: what an inexact projection leaves in the start, no later step would remove.
    space = orthonormal(project(orthonormal(project(precondition(mass(start))))))
    for iteration in range(MAX_ITERATIONS):
        images = stiffness(space)
        values, vectors = np.linalg.eigh(gram(space, images))
        weights = backend.asarray(vectors[:, :width].copy())
        x = space @ weights
        weighted = mass(space @ weights)
        residual = images @ weights - weighted * backend.asarray(values[:width])
        norms = backend.norm(scale * residual, 0) / backend.norm(scale * weighted, 0)
        errors = to_numpy(norms) / (abs(values[:width]) + unit)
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
