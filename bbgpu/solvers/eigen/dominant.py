"""The eigenvalues of largest modulus of one shifted inverse, by restarts of `BlockArnoldi`.

ARPACK runs on the host only and follows one vector, so it can miss copies of a multiple eigenvalue.
A block of b vectors finds up to b copies, and is widened whenever it has found that many.
"""

import numpy as np
import scipy.linalg

from bbgpu_backends import Array, Backend, DType, SolveError, to_numpy

from ..orthonormal import LinearMap, whitening
from .arnoldi import BlockArnoldi

TOLERANCE = 1e-10  # relative residual of a Ritz pair, well below what is accepted of a mode
SAME = 1e-7  # relative distance of Ritz values that count as copies
FIRST_WIDTH = 3  # one more than the double eigenvalues of a symmetric plane domain
MAX_STEPS = 1000


def dominant_pairs(
    backend: Backend,
    solve: LinearMap,
    mass: LinearMap,
    n: int,
    k: int,
    dtype: DType,
    scale: Array | None,
) -> tuple[Array, Array, int]:
    """Find k eigenvalues of solve(mass(x)) by falling modulus, and their vectors (n, k).

    Also returns the number of solves. `scale` chooses the inner product, as in `BlockArnoldi`.
    """
    width = min(k, FIRST_WIDTH)
    solves = 0
    while True:
        capacity = max(4 * k, k + 16 * width, 30)
        if n <= capacity + 2 * width:  # the basis would fill the whole space
            values, vectors = _dense_pairs(backend, solve, mass(backend.eye(n, dtype)), k, scale)
            return values, vectors, n
        start = backend.cast(backend.random((n, width)), dtype)
        arnoldi = BlockArnoldi(
            backend, solve, mass, start, samples=1, capacity=capacity, scale=scale
        )
        values, vectors, steps = _converged(arnoldi, k)
        solves += steps * width
        copies = abs(values[:, None] - values) <= SAME * abs(values)
        # More copies of the last value would not change the answer.
        if not (copies.sum(axis=1)[~copies[-1]] >= width).any():
            return values, vectors, solves
        width = min(2 * width, k)


def _dense_pairs(
    backend: Backend, solve: LinearMap, mass: Array, k: int, scale: Array | None
) -> tuple[Array, Array]:
    """Find the k dominant pairs from the whole matrix, for a dense M."""
    matrix = to_numpy(solve(mass))
    if scale is None:
        weight = to_numpy(mass)
        whiten = whitening(weight)[0]
        symmetric = whiten.conj().T @ weight @ matrix @ whiten
        values, vectors = np.linalg.eigh((symmetric + symmetric.conj().T) / 2)
        vectors = whiten @ vectors
    else:
        values, vectors = np.linalg.eig(matrix)
    wanted = np.argsort(-abs(values), kind="stable")[:k]
    return values[wanted], backend.asarray(matrix @ vectors[:, wanted])


def _converged(arnoldi: BlockArnoldi, k: int) -> tuple[Array, Array, int]:
    """Step and restart until k pairs have converged. Returns them, and the number of steps."""
    for step in range(2, MAX_STEPS):
        arnoldi.expand(arnoldi.size + 1)
        if arnoldi.size < k:
            continue
        ritz = arnoldi.ritz_pairs()
        if not ritz.is_finite[0]:
            raise SolveError("the search for eigenvalues met NaN or infinity")
        order = np.argsort(-abs(ritz.values[0]), kind="stable")
        values = ritz.values[0, order]
        vectors = ritz.vectors[0][:, order]
        square = arnoldi.projected[0, : arnoldi.size, : arnoldi.size]
        limits = np.maximum(TOLERANCE * abs(values[:k]), 1e-15 * abs(values[0]))
        if arnoldi.is_hermitian:
            # The skew part is the operator's rounding, which no step can get below.
            skew = square - square.conj().T
            limits = np.maximum(limits, np.linalg.norm(skew @ vectors[:, :k], axis=0))
        if (ritz.residuals[0, order[:k]] <= limits).all():
            return values[:k], arnoldi.vectors(ritz.images[:, :, order[:k]]), step
        if arnoldi.is_full:
            m = (k + arnoldi.size) // 2
            kept = vectors[:, :m] if arnoldi.is_hermitian else _schur_vectors(square, values, m)
            arnoldi.restart(kept[None])
    raise SolveError(
        f"the eigenvalues did not converge in {MAX_STEPS} steps; try a sigma near them"
    )


def _schur_vectors(matrix: np.ndarray, values: np.ndarray, m: int) -> np.ndarray:
    """Find an orthonormal basis for about the first m eigenvalues, real if the matrix is."""
    moduli = abs(values)
    m += int(np.argmax(moduli[m - 1 : m + 3][:-1] - moduli[m : m + 3]))  # cut in a gap
    cut = (moduli[m - 1] + moduli[m]) / 2
    _, vectors, count = scipy.linalg.schur(matrix, sort=lambda re, im=0: abs(re + 1j * im) > cut)
    return vectors[:, :count]
