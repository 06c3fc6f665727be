"""Quadrature rules of any order, and interpolation nodes."""

from functools import cache
from itertools import permutations

import numpy as np

from .basis import EDGES, indices

MAX_ORDER = 200
# Dunavant's rules, which need fewer points than a product rule. Each orbit is a weight and up to
# two barycentric coordinates, solved from the moment equations to full precision.
SYMMETRIC_RULES: dict[int, list[tuple[float, ...]]] = {
    2: [(1 / 3, 1 / 6)],
    4: [(0.22338158967801147, 0.4459484909159649), (0.10995174365532187, 0.09157621350977074)],
    5: [
        (0.225,),
        (0.1323941527885062, 0.4701420641051151),
        (0.12593918054482714, 0.10128650732345634),
    ],
    6: [
        (0.11678627572637937, 0.24928674517091043),
        (0.05084490637020682, 0.06308901449150223),
        (0.08285107561837357, 0.3103524510337844, 0.053145049844816945),
    ],
    8: [
        (0.14431560767778717,),
        (0.09509163426728462, 0.4592925882927232),
        (0.10321737053471824, 0.1705693077517602),
        (0.03245849762319808, 0.05054722831703098),
        (0.027230314174434993, 0.2631128296346381, 0.008394777409957605),
    ],
    10: [
        (0.09081799038275358,),
        (0.036725957756466705, 0.4855776333836574),
        (0.04532105943552794, 0.10948157548503705),
        (0.07275791684542011, 0.14170721941487996, 0.30793983876412095),
        (0.028327242531057485, 0.025003534762686387, 0.2466725606399027),
        (0.009421666963732823, 0.009540815400299458, 0.06680325101220026),
    ],
}


def _gauss_jacobi(n: int, a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
    """Points in (0, 1) for the weight (1 - t)^a t^b, a + b > 0, and weights that sum to one."""
    from scipy.special import roots_jacobi  # slow to import, and not needed by every job

    points, weights = roots_jacobi(n, a, b)
    return (points + 1) / 2, weights / weights.sum()


@cache
def edge_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss points and weights on [0, 1], exact up to degree `order`."""
    if not isinstance(order, int | np.integer) or not 0 <= order <= MAX_ORDER:
        raise ValueError(f"order must be an integer from 0 to {MAX_ORDER}, not {order!r}")
    points, weights = np.polynomial.legendre.leggauss(order // 2 + 1)
    return (points + 1) / 2, weights / 2


def _orbit(free: list[float]) -> list[tuple[float, ...]]:
    if not free:
        return [(1 / 3, 1 / 3, 1 / 3)]
    return sorted(set(permutations((free[0], free[-1], 1 - free[0] - free[-1]))))


@cache
def triangle_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Barycentric points (3, n) and positive weights, exact up to degree `order`."""
    t, t_weights = edge_rule(order)
    orbits = SYMMETRIC_RULES.get(order + (order in (7, 9)))
    if orbits:
        table = np.array([(w / 2, *point) for w, *free in orbits for point in _orbit(free)])
        return table[:, 1:].T.copy(), table[:, 0].copy()
    s, s_weights = _gauss_jacobi(len(t), 1, 0)
    points = np.stack([np.outer(s, np.ones_like(t)), np.outer(1 - s, 1 - t), np.outer(1 - s, t)])
    return points.reshape(3, -1), np.outer(s_weights, t_weights).ravel() / 2


def edge_points(edge: int, t: np.ndarray) -> np.ndarray:
    """Barycentric coordinates (3, n) of parameters along a local edge."""
    points = np.zeros((3, len(t)))
    points[EDGES[edge]] = 1 - t, t
    return points


@cache
def nodes(degree: int) -> np.ndarray:
    """Barycentric interpolation nodes (3, n), with the Lobatto points on each edge."""
    if degree == 0:
        return np.full((3, 1), 1 / 3)
    inner = _gauss_jacobi(degree - 1, 1, 1)[0] if degree > 1 else np.zeros(0)
    spread = np.concatenate([[0], inner, [1]])[indices(degree).T]
    points = spread + (1 - spread.sum(axis=0)) / 3
    points[indices(degree).T == 0] = 0
    return points / points.sum(axis=0)
