"""Find the triangle that holds a point, on the host.

A balanced tree of boxes, each turned to fit its triangles, stays tight where they are stretched.
"""

from typing import NamedTuple

import numpy as np

from bbgpu import bernstein
from bbgpu_backends import HOST

from .geometry import Geometry, Points, dot, transposed

# The most triangles in a leaf of the tree.
LEAF = 4
# Convergence is quadratic, so a point that needs more steps is not in the triangle.
NEWTON_STEPS = 12
# The rounding of a position, relative to its coordinates.
ROUNDOFF = 16 * np.finfo(float).eps


class Boxes(NamedTuple):
    """One level of the tree. The children of box i are 2i and 2i + 1."""

    axes: np.ndarray  # (axis, coordinate, boxes)
    middles: np.ndarray  # (axis, boxes)
    widths: np.ndarray  # half of each side
    radii: np.ndarray  # of the largest triangle inside

    def hold(self, boxes: np.ndarray, points: np.ndarray, tolerance: float) -> np.ndarray:
        along = (self.axes.take(boxes, axis=2) * points).sum(axis=1)
        beyond = abs(along - self.middles.take(boxes, axis=1)) - self.widths.take(boxes, axis=1)
        return beyond.max(axis=0) <= tolerance * self.radii[boxes]


def _hulls(geometry: Geometry, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Points (coordinate, point, triangle) around each triangle, and how far it may leave them."""

    def positions(degree: int) -> np.ndarray:
        return np.stack(geometry.at(bernstein.nodes(degree), slice(0, n)).x)

    if not geometry.curved:
        return positions(1), np.zeros(n)
    cubic, beside = (bernstein.basis(3, bernstein.nodes(degree)).T for degree in (3, 4))
    control = np.linalg.inv(cubic) @ positions(3)
    return control, 4 * np.linalg.norm(beside @ control - positions(4), axis=0).max(axis=0)


class Locator:
    """A bounding volume hierarchy over the triangles, of boxes along their principal axes."""

    def __init__(self, geometry: Geometry, n_triangles: int) -> None:
        self.geometry = geometry
        hulls, margins = _hulls(geometry, n_triangles)
        centres = hulls.mean(axis=1)
        offsets = hulls - centres[:, None]
        self.radii = np.linalg.norm(offsets, axis=0).max(axis=0)
        margins = margins + ROUNDOFF * (abs(centres).max(axis=0) + self.radii)
        shapes = np.einsum("iqt,jqt->ijt", offsets, offsets)
        depth = max(0, int(np.ceil(np.log2(n_triangles / LEAF))))
        size = -(-n_triangles // 2**depth) * 2**depth  # some triangles stand twice, to fill it
        members = (np.arange(size) * n_triangles // size)[None]
        self.levels: list[Boxes] = []
        for level in range(depth + 1):
            own, axes = np.linalg.eigh(shapes.take(members, axis=2).sum(axis=3).T)
            along = axes.mT @ hulls.transpose(0, 2, 1).take(members, axis=1).reshape(
                len(hulls), len(members), -1
            ).swapaxes(0, 1)
            low = along.min(axis=2).T
            high = along.max(axis=2).T
            widths = (high - low) / 2 + margins[members].max(axis=1)
            radii = self.radii[members].max(axis=1)
            self.levels.append(Boxes(axes.T.copy(), (high + low) / 2, widths, radii))
            if level < depth:
                along = axes.mT[:, -2:] @ centres.take(members, axis=1).swapaxes(0, 1)
                members = _halved(members, along, own[:, -2:])
        self.leaves = members

    def locate(self, points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Find for points (n, dimension) the triangle, or -1, and the barycentric coordinates (3,
        n).
        """
        triangles = np.full(len(points), -1)
        barycentric = np.full((3, len(points)), 1 / 3)
        finite = np.flatnonzero(np.isfinite(points).all(axis=1))

        def search(chunk: slice) -> None:
            which, candidates = self._candidates(points[finite[chunk]].T.copy(), tolerance)
            which = finite[chunk][which]
            coordinates, gaps = self._invert(candidates, points[which])
            near = np.flatnonzero(gaps <= tolerance)
            near = near[np.argsort(-gaps[near], kind="stable")]  # of several, the last one stays
            triangles[which[near]] = candidates[near]
            barycentric[:, which[near]] = coordinates[:, near]

        HOST.run_all(search, HOST.chunks(len(finite), 512))
        return triangles, barycentric

    def _candidates(self, points: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of a point and a triangle in a leaf that holds it."""
        which = np.arange(points.shape[1])
        boxes = np.zeros(points.shape[1], int)
        for depth, level in enumerate(self.levels):
            if depth:
                which = np.repeat(which, 2)
                boxes = (2 * boxes[:, None] + np.arange(2)).ravel()
            inside = level.hold(boxes, points.take(which, axis=1), tolerance)
            which = which[inside]
            boxes = boxes[inside]
        return np.repeat(which, self.leaves.shape[1]), self.leaves[boxes].ravel()

    def _invert(self, triangles: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert the triangles' maps by Newton's method.

        Returns the nearest barycentric coordinates, and the distance left in triangle sizes.
        """
        coordinates = np.full((3, 1, len(triangles)), 1 / 3)
        if not len(triangles):
            return coordinates[:, 0], np.zeros(0)

        def offset(at: Points) -> list[np.ndarray]:
            return [target - x for target, x in zip(points.T, at.x, strict=True)]

        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS if self.geometry.curved else 1):
                at = Points(self.geometry, HOST, triangles, coordinates)
                missing = offset(at)
                xi, eta = (np.nan_to_num(dot(row, missing)) for row in transposed(at.covariant))
                # Stay inside, where the map is known to be defined.
                moved = coordinates + np.stack([-xi - eta, xi, eta])
                inside = (moved[:, 0] >= 0).all(axis=0)
                moved = moved.clip(min=0)
                moved /= moved.sum(axis=0)
                settled = abs(moved - coordinates).max() < 1e-13
                coordinates = moved
                if settled:
                    break
            missing = offset(Points(self.geometry, HOST, triangles, coordinates))
        roundoff = ROUNDOFF * (abs(points).max(axis=1) + self.radii[triangles])
        distance = (np.sqrt(dot(missing, missing))[0] - roundoff).clip(min=0)
        if points.shape[1] == 2 and not self.geometry.curved:
            distance[inside] = 0  # in a sliver, rounding would show as a distance along it
        return coordinates[:, 0], distance / self.radii[triangles]


def _halved(members: np.ndarray, along: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Cut each row across the axis on which its centres spread over the most triangle widths."""
    axis = (along.var(axis=2) * own[:, ::-1].clip(min=ROUNDOFF * own[:, 1:])).argmax(axis=1)
    order = np.argpartition(along[np.arange(len(along)), axis], members.shape[1] // 2, axis=1)
    return np.take_along_axis(members, order, axis=1).reshape(2 * len(members), -1)
