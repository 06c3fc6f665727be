"""The geometries of a batch of meshes, made and checked a few samples at a time."""

import math
from functools import reduce
from operator import or_

import numpy as np

from bbgpu import bernstein
from bbgpu.core.batch import Batch
from bbgpu.core.caching import Cached
from bbgpu.core.types import Predicate
from bbgpu_backends import HOST, Backend, to_numpy

from . import validation
from .errors import MeshError
from .geometry import Deformed, Flat, Geometry, dot
from .selection import evaluate_predicate
from .topology import Topology


class GeometryBatch(Cached):
    """A base geometry and a batch of points, from which the samples' geometries are made."""

    def __init__(self, base: Geometry, old: np.ndarray, topology: Topology, points: Batch) -> None:
        n = topology.n_vertices
        if (
            points.shape[1:] not in ((n, 2), (n, 3))
            or getattr(points.array.dtype, "kind", "f") == "c"
        ):
            raise MeshError(
                f"a batch of points must be real and of shape (samples, {n}, 2) or "
                f"(samples, {n}, 3), not {points.shape}"
            )
        self.base = base
        self.old = old
        self.topology = topology
        self.points = points

    def read(self, samples: np.ndarray) -> np.ndarray:
        return np.asarray(self.points.take(samples, HOST))

    def geometry(self, points: np.ndarray) -> Geometry:
        if self.base.curved:
            return Deformed.fitted(self.base, self.old, points, self.topology.cells)
        return Flat(points if len(points) > 1 else points[0], self.topology.cells)

    def one(self, sample: int) -> Geometry:
        return self.geometry(validation.as_points(self.read(np.array([sample]))[0])[None])

    def several(
        self,
        samples: np.ndarray,
        valid_points: np.ndarray,
        orientation: np.ndarray,
        backend: Backend = HOST,
    ) -> tuple[Geometry, np.ndarray]:
        """Make the geometry of some samples, and say which are valid.

        The others get `valid_points`.
        """
        points = self.read(samples)
        with np.errstate(all="ignore"):
            is_valid = abs(points).max(axis=(1, 2)) < validation.FARTHEST
            points[~is_valid] = valid_points
            geometry = self.geometry(points)
            is_valid &= self._are_valid(geometry, orientation, backend)
        if is_valid.all():
            return geometry, is_valid
        points[~is_valid] = valid_points
        return self.geometry(points), is_valid

    def _are_valid(
        self, geometry: Geometry, orientation: np.ndarray, backend: Backend
    ) -> np.ndarray:
        """For each sample, whether no triangle is degenerate, folded or turned over."""
        xp = backend.xp
        shape = (len(orientation), geometry.samples)
        at = geometry.at(validation.test_points(geometry), slice(0, math.prod(shape)), backend)
        is_flawed = reduce(or_, (xp.any(x, axis=0) for x in validation.flaws(at).values()))
        signs = backend.asarray(orientation[:, None] * 1.0)
        is_flawed = xp.reshape(is_flawed, shape)
        if geometry.dimension == 2:
            is_turned = xp.reshape(at.area_vector[0][0, :], shape) * signs <= 0
            return ~to_numpy(xp.any(is_flawed | is_turned, axis=0))
        # A closed surface must still face outwards.
        offsets = [x - xp.tile(x[0, : shape[1]], (shape[0],)) for x in at.x]
        volumes = xp.reshape(dot(offsets, at.area_vector)[0, :], shape) * signs
        n_pieces, piece = self.topology.pieces()
        enclosed = to_numpy(
            backend.apply(backend.sparse(HOST.selection(piece, n_pieces).T), volumes)
        )
        faces_out = (enclosed[self.topology.closed_pieces()] > 0).all(axis=0)
        return faces_out & ~to_numpy(xp.any(is_flawed, axis=0))

    def require_same_answers(
        self,
        predicate: Predicate,
        valid_points: np.ndarray,
        orientation: np.ndarray,
        on_edges: bool,
    ) -> None:
        """Raise unless a predicate selects the same parts in every sample.

        It is asked at the triangles' centres, or at the ends and midpoints of the boundary's edges.
        """
        triangles = np.arange(len(orientation))
        where = bernstein.nodes(0)
        if on_edges:
            triangles, local = np.divmod(self.topology.sides[self.topology.boundary_edges, 0], 3)
            where = np.hstack(
                [bernstein.edge_points(edge, np.linspace(0, 1, 3)) for edge in range(3)]
            )

        def answers(geometry: Geometry) -> np.ndarray:
            rows = (triangles[:, None] * geometry.samples + np.arange(geometry.samples)).ravel()
            x = np.stack(geometry.at(where, rows).x, axis=-1)
            if on_edges:
                own = 3 * np.repeat(local, geometry.samples) + np.arange(3)[:, None]
                x = np.take_along_axis(x, own[:, :, None], axis=0)
            return evaluate_predicate(predicate, x).reshape(-1, geometry.samples)

        expected = answers(self.geometry(valid_points[None]))
        samples = np.arange(len(self.points))
        for chunk in HOST.chunks(len(samples), 50 * len(orientation)):
            differs = (
                answers(self.several(samples[chunk], valid_points, orientation)[0]) != expected
            ).any(axis=0)
            if differs.any():
                raise MeshError(
                    f"a predicate selects other parts in sample {chunk.start + differs.argmax()} "
                    f"than in the first: name the part before moving the mesh"
                )
