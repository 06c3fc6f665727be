"""Find the triangle that holds a point, on the host."""

import itertools

import numpy as np

from bbgpu import bernstein
from bbgpu_backends import HOST, Array

from .geometry import Geometry, Points, dot, transposed

POINTS_AT_ONCE = 1 << 15
NEWTON_STEPS = 12


class Locator:
    """Tries the nearest centres, and then every triangle whose bounding ball holds the point."""

    def __init__(self, geometry: Geometry, n_triangles: int) -> None:
        from scipy.spatial import KDTree

        self.geometry = geometry
        everywhere = slice(0, n_triangles)
        self.centres = np.stack(geometry.at(bernstein.nodes(0), everywhere).x, axis=-1)[0]
        rim = np.stack(geometry.at(bernstein.nodes(3 if geometry.curved else 1), everywhere).x, -1)
        self.radii = np.linalg.norm(rim - self.centres, axis=2).max(axis=0)
        self.tree = KDTree(self.centres)
        # One search radius for triangles of all sizes would find too many on a graded mesh.
        levels = np.floor(np.log2(self.radii / self.radii.min()))
        groups = [np.flatnonzero(levels == level) for level in np.unique(levels)]
        self.by_size = [(group, KDTree(self.centres[group])) for group in groups]

    def locate(self, points: Array, tolerance: float) -> tuple[Array, Array]:
        triangles = np.full(len(points), -1)
        barycentric = np.full((3, len(points)), 1 / 3)
        gaps = np.full(len(points), np.inf)

        def consider(which: Array, candidates: Array) -> None:
            coordinates, gap = self._invert(candidates, points[which])
            better = np.flatnonzero(gap < np.minimum(gaps[which], tolerance))
            better = better[np.argsort(-gap[better])]  # of repeated points the last one stays
            chosen = which[better]
            triangles[chosen], gaps[chosen] = candidates[better], gap[better]
            barycentric[:, chosen] = coordinates[:, better]

        finite = np.flatnonzero(np.isfinite(points).all(axis=1))
        for start in range(0, len(finite), POINTS_AT_ONCE):
            which = finite[start : start + POINTS_AT_ONCE]
            for rank in range(1, min(3, len(self.radii)) + 1):
                consider(which, self.tree.query(points[which], [rank])[1][:, 0])
                which = which[gaps[which] > 0]
            for group, tree in self.by_size if len(which) else []:
                reach = (1.1 + tolerance) * self.radii[group].max()
                found = tree.query_ball_point(points[which], reach)
                candidates = np.fromiter(itertools.chain.from_iterable(found), int)
                counts = np.fromiter(map(len, found), int)
                consider(np.repeat(which, counts), group[candidates])
        return triangles, barycentric

    def _invert(self, triangles: Array, points: Array) -> tuple[Array, Array]:
        """The nearest barycentric coordinates, and the distance left in triangle sizes."""
        coordinates = np.full((3, 1, len(triangles)), 1 / 3)
        if not len(triangles):
            return coordinates[:, 0], np.zeros(0)

        def offset(at: Points) -> list[Array]:
            return [target - x for target, x in zip(points.T, at.x, strict=True)]

        with np.errstate(all="ignore"):
            for _ in range(NEWTON_STEPS if self.geometry.curved else 1):
                at = Points(self.geometry, HOST, triangles, coordinates)
                missing = offset(at)
                xi, eta = (np.nan_to_num(dot(row, missing)) for row in transposed(at.covariant))
                # Stay inside, where the map is known to be defined.
                moved = (coordinates + np.stack([-xi - eta, xi, eta])).clip(min=0)
                moved /= moved.sum(axis=0)
                settled = abs(moved - coordinates).max() < 1e-13
                coordinates = moved
                if settled:
                    break
            missing = offset(Points(self.geometry, HOST, triangles, coordinates))
        roundoff = 16 * np.finfo(float).eps * (abs(points).max(axis=1) + self.radii[triangles])
        distance = (np.sqrt(dot(missing, missing))[0] - roundoff).clip(min=0)
        return coordinates[:, 0], distance / self.radii[triangles]
