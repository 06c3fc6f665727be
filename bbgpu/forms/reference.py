"""Reference tensors: what a form's integrand is on the reference triangle."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from bbgpu import bernstein
from bbgpu.bernstein.elements import Polynomials

ComponentPairs = tuple[tuple[int, int], ...]


def _by_pairs(
    tensor: Callable[[int, int], np.ndarray], pairs: ComponentPairs, symmetric: bool
) -> np.ndarray:
    """tensor(a, b) for each pair of components, with (b, a) added if it has the same factor."""
    parts = [
        tensor(a, b) + tensor(b, a) if symmetric and a != b else tensor(a, b) for a, b in pairs
    ]
    return np.concatenate(parts)


@lru_cache(maxsize=64)
def exact(
    test: Polynomials, trial: Polynomials, pairs: ComponentPairs, symmetric: bool
) -> np.ndarray:
    """The reference tensor for factors that are constant on a triangle."""
    mass = bernstein.mass(test.degree, trial.degree)
    return _by_pairs(lambda a, b: (test.table[a].T @ mass @ trial.table[b])[None], pairs, symmetric)


@lru_cache(maxsize=16)
def by_moments(
    test: Polynomials, trial: Polynomials, pairs: ComponentPairs, symmetric: bool
) -> np.ndarray:
    """The reference tensor for factors that are moments against the product's Bernstein basis."""
    positions, weights = bernstein.product(test.degree, trial.degree)
    products = (np.arange(positions.max() + 1)[:, None, None] == positions) * weights
    return _by_pairs(lambda a, b: test.table[a].T @ products @ trial.table[b], pairs, symmetric)


def by_points(
    test: Polynomials,
    trial: Polynomials,
    pairs: ComponentPairs,
    symmetric: bool,
    rule: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """The reference tensor for factors that are values at quadrature points."""
    left = test.values(rule[0]) * rule[1][:, None]
    right = trial.values(rule[0])
    return _by_pairs(lambda a, b: left[a, :, :, None] * right[b, :, None, :], pairs, symmetric)
