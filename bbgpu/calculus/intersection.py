"""Quadrature on the common refinement of two planar meshes, where fields of both are smooth."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh
from bbgpu.mesh.ordering import leaf_codes

GROUP = 256  # neighbouring triangles of one mesh, which are clipped at once
# A curved triangle is followed by the square of this many flat ones. The error in area is then
# 2e-4 for a circle of 16 edges.
PIECES = 12
STRAIGHT = 1e-9  # the largest bulge of a triangle that counts as flat, over its size


class CommonPoints(NamedTuple):
    """Quadrature points, with their triangles and barycentric coordinates (3, n) in both meshes."""

    triangles: tuple[np.ndarray, np.ndarray]
    barycentric: tuple[np.ndarray, np.ndarray]
    weights: np.ndarray


class FlatPieces(NamedTuple):
    """Flat triangles that cover a mesh. Neighbours stand near each other."""

    corners: np.ndarray  # (n, 3), as x + iy
    parents: np.ndarray
    places: np.ndarray  # (n, corner, 3): barycentric in the parent

    @staticmethod
    def of(mesh: Mesh) -> "FlatPieces":
        corners = mesh.points[mesh.cells] @ [1, 1j]
        halfway = (1 - np.eye(3)) / 2
        bulges = abs(mesh.positions(halfway) @ [1, 1j] - corners @ halfway).max(axis=1)
        is_curved = mesh.curved & (bulges > STRAIGHT * abs(corners[:, 1] - corners[:, 0]))
        pattern = _uniform_pieces(PIECES)
        counts = np.where(is_curved, len(pattern), 1)
        order = np.argsort(leaf_codes(mesh), kind="stable")
        parents = np.repeat(order, counts[order])
        places = np.tile(np.eye(3), (len(parents), 1, 1))
        corners = corners[parents]
        curved = order[is_curved[order]]
        if len(curved):
            x, y = mesh.geometry.at(pattern.reshape(-1, 3).T, curved).x
            corners[is_curved[parents]] = np.asarray(x + 1j * y).T.reshape(-1, 3)
            places[is_curved[parents]] = np.tile(pattern, (len(curved), 1, 1))
        return FlatPieces(corners, parents, places)

    def coordinates(self, pieces: np.ndarray, z: np.ndarray) -> np.ndarray:
        """The barycentric coordinates (n, q, 3) of points (n, q) in some of the pieces."""
        arms = self.corners[pieces, None, :] - z[:, :, None]
        areas = (np.roll(arms, -1, axis=2).conj() * np.roll(arms, -2, axis=2)).imag
        return np.asarray(areas / areas.sum(axis=2, keepdims=True))

    def in_parents(self, pieces: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (self.coordinates(pieces, z) @ self.places[pieces]).reshape(-1, 3).T.copy()


def _uniform_pieces(n: int) -> np.ndarray:
    """Cut the reference triangle into n² equal ones, as barycentric corners (n², corner, 3)."""
    unit = np.eye(3)
    upright = bernstein.indices(n - 1)[:, None] + unit
    inverted = bernstein.indices(n - 2)[:, None] + 1 - unit
    return np.concatenate([upright, inverted]) / n


def _boxes(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    points = np.stack([corners.real, corners.imag])
    return points.min(axis=2), points.max(axis=2)


def _clipped(triangles: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep the part of triangles (n, 3) where a linear function with these values is positive.

    Returns up to two triangles for each, and the one that they came from.
    """
    order = np.argsort(-heights, axis=1)
    a, b, c = np.take_along_axis(triangles, order, axis=1).T
    high, middle, low = np.take_along_axis(heights, order, axis=1).T
    with np.errstate(all="ignore"):
        ab = a + (b - a) * high / (high - middle)
        ac = a + (c - a) * high / (high - low)
        bc = b + (c - b) * middle / (middle - low)
    has_two = (middle > 0) & (low < 0)
    parts = [
        ((high > 0) & (low >= 0), (a, b, c)),
        ((high > 0) & (middle <= 0) & (low < 0), (a, ab, ac)),
        (has_two, (a, b, bc)),
        (has_two, (a, bc, ac)),
    ]
    kept = np.concatenate([np.stack(corners, axis=1)[mask] for mask, corners in parts])
    return kept, np.concatenate([np.flatnonzero(mask) for mask, _ in parts])


def common_points(first: Mesh, second: Mesh, order: int) -> Iterator[CommonPoints]:
    """Yield, part by part, a rule of some order on the intersection of each pair of triangles."""
    mine = FlatPieces.of(first)
    theirs = FlatPieces.of(second)
    their_low, their_high = _boxes(theirs.corners)
    points, weights = bernstein.triangle_rule(order)
    for start in range(0, len(mine.parents), GROUP):
        low, high = (x[:, :, None] for x in _boxes(mine.corners[start : start + GROUP]))
        is_near = (their_low < high.max(axis=1)) & (their_high > low.min(axis=1))
        near = np.flatnonzero(is_near.all(axis=0))
        do_meet = (their_low[:, None, near] < high) & (their_high[:, None, near] > low)
        own, other = np.nonzero(do_meet.all(axis=0))
        own = own + start
        other = near[other]
        triangles = mine.corners[own]
        for side in range(3):
            triangles, kept = _clipped(triangles, theirs.coordinates(other, triangles)[:, :, side])
            own = own[kept]
            other = other[kept]
        if len(triangles):
            a, b = (triangles[:, 1:] - triangles[:, :1]).T
            z = triangles @ points
            yield CommonPoints(
                (
                    mine.parents[own].repeat(len(weights)),
                    theirs.parents[other].repeat(len(weights)),
                ),
                (mine.in_parents(own, z), theirs.in_parents(other, z)),
                np.outer(abs((a.conj() * b).imag), weights).ravel(),
            )
