"""Subdivisions, as children with barycentric corners, so that any geometry can follow them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bbgpu.bernstein import EDGES

from .errors import MeshError, check_size
from .geometry import Geometry
from .topology import Topology


class Split(NamedTuple):
    """A subdivision: the child triangles, the parent of each, and where it lies in that parent."""

    triangles: np.ndarray
    parents: np.ndarray
    corners: np.ndarray  # (child, corner, barycentric coordinate in the parent)
    edge_vertices: np.ndarray  # the new vertex on each old edge, or -1


class Lineage(NamedTuple):
    """Where some triangles lie in a coarser geometry."""

    geometry: Geometry
    parents: np.ndarray
    corners: np.ndarray


def ancestry(geometry: Geometry, n: int) -> Iterator[Lineage]:
    """Yield where the first n triangles lie in this geometry,
    and in each that it was refined from.
    """
    own = Lineage(geometry, np.arange(n), np.tile(np.eye(3), (n, 1, 1)))
    yield own
    while True:
        step = own.geometry.cached("lineage", object)
        if not isinstance(step, Lineage):
            return
        own = Lineage(
            step.geometry, step.parents[own.parents], own.corners @ step.corners[own.parents]
        )
        yield own


def _children(
    vertices: np.ndarray, places: np.ndarray, parents: np.ndarray, pattern: np.ndarray
) -> list[np.ndarray]:
    """Apply a pattern (n, children, 3) of local nodes to the nodes of the parents."""
    rows = parents[:, None, None]
    return [
        vertices[rows, pattern].reshape(-1, 3),
        np.repeat(parents, pattern.shape[1]),
        places[rows, pattern].reshape(-1, 3, 3),
    ]


def _lengths(topology: Topology, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[topology.edges[:, 1]] - points[topology.edges[:, 0]], axis=1)


def split_edges(
    topology: Topology, points: np.ndarray, marked: np.ndarray, joined: np.ndarray
) -> Split:
    """Halve the marked edges, and the longest edge of each triangle touched, which keeps angles.

    The edges in a row of `joined` are halved both or not at all.
    """
    cell_edges = topology.cell_edges
    n = topology.n_triangles
    longest = _lengths(topology, points)[cell_edges].argmax(axis=1)
    longest_edges = cell_edges[np.arange(n), longest]
    while True:
        touched, paired = (marked[edges].any(axis=1) for edges in (cell_edges, joined))
        needed = np.append(longest_edges[touched], joined[paired])
        if marked[needed].all():
            break
        marked[needed] = True
    check_size(n + int(marked[cell_edges].sum()))
    edge_vertices = np.where(marked, topology.n_vertices + np.cumsum(marked) - 1, -1)
    vertices = np.hstack([topology.cells, edge_vertices[cell_edges]])
    places = np.broadcast_to(np.vstack([np.eye(3), (1 - np.eye(3)) / 2]), (n, 6, 3))
    # Nodes are counted from the vertex opposite the longest edge; 3 + i is opposite vertex i.
    turned = (longest[:, None] + np.arange(3)) % 3
    nodes = np.hstack([turned, turned + 3])
    kinds = np.take_along_axis(marked[cell_edges], turned, axis=1) @ [1, 2, 4]
    patterns = {
        0: [[0, 1, 2]],
        1: [[0, 1, 3], [0, 3, 2]],
        3: [[0, 1, 3], [0, 3, 4], [3, 2, 4]],
        5: [[0, 5, 3], [5, 1, 3], [0, 3, 2]],
        7: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]],
    }
    groups = []
    for kind, pattern in patterns.items():
        parents = np.flatnonzero(kinds == kind)
        groups.append(_children(vertices, places, parents, nodes[parents][:, pattern]))
    triangles, parents, corners = (np.concatenate(part) for part in zip(*groups, strict=True))
    return Split(triangles, parents, corners, edge_vertices)


def powell_sabin(topology: Topology, points: np.ndarray) -> Split:
    """Split each triangle in six at its incentre.

    New vertices are numbered by edge, interior edges first, and then by triangle.
    """
    n = topology.n_triangles
    cell_edges = topology.cell_edges
    check_size(6 * n)
    lengths = _lengths(topology, points)
    opposite = lengths[cell_edges]
    perimeters = opposite.sum(axis=1, keepdims=True)
    corners = points[topology.cells]
    a, b = (np.pad(corners[:, i] - corners[:, 0], ((0, 0), (0, 3)))[:, :3] for i in (1, 2))
    inradii = np.linalg.norm(np.cross(a, b), axis=1) / perimeters[:, 0]
    if not inradii.all():
        raise MeshError(f"the vertices of triangle {inradii.argmin()} are collinear")
    # The line between two incentres cuts the edge between the points where the incircles touch.
    touching = (perimeters / 2 - opposite[:, EDGES[:, 0]]).ravel()[topology.sides]
    weights = inradii[topology.sides[:, ::-1] // 3]
    t = (touching * weights).sum(axis=1) / weights.sum(axis=1) / lengths
    t[topology.n_interior_edges :] = 0.5
    unit = np.eye(3)
    along = t[cell_edges][:, :, None]
    places = np.concatenate(
        [
            np.broadcast_to(unit, (n, 3, 3)),
            (1 - along) * unit[EDGES[:, 0]] + along * unit[EDGES[:, 1]],
            (opposite / perimeters)[:, None],
        ],
        axis=1,
    )
    edge_vertices = topology.n_vertices + np.arange(topology.n_edges)
    centres = topology.n_vertices + topology.n_edges + np.arange(n)
    vertices = np.column_stack([topology.cells, edge_vertices[cell_edges], centres])
    pattern = np.array([[[end, 3 + edge, 6] for edge in range(3) for end in EDGES[edge]]])
    triangles, parents, corners = _children(vertices, places, np.arange(n), pattern)
    return Split(triangles, parents, corners, edge_vertices)
