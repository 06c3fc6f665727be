"""Triangles and edges from what the user wrote: names, masks, indices and predicates."""

import numpy as np

from bbgpu.core.types import Predicate
from bbgpu_backends import HOST, to_numpy, warn

from .errors import MeshError
from .geometry import Geometry
from .parts import Parts
from .topology import Topology
from .validation import as_indices

# Turns of the boundary at a vertex, in radians. Below STRAIGHT there is none. SMOOTH just takes in
# a circle of 12 edges, and GENTLE one of 6.
STRAIGHT = 1e-4
SMOOTH = np.radians(31)
GENTLE = np.radians(61)


def evaluate_predicate(predicate: Predicate, points: np.ndarray) -> np.ndarray:
    """Evaluate a predicate at points (..., dimension), of which it gets a copy."""
    answer = np.asarray(HOST.call(predicate, lambda: list(np.moveaxis(points, -1, 0).copy())))
    if answer.dtype != bool:
        raise MeshError(f"a predicate must return booleans, not {answer.dtype}")
    return np.broadcast_to(answer, points.shape[:-1])


def from_array(given: object, n: int, parts: Parts, kind: str) -> np.ndarray:
    """Distinct indices below n, from a mask or from indices of triangles or edges."""
    array = to_numpy(given)
    if array.dtype == bool:
        if array.shape != (n,):
            raise MeshError(f"a mask of {kind}s needs {n} booleans, not shape {array.shape}")
        return np.flatnonzero(array)
    indices = as_indices(array, f"an array of {kind}s: entry", None, n, kind)
    if 0 < len(indices) <= len(parts) and all(index in parts for index in indices.tolist()):
        raise MeshError(
            f"{indices.tolist()} could be {kind}s or tags: give tags as a list, {kind}s as a mask"
        )
    return np.flatnonzero(np.bincount(indices, minlength=n))


def edges_where(
    predicate: Predicate, topology: Topology, geometry: Geometry, points: np.ndarray
) -> np.ndarray:
    """Select the boundary edges at whose midpoints a predicate holds, and chords of its curves."""
    edges = topology.boundary_edges
    triangles, local = np.divmod(topology.sides[edges, 0], 3)
    middles = np.stack(geometry.at((1 - np.eye(3)) / 2, triangles).x, axis=-1)
    chosen = evaluate_predicate(predicate, middles[local, np.arange(len(edges))])
    ends = topology.edges[edges]
    spanned = evaluate_predicate(predicate, points[ends]).all(axis=1) & ~chosen
    if spanned.any():
        chosen = _with_chords(predicate, _Outline(ends, points), chosen, spanned)
    return edges[chosen] if chosen.any() else _interior_line(predicate, topology, geometry, points)


def _interior_line(
    predicate: Predicate, topology: Topology, geometry: Geometry, points: np.ndarray
) -> np.ndarray:
    """Select the interior edges on which a predicate holds, and chords to points that they miss."""
    is_on = evaluate_predicate(predicate, points)
    edges = np.flatnonzero(is_on[topology.edges].all(axis=1))
    if len(edges):
        triangles, local = np.divmod(topology.sides[edges, 0], 3)
        middles = np.stack(geometry.at((1 - np.eye(3)) / 2, triangles).x, axis=-1)
        whole = evaluate_predicate(predicate, middles[local, np.arange(len(edges))])
        is_reached = np.isin(np.arange(len(points)), topology.edges[edges[whole]])
        edges = edges[whole | ~is_reached[topology.edges[edges]].all(axis=1)]
    if not len(edges):
        raise MeshError("the predicate holds on no boundary edge, and on no interior line")
    if np.isin(topology.cell_edges, edges).all(axis=1).any():
        raise MeshError(
            "the predicate holds on no boundary edge, and inside it holds on whole triangles "
            "and not on a line; mesh.boundary_of(region) gives the edges around a region"
        )
    return edges


class _Outline:
    """The boundary as chains of edges. Arrays are (edges, ends, ...)."""

    def __init__(self, ends: np.ndarray, points: np.ndarray) -> None:
        pairs = np.argsort(ends.ravel()).reshape(-1, 2)  # two boundary edges meet at each vertex
        other: np.ndarray = np.empty(ends.size, int)
        other[pairs] = pairs[:, ::-1]
        other = other.reshape(-1, 2)
        self.neighbours = other // 2
        self.ends = points[ends]
        self.beyond = points[ends.ravel()[other ^ 1]]
        self.outwards = self.ends - self.ends[:, ::-1]
        self.turns = _angles(self.outwards, self.beyond - self.ends)

    def arcs(self, edges: np.ndarray) -> np.ndarray:
        """The midpoints of the circular arcs that the neighbours suggest for some edges."""
        ends = self.ends[edges]
        beyond = self.beyond[edges]
        turns = self.turns[edges]
        chord = self.outwards[edges]
        length = np.linalg.norm(chord, axis=2, keepdims=True)
        away = ends - beyond
        away -= chord * (away * chord).sum(axis=2, keepdims=True) / length**2
        away *= length / np.linalg.norm(away, axis=2, keepdims=True).clip(min=STRAIGHT * length)
        # An arc through the neighbour's far end, one tangent to it, and one square to it.
        openings = _angles(ends - beyond, ends[:, ::-1] - beyond), turns, turns - np.pi / 2
        bulges = np.tan(np.stack(openings).clip(max=np.pi / 2) / 2)[..., None] / 2
        return ends.mean(axis=1, keepdims=True) + bulges * away


def _angles(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = (x / np.linalg.norm(x, axis=-1, keepdims=True) for x in (a, b))
    return 2 * np.arctan2(np.linalg.norm(a - b, axis=-1), np.linalg.norm(a + b, axis=-1))


def _with_chords(
    predicate: Predicate, outline: _Outline, chosen: np.ndarray, spanned: np.ndarray
) -> np.ndarray:
    """Add to `chosen` those of the edges `spanned` that are chords of a curve.

    The predicate holds only at the ends of these edges. The others are gaps between two selected
    sides.
    """
    turns = outline.turns
    neighbours = outline.neighbours
    bends = (turns > STRAIGHT) & (turns < GENTLE)
    chords = spanned & (bends & spanned[neighbours]).any(axis=1)
    unsure = spanned & ~chords
    if unsure.any():
        with np.errstate(all="ignore"):  # these points are off the mesh
            chords[unsure] = evaluate_predicate(predicate, outline.arcs(unsure)).any(axis=(0, 2))
    # A curve may be straight for a while, as at a point of inflection.
    while True:
        more = spanned & ~chords & ((turns < GENTLE) & chords[neighbours]).any(axis=1)
        if not more.any():
            break
        chords |= more
    chosen = chosen | chords
    if not chosen.any():
        return spanned
    rest = spanned & ~chosen
    curved = (bends & (turns < SMOOTH)).all(axis=1)
    beside = (chosen | spanned)[neighbours].all(axis=1)
    doubtful = rest & (curved | ~beside) & (turns > STRAIGHT).any(axis=1)
    if doubtful.any():
        start, end = outline.ends[doubtful.argmax()].tolist()
        warn(
            f"a predicate holds at both ends of {doubtful.sum()} boundary edges but not between, "
            f"as from {start} to {end}. They are left out; to include them, pass a list with one "
            f"predicate for each side"
        )
    return chosen
