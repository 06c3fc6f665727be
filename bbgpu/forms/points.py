"""Point sources."""

import math

import numpy as np
import scipy.sparse

from bbgpu.calculus.batched.summands import length_of
from bbgpu.calculus.coefficients import Evaluable, Tensor
from bbgpu.calculus.integration import Domain
from bbgpu.core.batch import Batch, on_host
from bbgpu.core.types import Numbers
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points
from bbgpu.mesh.mesh import Located, MeshBatch
from bbgpu.spaces import Operand
from bbgpu_backends import HOST, Array, to_numpy

from .integrands import in_precision

ON_AN_EDGE = 1e-9  # a barycentric coordinate


def _around(mesh: Mesh, located: Located) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find every triangle that holds a point.

    Returns for each such pair the point, the triangle, the barycentric coordinates and its share.
    On a stacked mesh, points and triangles count once for each sample.
    """
    samples = mesh.geometry.samples
    rows = located.triangles.clip(min=0)
    triangles = rows // samples
    barycentric = np.where(located.triangles < 0, 1 / 3, located.barycentric)
    weights = np.where(barycentric > ON_AN_EDGE, barycentric, 0).T
    starts = 3 * np.arange(max(len(rows), mesh.n_triangles) + 1)
    on_vertices = scipy.sparse.csr_array(
        (weights.ravel(), mesh.cells[triangles].ravel(), starts[: len(rows) + 1]),
        (len(rows), mesh.n_vertices),
    )
    cells = np.ones(mesh.cells.size), mesh.cells.ravel(), starts[: mesh.n_triangles + 1]
    held = (on_vertices @ scipy.sparse.csr_array(cells).T).tocoo()
    is_whole = held.data >= weights.sum(axis=1)[held.row] - ON_AN_EDGE / 2
    point = held.row[is_whole]
    triangle = held.col[is_whole]
    places = on_vertices[np.repeat(point, 3), mesh.cells[triangle].ravel()].reshape(-1, 3)
    # Around a vertex, triangles share by their angles, as they would a small round source.
    triangle = triangle * samples + point % samples
    corners = np.stack(mesh.geometry.at(np.eye(3), triangle).x, axis=-1).swapaxes(0, 1)
    first = places.argmax(axis=1)
    a, b = (
        corners[np.arange(len(first)), first - i] - corners[np.arange(len(first)), first]
        for i in (1, 2)
    )
    cosines = (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    shares = np.where(np.count_nonzero(places, axis=1) == 1, np.arccos(cosines.clip(-1, 1)), 1)
    return point, triangle, places.T, shares / np.bincount(point, shares)[point]


def strengths(f: object, shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    """The strengths of point sources, as (components, points)."""
    given = f(*points.T.copy()) if callable(f) else f
    n = len(points)
    if isinstance(given, tuple | list) and shape and len(given) == shape[0]:
        return np.concatenate([strengths(x, shape[1:], points) for x in given])
    values = to_numpy(given)
    if values.shape not in (shape, (*shape, n)) or values.dtype.kind not in "biufc":
        raise ValueError(
            f"point sources need values of shape {shape} or {(*shape, n)}, not {given!r}"
        )
    if not np.isfinite(values).all():
        raise ValueError("the strength of a point source must be finite")
    return np.broadcast_to(values.reshape(math.prod(shape), -1) * 1.0, (math.prod(shape), n))


class MovingPoints(Evaluable):
    """Point sources whose places (samples, points, dimension) differ from sample to sample."""

    def __init__(self, places: np.ndarray, strengths: np.ndarray, is_batch: bool = True) -> None:
        """`strengths` is (samples, components, points)."""
        self.places = places
        self.strengths = strengths
        self.batch = len(places) if is_batch else None

    @staticmethod
    def of(f: object, shape: tuple[int, ...], places: np.ndarray) -> "MovingPoints":
        n, n_points, dimension = places.shape
        if callable(f):
            values = strengths(f, shape, places.reshape(-1, dimension))
            return MovingPoints(places, values.reshape(-1, n, n_points).swapaxes(0, 1))
        values = strengths(f, shape, places[0])
        return MovingPoints(places, np.broadcast_to(values, (n, *values.shape)))

    def picked(self, samples: int | np.ndarray) -> "MovingPoints":
        rows = np.atleast_1d(samples)
        return MovingPoints(self.places[rows], self.strengths[rows], not isinstance(samples, int))

    def features(self, n_entries: int) -> list[np.ndarray]:
        return [self.places.reshape(len(self.places), -1)[:, :n_entries]]

    def values(self, at: Points) -> Tensor:
        raise TypeError("point sources have no values")


def moving_places(mesh: Mesh, at: tuple[Numbers | Batch, ...]) -> np.ndarray:
    """The places (samples, points, dimension) of coordinates among which are batches."""
    if mesh.batch:
        raise ValueError("on a batch of meshes, the places of point sources cannot be a batch")
    arrays = [
        np.moveaxis(on_host(x), 0, -1) if isinstance(x, Batch) else on_host(x)[..., None]
        for x in at
    ]
    places = checked_points(mesh, tuple(arrays))
    return places.reshape(-1, length_of(at) or 1, mesh.dimension).swapaxes(0, 1)


def checked_points(mesh: Mesh, at: tuple[Numbers, ...]) -> np.ndarray:
    if len(at) != mesh.dimension:
        raise ValueError(f"at= takes the {mesh.dimension} coordinates, each a number or an array")
    return np.stack([x.ravel() * 1.0 for x in np.broadcast_arrays(*map(to_numpy, at))], axis=1)


def point_vectors(
    points: np.ndarray, test: Operand, values: np.ndarray, domain: Domain, order: None
) -> list[Array]:
    """Σ values · test over the points, as (triangles, k).

    In a stack of meshes, a sample that does not hold all points gets NaN.
    """
    mesh = domain.mesh
    located = mesh.locate_in_stack(points) if isinstance(mesh, MeshBatch) else mesh.located(points)
    return _summed(test, mesh, points, located, values.repeat(mesh.geometry.samples, axis=1))


def moving_vectors(
    test: Operand, sources: MovingPoints, domain: Domain, order: None
) -> list[Array]:
    """The same for each sample's own points."""
    mesh = domain.mesh
    samples = mesh.geometry.samples
    points = sources.places.swapaxes(0, 1).reshape(-1, mesh.dimension)
    is_finite = np.isfinite(points).all(axis=1)
    anywhere = np.where(is_finite[:, None], points, mesh.points[0])
    triangles, barycentric = (mesh.unstacked or mesh).locate(anywhere)
    rows = triangles * samples + np.arange(len(points)) % samples
    located = Located(np.where(is_finite & (triangles >= 0), rows, -1), barycentric)
    values = np.moveaxis(sources.strengths, 0, -1).reshape(-1, len(points))
    return _summed(test, mesh, points, located, values)


def _summed(
    test: Operand, mesh: Mesh, points: np.ndarray, located: Located, values: np.ndarray
) -> list[Array]:
    """Add up sources with strengths (components, points × samples) on their triangles."""
    samples = mesh.geometry.samples
    is_lost = located.triangles < 0
    if is_lost.any() and not mesh.batch:
        raise ValueError(f"the point {points[is_lost.argmax()].tolist()} is outside the mesh")
    point, triangle, places, shares = _around(mesh, located)
    weights = values[:, point] * np.where(is_lost[point], np.nan, shares)
    vectors = (weights.T[:, None, :] @ test.values_at(triangle, places, mesh.geometry))[:, 0]
    sums = HOST.selection(triangle, mesh.n_triangles * samples).T @ vectors
    return [in_precision(test.space.backend.asarray(sums), test.space)]
