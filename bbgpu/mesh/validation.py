"""Checks of a mesh's arrays and shape, and its orientation."""

from collections.abc import Sized
from typing import NamedTuple

import numpy as np

from bbgpu import bernstein
from bbgpu_backends import HOST, Array, to_numpy

from .errors import MeshError, check_size
from .geometry import Geometry, Mapped, Points, dot
from .topology import Topology

EPSILON = np.finfo(float).eps
# Up to this coordinate, its fourth power, as in a squared area, is still finite.
FARTHEST = 1e60


def as_points(points: object) -> np.ndarray:
    """Convert to finite real coordinates (n, 2) or (n, 3), or raise `MeshError`."""
    try:
        array = to_numpy(points)
        if array.dtype.kind not in "iufO":
            raise ValueError(f"they have type {array.dtype}")
        array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise MeshError(f"points must be an array of real numbers: {error}") from None
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        raise MeshError(f"points must have shape (n, 2) or (n, 3), not {array.shape}")
    if array.size and not -FARTHEST < array.min() <= array.max() < FARTHEST:
        finite = (abs(array) < FARTHEST).all(axis=1)
        raise MeshError(
            f"point {finite.argmin()} is not finite, or beyond 1e60: {array[finite.argmin()]}"
        )
    return array


def as_indices(values: object, what: str, width: int | None, limit: int, target: str) -> np.ndarray:
    """Integers below `limit`, as rows of `width` or as a flat list."""
    try:
        array = to_numpy(values)
    except ValueError as error:
        raise MeshError(f"{what}: the indices do not form an array ({error})") from None
    shape = (-1,) if width is None else (-1, width)
    if array.size and (array.ndim != len(shape) or array.shape[1:] != shape[1:]):
        wanted = "(n,)" if width is None else f"(n, {width})"
        raise MeshError(f"{what}: indices must have shape {wanted}, not {array.shape}")
    if array.dtype.kind not in "iuf" or (
        array.dtype.kind == "f" and (array != array.round()).any()
    ):
        raise MeshError(f"{what}: indices must be integers")
    array = array.reshape(shape)
    if array.size and not 0 <= array.min() <= array.max() < limit:
        place = np.unravel_index(((array < 0) | (array >= limit)).argmax(), array.shape)
        raise MeshError(
            f"{what} {place[0]} refers to {target} {array[place]}, but the {target}s are "
            f"numbered 0 to {limit - 1}"
        )
    return array.astype(np.int32)


def as_triangles(triangles: object, n_points: int) -> np.ndarray:
    check_size(len(triangles) if isinstance(triangles, Sized) else 0)
    array = as_indices(triangles, "triangle", 3, n_points, "point")
    if not len(array):
        raise MeshError("the mesh has no triangles")
    a, b, c = array.T
    repeated = (a == b) | (b == c) | (c == a)
    if repeated.any():
        at = repeated.argmax()
        raise MeshError(f"triangle {at} is degenerate: it repeats a point, {array[at].tolist()}")
    return array


def has_constant_z(points: np.ndarray) -> bool:
    if points.shape[-1] == 2:
        return False
    z = points[..., 2]
    return bool(np.ptp(z) <= 1e-14 * np.ptp(points[..., 0]) + 4 * EPSILON * abs(z).max())


class ShapeSummary(NamedTuple):
    """What the check of a geometry finds: how each triangle faces, and how curved the worst is."""

    turning: np.ndarray  # the sign of det J in the plane; on a surface, x · (∂x/∂ξ × ∂x/∂η)
    bending: float  # the largest relative change of J within a triangle


def test_points(geometry: Geometry) -> np.ndarray:
    """The barycentric points at which a map is checked.

    They avoid the edges, where polar maps and quarter-point elements are singular.
    """
    near_rim = [0.997 * bernstein.nodes(6) + 0.001] * geometry.curved
    return np.hstack([bernstein.nodes(0), *near_rim])


def flaws(at: Points) -> dict[str, Array]:
    """Masks (points, triangles) at the test points, by what is wrong."""
    xp = at.backend.xp
    entries = [entry for row in at.jacobian for entry in row]
    size = xp.sqrt(dot(entries, entries))
    roundoff = 8 * float(EPSILON) * size * (size + xp.sqrt(dot(at.x, at.x)))
    agreement = dot(at.area_vector, [component[:1, :] for component in at.area_vector])
    return {
        "is mapped to NaN or infinity": ~xp.isfinite(roundoff),
        "is degenerate: it has no area": at.measure[:1, :] <= roundoff[:1, :],
        "is folded over by its map": agreement <= 0,
    }


def inspect_triangles(geometry: Geometry, n_triangles: int) -> ShapeSummary:
    """Refuse triangles that are degenerate or fold over."""
    samples = test_points(geometry)
    origin = [x[0, 0] for x in geometry.at(samples, slice(0, 1)).x]

    def inspect(chunk: slice) -> np.ndarray:
        """Check some triangles, and return the turning and the bending of each."""
        at = geometry.at(samples, chunk)
        for problem, bad in flaws(at).items():
            if np.any(bad):
                index = np.any(bad, axis=0).argmax()
                place = ", ".join(f"{x[0, index]:.6g}" for x in at.x)
                raise MeshError(f"triangle {chunk.start + index} at ({place}) {problem}")
        turning = at.area_vector[0]
        if geometry.dimension == 3:
            turning = dot(
                [x - start for x, start in zip(at.x, origin, strict=True)], at.area_vector
            )
        if not geometry.curved:
            return np.asarray(turning).T
        entries = [entry for row in at.jacobian for entry in row]
        size = np.sqrt(dot(entries, entries))
        changes = [entry - entry[:1] for entry in entries]
        bending = np.sqrt(dot(changes, changes)).max(axis=0) * size[0] / at.measure[0] / 2
        return np.stack([turning[0], bending], axis=1)

    def quietly(chunk: slice) -> np.ndarray:
        with np.errstate(all="ignore"):
            return inspect(chunk)

    table = HOST.fill(quietly, n_triangles, 160 * samples.shape[1])
    return ShapeSummary(table[:, 0], float(table[:, 1:].max(initial=0)))


def check_jacobian(geometry: Mapped, n_triangles: int) -> None:
    """Compare the user's derivative with central differences of the map."""
    triangles = np.unique(np.linspace(0, n_triangles - 1, 2000).astype(int))
    point = np.array([[0.29], [0.33], [0.38]])
    stated: np.ndarray = np.array(geometry.at(point, triangles).jacobian)[:, :, 0]
    step = 1e-3

    def difference(direction: np.ndarray) -> np.ndarray:
        x = np.array(geometry.at(point + step * np.outer(direction, [-2, -1, 1, 2]), triangles).x)
        return np.einsum("iqt,q->it", x, np.array([1, -8, 8, -1]) / (12 * step))

    measured = np.stack([difference(np.array(d)) for d in ([-1, 1, 0], [-1, 0, 1])], axis=1)
    noise = 100 * EPSILON * abs(np.array(geometry.at(point, triangles).x)).max(axis=(0, 1)) / step
    wrong = abs(stated - measured) > 1e-6 * abs(measured).max(axis=(0, 1)) + noise
    if wrong.any():
        component, _, index = np.unravel_index(wrong.argmax(), wrong.shape)
        raise MeshError(
            f"jacobian is not the derivative of phi: row {component} disagrees with finite "
            f"differences in triangle {triangles[index]}"
        )


def is_surely_unpinched(topology: Topology, points: np.ndarray, orientation: np.ndarray) -> bool:
    """Rule out pinched vertices of a planar mesh cheaply, if possible.

    The boundary turns by 2π times the Euler number, and by more at each pinch.
    """
    edges = topology.edges[topology.n_interior_edges :]
    senses = topology.senses(orientation, topology.sides[topology.n_interior_edges :, 0])
    starts, ends = np.where(senses > 0, edges.T, edges.T[::-1])
    order = np.argsort(starts)
    steps = (points[ends] - points[starts]) @ [1, 1j]
    if not np.diff(starts[order]).all():
        return False
    turns = np.angle(steps[order[np.searchsorted(starts[order], ends)]] / steps)
    # Where it turns back, as at the tip of a slit, rounding could hide a whole turn.
    euler = topology.n_vertices - topology.n_edges + topology.n_triangles
    return bool(abs(turns).max() < 3.14 and abs(turns.sum() / (2 * np.pi) - euler) < 0.1)


def orient(
    topology: Topology, dimension: int, shape: ShapeSummary, given: np.ndarray
) -> np.ndarray:
    """±1 for each ascending cell, or 0 on a piece that is not orientable.

    The plane is counterclockwise, a closed surface faces outwards, and an open surface faces the
    way that most of its triangles were `given`.
    """
    if dimension == 2:
        orientation = np.sign(shape.turning).astype(np.int8)
        folded = topology.folds(orientation)
        if folded.any():
            first, second = topology.sides[folded.argmax()] // 3
            raise MeshError(f"triangles {first} and {second} overlap: the mesh folds at their edge")
        return orientation
    orientation = topology.consistent_orientation()
    piece = topology.pieces()[1]
    votes = orientation * np.where(topology.closed_pieces()[piece], shape.turning, given)
    return np.where(np.bincount(piece, votes)[piece] < 0, -orientation, orientation)
