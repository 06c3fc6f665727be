"""Cells other than straight triangles: polygons, and the node orders of curved cells."""

from functools import cache

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import MeshError


def _rings(corners: np.ndarray, degree: int) -> np.ndarray:
    """Lattice points as Gmsh and VTK number them: corners, sides, then the same again inside."""
    if degree <= 0:
        return np.zeros((int(degree == 0), 2), int)
    steps = np.arange(1, degree)[:, None]
    sides = [
        (degree - steps) * a + steps * b
        for a, b in zip(corners, np.roll(corners, -1, 0), strict=True)
    ]
    inside = 1 + _rings(corners, degree - (3 if len(corners) == 3 else 2))
    return np.concatenate([degree * corners, *sides, inside])


@cache
def lagrange_triangle(degree: int) -> np.ndarray:
    """Multi-indices (n, 3) of the nodes of a Gmsh or VTK triangle."""
    lattice = _rings(np.array([[0, 0], [1, 0], [0, 1]]), degree)
    return np.column_stack([degree - lattice.sum(axis=1), lattice])


def curved_triangles(cells: np.ndarray, degree: int, n_corners: int) -> np.ndarray:
    """Split curved cells into triangles, as (cells, triangles of each,
    nodes in Bernstein order).
    """
    if n_corners == 3:
        return cells[:, None, np.argsort(bernstein.position(degree, lagrange_triangle(degree)))]
    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    number = np.empty((degree + 1, degree + 1), int)
    number[tuple(_rings(square, degree).T)] = np.arange((degree + 1) ** 2)
    halves = bernstein.indices(degree) @ square[[[0, 1, 2], [0, 2, 3]]]
    return cells[:, number[halves[..., 0], halves[..., 1]]]


def split_polygons(points: np.ndarray, polygons: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Triangulate all polygons at once by ear clipping, as (polygons, triangles of each, 3)."""
    n, size = polygons.shape
    corners = np.pad(
        points[polygons] - points[polygons[:, :1]], ((0, 0), (0, 0), (0, 3 - points.shape[1]))
    )
    normal = np.cross(corners, np.roll(corners, -1, axis=1)).sum(axis=1)[:, None]
    small = 1e-12 * (normal**2).sum(axis=2)
    rows = np.arange(n)[:, None]
    triangles = []

    def turn(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        return (np.cross(b - a, c - a) * normal).sum(axis=2)

    for left in range(size, 3, -1):
        ear = np.full(n, -1)
        for tip in [*range(1, left), 0]:
            a, b, c = (corners[:, [(tip + step) % left]] for step in (-1, 0, 1))
            others = corners[:, (tip + np.arange(2, left - 1)) % left]
            inside = (
                (turn(a, b, others) > -small)
                & (turn(b, c, others) > -small)
                & (turn(c, a, others) > -small)
            )
            ear = np.where(
                (ear < 0) & (turn(a, b, c) > small)[:, 0] & ~inside.any(axis=1), tip, ear
            )
            if (ear >= 0).all():
                break
        else:
            raise MeshError(f"face {faces[ear.argmin()]} has no area, or crosses itself")
        triangles.append(polygons[rows, (ear[:, None] + [-1, 0, 1]) % left])
        kept = np.arange(left - 1) + (np.arange(left - 1) >= ear[:, None])
        polygons = polygons[rows, kept]
        corners = corners[rows, kept]
    return np.stack([*triangles, polygons], axis=1)
