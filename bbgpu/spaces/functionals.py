"""Rows of C beyond plain continuity: derivatives across edges, in either of the paper's forms."""

from functools import cache

import numpy as np

from bbgpu import bernstein
from bbgpu.bernstein import EDGES
from bbgpu.constraints.rows import Rows, rows_from
from bbgpu_backends import HOST, Sparse

from .data import SpaceData


def directional_coordinates(space: SpaceData, sides: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Write vectors as weights (3, n) on the vertex opposite a side, and on the side's two ends."""
    triangles, local = np.divmod(sides, 3)
    corners = space.mesh.cells[triangles, np.vstack([local, EDGES[local].T])]
    far, start, end = space.straightened().points[corners]

    def area(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

    whole = area(far - start, end - start)
    across = area(vectors, end - start) / whole
    along = area(far - start, vectors) / whole
    return np.stack([across, -across - along, along])


@cache
def _stencil(degree: int, order: int) -> np.ndarray:
    """A table [edge, j, β] of the coefficient that B_β of degree `order` weighs in row j."""
    steps = np.arange(degree - order + 1)
    columns = [
        bernstein.layer(degree, across)[:, steps + along]
        for across, _, along in bernstein.indices(order)
    ]
    return np.stack(columns, axis=-1)


def blossom(
    space: SpaceData,
    sides: np.ndarray,
    point: np.ndarray,
    order: int,
    weights: np.ndarray,
    reverse: np.ndarray | bool = False,
) -> Sparse:
    """Rows for `order` de Casteljau steps at `point` (3, n), restricted to each side.

    With a direction this is the derivative of that order, up to d! / (d - order)!; with the far
    vertex of the neighbour it is the neighbour's row `order`. `weights` (n, m, components) makes m
    combinations of the components. Rows run by side, then along the edge, then by combination.
    """
    triangles, local = np.divmod(sides.astype(np.int64), 3)
    stencil = _stencil(space.degree, order)[local]
    stencil = np.where(np.reshape(reverse, (-1, 1, 1)), stencil[:, ::-1], stencil)
    n = space.components
    columns = (triangles * space.layout.size)[:, None, None, None] + n * stencil[..., None]
    columns = (columns + np.arange(n)).reshape(*stencil.shape[:2], 1, stencil.shape[2] * n)
    values = bernstein.basis(order, point).T[:, None, :, None] * weights[:, :, None, :]
    values = values.reshape(len(sides), 1, weights.shape[1], columns.shape[-1])
    return rows_from(values, columns, space.n_broken)


def normal_derivative(
    space: SpaceData,
    sides: np.ndarray,
    normals: np.ndarray,
    order: int,
    weights: np.ndarray,
    reverse: np.ndarray | bool = False,
) -> Sparse:
    """The paper's γ: the Bernstein coefficients along each side of a derivative across it."""
    direction = directional_coordinates(space, sides, normals)
    factor = np.prod(space.degree - np.arange(order), dtype=float)
    return blossom(space, sides, direction, order, factor * weights, reverse)


def smoothness_rows(space: SpaceData, form: str) -> Rows:
    """The C^r conditions that the dof map does not already enforce, order by order."""
    mesh = space.mesh
    topology = space.mesh.topology
    edges = np.arange(topology.n_interior_edges)
    first, second = topology.sides[edges].T
    parts = []
    for order in space.row_orders():
        tangents, normals = space.frames(first)
        weights = space.smooth_components(order, tangents, normals)
        if form == "derivative":
            here, there = (
                normal_derivative(space, s, normals, order, weights) for s in (first, second)
            )
        else:
            points = space.straightened().points
            reach = points[mesh.cells.ravel()[second]] - points[mesh.edges[edges, 0]]
            far = directional_coordinates(space, first, reach) + np.array([[0], [1], [0]])
            own = np.broadcast_to([[1.0], [0.0], [0.0]], far.shape)
            here = blossom(space, first, far, order, weights)
            there = blossom(space, second, own, order, weights)
        per_edge = (space.degree - order + 1) * weights.shape[1]
        parts.append(Rows(here - there, edges=np.repeat(edges, per_edge)))
    return Rows.join(parts, space.n_broken)


def trace_rows(space: SpaceData, sides: np.ndarray, reverse: np.ndarray | bool = False) -> Sparse:
    """The space's own trace on each side: by side, then along the edge, then by component."""
    if not space.layout.rim:
        weights = space.smooth_components(0, *space.frames(sides))
        return blossom(space, sides, np.ones((3, len(sides))), 0, weights, reverse)
    triangles, local = np.divmod(sides.astype(np.int64), 3)
    traces = space.layout.traces.reshape(3, -1, max(space.layout.vertex, 1))[local]
    traces = np.where(np.reshape(reverse, (-1, 1, 1)), traces[:, ::-1], traces)
    columns = (triangles * space.layout.size)[:, None, None] + traces
    return rows_from(np.ones(1), columns[..., None], space.n_broken)


def inner_rows(space: SpaceData, form: str = "coefficient") -> Rows:
    """All rows beyond continuity that do not depend on boundary conditions."""
    return space.cached(
        ("rows", form),
        lambda: Rows.join([smoothness_rows(space, form), *space.own_rows], space.n_broken),
    )


def continuity_rows(space: SpaceData) -> Rows:
    per_edge = space.layout.traces.shape[1]
    edges = np.repeat(np.arange(space.mesh.topology.n_interior_edges), per_edge)
    return Rows(space.dofmap(HOST).jumps(), edges=edges)
