"""Point sources."""

import math

import numpy as np
import scipy.sparse

from bbgpu.core.types import Numbers
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points
from bbgpu.spaces import Operand
from bbgpu_backends import HOST, to_numpy

ON_AN_EDGE = 1e-9  # a barycentric coordinate


def _around(
    mesh: Mesh, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find every triangle that holds a point.

    Returns for each such pair the point, the triangle, the barycentric coordinates and its share.
    """
    triangles, barycentric = mesh.locate(points)
    if (triangles < 0).any():
        raise ValueError(f"the point {points[triangles.argmin()].tolist()} is outside the mesh")
    weights = np.where(barycentric > ON_AN_EDGE, barycentric, 0).T
    starts = 3 * np.arange(max(len(points), mesh.n_triangles) + 1)
    on_vertices = scipy.sparse.csr_array(
        (weights.ravel(), mesh.cells[triangles].ravel(), starts[: len(points) + 1]),
        (len(points), mesh.n_vertices),
    )
    cells = np.ones(mesh.cells.size), mesh.cells.ravel(), starts[: mesh.n_triangles + 1]
    held = (on_vertices @ scipy.sparse.csr_array(cells).T).tocoo()
    is_whole = held.data >= weights.sum(axis=1)[held.row] - ON_AN_EDGE / 2
    point = held.row[is_whole]
    triangle = held.col[is_whole]
    places = on_vertices[np.repeat(point, 3), mesh.cells[triangle].ravel()].reshape(-1, 3)
    # Around a vertex, triangles share by their angles, as they would a small round source.
    corners = mesh.points[mesh.cells[triangle]]
    first = places.argmax(axis=1)
    a, b = (corners[np.arange(len(first)), first - i] - points[point] for i in (1, 2))
    cosines = (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
    shares = np.where(np.count_nonzero(places, axis=1) == 1, np.arccos(cosines.clip(-1, 1)), 1)
    return point, triangle, places.T, shares / np.bincount(point, shares)[point]


def _strengths(f: object, shape: tuple[int, ...], points: np.ndarray) -> np.ndarray:
    """The strengths of point sources, as (components, points)."""
    given = f(*points.T.copy()) if callable(f) else f
    n = len(points)
    if isinstance(given, tuple | list) and shape and len(given) == shape[0]:
        return np.concatenate([_strengths(x, shape[1:], points) for x in given])
    values = to_numpy(given)
    if values.shape not in (shape, (*shape, n)) or values.dtype.kind not in "biufc":
        raise ValueError(
            f"point sources need values of shape {shape} or {(*shape, n)}, not {given!r}"
        )
    if not np.isfinite(values).all():
        raise ValueError("the strength of a point source must be finite")
    return np.broadcast_to(values.reshape(math.prod(shape), -1) * 1.0, (math.prod(shape), n))


def point_load(test: Operand, f: object, at: tuple[Numbers, ...]) -> np.ndarray:
    """Σ f · test over the points, as (n_triangles, k) on the host."""
    mesh = test.space.mesh
    if mesh.batch:
        raise ValueError(
            "points lie elsewhere in each of a batch of meshes: sweep a function instead"
        )
    if len(at) != mesh.dimension:
        raise ValueError(f"at= takes the {mesh.dimension} coordinates, each a number or an array")
    points = np.stack([x.ravel() * 1.0 for x in np.broadcast_arrays(*map(to_numpy, at))], axis=1)
    point, triangle, places, shares = _around(mesh, points)
    strengths = (_strengths(f, test.shape, points)[:, point] * shares).T[:, None, :]
    where = Points(mesh.geometry, HOST, triangle, places[:, None])
    reference = test.functions.values(places).swapaxes(0, 1)
    values = where.stacked(test.push_forward(where))[0] @ reference
    return HOST.selection(triangle, mesh.n_triangles).T @ (strengths @ values)[:, 0]
