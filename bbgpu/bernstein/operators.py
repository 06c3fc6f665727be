"""Matrices that act on Bernstein coefficients, from closed formulas."""

from functools import cache

import numpy as np

from .basis import dimension, indices, layer, multinomials, position


@cache
def derivative(degree: int) -> np.ndarray:
    """∂/∂ξ and ∂/∂η as (2, dimension(degree - 1), dimension(degree)). Zero for constants."""
    if degree == 0:
        return np.zeros((2, 1, 1))
    above = position(degree, indices(degree - 1) + np.eye(3, dtype=int)[:, None])
    picks = np.eye(dimension(degree))[above]
    return degree * (picks[1:] - picks[0])


def edge_trace(degree: int) -> np.ndarray:
    """Restriction to each edge, as (3, degree + 1, dimension(degree))."""
    return np.eye(dimension(degree))[layer(degree)]


def product(first: int, second: int) -> tuple[np.ndarray, np.ndarray]:
    """B_α B_β = weights[α, β] B_γ with γ = positions[α, β] of degree first + second."""
    positions = position(first + second, indices(first)[:, None] + indices(second))
    weights = np.outer(multinomials(first), multinomials(second))
    return positions, weights / multinomials(first + second)[positions]


@cache
def mass(first: int, second: int) -> np.ndarray:
    """∫ B_α B_β over the reference triangle, where all B_γ of a degree have the same integral."""
    return product(first, second)[1] / (2 * dimension(first + second))


@cache
def raise_degree(degree: int, to: int) -> np.ndarray:
    """The same polynomial in a higher degree: its product with 1 = Σ B_β."""
    positions, weights = product(degree, to - degree)
    matrix = np.zeros((dimension(to), dimension(degree)))
    matrix[positions, np.arange(dimension(degree))[:, None]] = weights
    return matrix
