"""Eigenvalues of largest size by a restarted block Krylov method, on either backend.

ARPACK runs on the host only and follows one vector, so it can miss copies of a multiple eigenvalue.
A block of b vectors finds up to b copies, and is widened whenever it has found that many.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from bbgpu_backends import Array, Backend, DType, SolveError, to_numpy

from ..orthonormal import LinearMap, orthonormalized, whitening

Operator = Callable[[Array, Array], Array]  # of x and weigh(x), which it may be able to use
TOLERANCE = 1e-10
SAME = 1e-7  # relative distance of eigenvalues that count as copies
MAX_STEPS = 1000


def _ritz(matrix: Array, hermitian: bool) -> tuple[Array, Array]:
    values, vectors = (
        np.linalg.eigh((matrix + matrix.conj().T) / 2) if hermitian else np.linalg.eig(matrix)
    )
    order = np.argsort(-abs(values), kind="stable")
    return values[order], vectors[:, order]


def dominant_pairs(
    backend: Backend,
    operator: Operator,
    weigh: LinearMap,
    n: int,
    k: int,
    hermitian: bool,
    dtype: DType,
) -> tuple[Array, Array, int]:
    """k eigenvalues on the host, their vectors, and the number of solves.

    `weigh` gives the inner product, in which a `hermitian` operator is self-adjoint.
    """
    width = min(k, 3)
    solves = 0
    while True:
        capacity = max(4 * k, k + 16 * width, 30)
        if n <= capacity + 2 * width:
            return *_dense(backend, operator, weigh, n, k, hermitian, dtype), n
        values, vectors, steps = _iterate(
            backend, operator, weigh, (n, k, width, capacity), hermitian, dtype
        )
        solves += steps * width
        copies = abs(values[:, None] - values) <= SAME * abs(values)
        # More copies of the last value would not change the answer.
        if not (copies.sum(axis=1)[~copies[-1]] >= width).any():
            return values, vectors, solves
        width = min(2 * width, k)


def _dense(
    backend: Backend,
    operator: Operator,
    weigh: LinearMap,
    n: int,
    k: int,
    hermitian: bool,
    dtype: DType,
) -> tuple[Array, Array]:
    unit = backend.eye(n, dtype)
    weight = weigh(unit)
    matrix = to_numpy(operator(unit, weight))
    if hermitian:
        weight = to_numpy(weight)
        whiten = whitening(weight)[0]
        values, vectors = _ritz(whiten.conj().T @ weight @ matrix @ whiten, True)
        vectors = whiten @ vectors
    else:
        values, vectors = _ritz(matrix, False)
    return values[:k], backend.asarray(matrix @ vectors[:, :k])


def _iterate(
    backend: Backend,
    operator: Operator,
    weigh: LinearMap,
    sizes: tuple[int, ...],
    hermitian: bool,
    dtype: DType,
) -> tuple[Array, Array, int]:
    n, k, width, capacity = sizes
    basis = backend.empty((capacity + 2 * width, n), dtype)  # vectors are rows
    is_complex = backend.is_complex(basis)
    projected = np.zeros((basis.shape[0], basis.shape[0]), complex if is_complex else float)

    def extend(block: Array, top: int) -> tuple[Array, tuple[Array, Array]]:
        """Orthonormalize into basis[top:]. Gives the block's coordinates, and the new vectors."""
        vectors, weighted, dofs = orthonormalized(backend, block, basis[:top, :], weigh)
        basis[top : top + width, :] = vectors.mT
        return dofs, (vectors, weighted)

    start = backend.cast(backend.random((n, width)), dtype)
    recent = [extend(backend.cast(operator(start, weigh(start)), dtype), 0)[1]]
    done = 0
    for step in range(2, MAX_STEPS):
        top = done + width
        # Most of the image lies along the last two blocks. Without that, one sweep often does.
        image = operator(*recent[-1])
        near = []
        for vectors, weighted in recent:
            near.append(backend.conj(weighted).mT @ image)
            image = image - vectors @ near[-1]
        projected[: top + width, done:top], latest = extend(image, top)
        projected[top - width * len(near) : top, done:top] += to_numpy(backend.joined(near))
        done = top
        recent = [recent[-1], latest]
        if done < k:
            continue
        values, vectors = _ritz(projected[:done, :done], hermitian)
        coupling = projected[done : done + width, :done]
        limits = np.maximum(TOLERANCE * abs(values[:k]), 1e-15 * abs(values[0]))
        if hermitian:  # the skew part is the operator's rounding, which no step can get below
            skew = projected[:done, :done] - projected[:done, :done].conj().T
            limits = np.maximum(limits, np.linalg.norm(skew @ vectors[:, :k], axis=0))
        if (np.linalg.norm(coupling @ vectors[:, :k], axis=0) <= limits).all():
            # One more application of the operator, for free, damps what is left of high modes.
            weights = backend.asarray(projected[: done + width, :done] @ vectors[:, :k])
            return values[:k], backend.matmul(basis[: done + width, :].mT, weights), step
        if done + width > capacity:
            kept = _invariant_subspace(
                projected[:done, :done], values, vectors, (k + done) // 2, hermitian
            )
            m = kept.shape[1]
            square = kept.conj().T @ projected[:done, :done] @ kept
            coupling = coupling @ kept
            restarted = backend.asarray(kept.T) @ basis[:done, :]
            basis[m : m + width, :] = backend.xp.asarray(basis[done : done + width, :], copy=True)
            basis[:m, :] = restarted
            projected[:] = 0
            projected[:m, :m] = square
            projected[m : m + width, :m] = coupling
            done = m
            recent = [latest]
    raise SolveError(
        f"the eigenvalues did not converge in {MAX_STEPS} steps; try a sigma near them"
    )


def _invariant_subspace(
    matrix: Array, values: Array, vectors: Array, m: int, hermitian: bool
) -> Array:
    """An orthonormal basis for about the m leading Ritz vectors, real if the matrix is."""
    if hermitian:
        return vectors[:, :m]
    sizes = abs(values)
    m += int(np.argmax(sizes[m - 1 : m + 3][:-1] - sizes[m : m + 3]))  # cut in a gap
    cut = (sizes[m - 1] + sizes[m]) / 2
    _, schur, count = scipy.linalg.schur(matrix, sort=lambda re, im=0: abs(re + 1j * im) > cut)
    return schur[:, :count]
