"""Quadrature rules of any order, and interpolation nodes."""

from functools import cache

import numpy as np

from bbgpu_backends import Array

from .basis import EDGES, indices

MAX_ORDER = 200


def _gauss_jacobi(n: int, a: int, b: int) -> tuple[Array, Array]:
    """Points in (0, 1) for the weight (1 - t)^a t^b, a + b > 0, and weights that sum to one."""
    k = np.arange(n)
    s = 2 * k + a + b
    diagonal = (b * b - a * a) / (s * (s + 2))
    k, s = k[1:], s[1:]
    beside = 2 / s * np.sqrt(k * (k + a) * (k + b) * (k + a + b) / (s * s - 1))
    points, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))
    return (points + 1) / 2, vectors[0] ** 2


@cache
def edge_rule(order: int) -> tuple[Array, Array]:
    """Gauss points and weights on [0, 1], exact up to degree `order`."""
    if not isinstance(order, int | np.integer) or not 0 <= order <= MAX_ORDER:
        raise ValueError(f"order must be an integer from 0 to {MAX_ORDER}, not {order!r}")
    points, weights = np.polynomial.legendre.leggauss(order // 2 + 1)
    return (points + 1) / 2, weights / 2


@cache
def triangle_rule(order: int) -> tuple[Array, Array]:
    """Barycentric points (3, n) and positive weights, exact up to degree `order`."""
    t, t_weights = edge_rule(order)
    if order == 2:
        return (1 + 3 * np.eye(3)) / 6, np.full(3, 1 / 6)
    s, s_weights = _gauss_jacobi(len(t), 1, 0)
    points = np.stack([np.outer(s, np.ones_like(t)), np.outer(1 - s, 1 - t), np.outer(1 - s, t)])
    return points.reshape(3, -1), np.outer(s_weights, t_weights).ravel() / 2


def edge_points(edge: int, t: Array) -> Array:
    """Barycentric coordinates (3, n) of parameters along a local edge."""
    points = np.zeros((3, len(t)))
    points[EDGES[edge]] = 1 - t, t
    return points


@cache
def nodes(degree: int) -> Array:
    """Barycentric interpolation nodes (3, n), with the Lobatto points on each edge."""
    if degree == 0:
        return np.full((3, 1), 1 / 3)
    inner = _gauss_jacobi(degree - 1, 1, 1)[0] if degree > 1 else []
    spread = np.concatenate([[0], inner, [1]])[indices(degree).T]
    points = spread + (1 - spread.sum(axis=0)) / 3
    points[indices(degree).T == 0] = 0
    return points / points.sum(axis=0)
