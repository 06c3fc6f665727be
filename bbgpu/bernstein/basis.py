"""Multi-indices and values of the Bernstein polynomials."""

from functools import cache
from math import comb, factorial

import numpy as np

from bbgpu_backends import HOST, Array, Backend

MAX_DEGREE = 20
# Local edge e lies opposite vertex e and runs from its lower vertex to its higher one.
EDGES = np.array([[1, 2], [0, 2], [0, 1]])


def dimension(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


@cache
def indices(degree: int) -> np.ndarray:
    """Multi-indices (n, 3), by entity: three vertices, then along each edge, then the interior."""
    if degree == 0:
        return np.zeros((1, 3), int)
    unit = np.eye(3, dtype=int)
    steps = np.arange(1, degree)[:, None]
    edges = [(degree - steps) * unit[i] + steps * unit[j] for i, j in EDGES]
    j, k = np.mgrid[1:degree, 1:degree].reshape(2, -1)
    interior = np.stack([degree - j - k, j, k], axis=1)[j + k < degree]
    return np.concatenate([degree * unit, *edges, interior])


def position(degree: int, multi_indices: Array) -> np.ndarray:
    """Where multi-indices (..., 3) stand in `indices(degree)`."""
    lookup = np.zeros((degree + 1, degree + 1), int)
    lookup[indices(degree)[:, 1], indices(degree)[:, 2]] = np.arange(dimension(degree))
    return lookup[multi_indices[..., 1], multi_indices[..., 2]]


@cache
def layer(degree: int, distance: int = 0) -> np.ndarray:
    """For each edge, the coefficients in the row `distance` away from it, along the edge."""
    unit = np.eye(3, dtype=int)[:, None]
    steps = np.arange(degree - distance + 1)[:, None]
    rows = distance * unit + steps[::-1] * unit[EDGES[:, 0]] + steps * unit[EDGES[:, 1]]
    return position(degree, rows)


@cache
def multinomials(degree: int) -> np.ndarray:
    factorials = np.array([factorial(n) for n in range(degree + 1)], object)
    return (factorial(degree) // factorials[indices(degree)].prod(axis=1)).astype(float)


def basis(degree: int, barycentric: Array, backend: Backend = HOST) -> Array:
    """Values (n, ...) at barycentric coordinates (3, ...), which need not sum to one."""
    xp = backend.xp
    powers = [xp.ones_like(barycentric)]
    for _ in range(degree):
        powers.append(powers[-1] * barycentric)
    table = xp.stack(powers, axis=1)
    values = backend.asarray(multinomials(degree).reshape(-1, *[1] * (barycentric.ndim - 1)))
    for axis in range(3):
        exponents = backend.asarray(indices(degree)[:, axis].copy())
        values = values * backend.take(table[axis, ...], exponents)
    return values


def edge_basis(degree: int, t: Array) -> Array:
    """Univariate values (degree + 1, len(t)) on [0, 1]."""
    j = np.arange(degree + 1)[:, None]
    binomials = np.array([comb(degree, i) for i in range(degree + 1)], float)[:, None]
    return binomials * t**j * (1 - t) ** (degree - j)
