"""Rows of C beyond plain continuity: derivatives across edges, in either of the paper's forms."""

from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from bbgpu import bernstein
from bbgpu.bernstein import EDGES
from bbgpu.mesh import Mesh
from bbgpu_backends import Array, Sparse

if TYPE_CHECKING:
    from .space import Space


@dataclass
class Rows:
    """matrix @ c = values, on the host. `slack` is how far approximating the data may move it."""

    matrix: Sparse
    values: Array = None
    slack: float = 0.0
    magnitude: float = 0.0  # of the data, against which roundoff is judged
    edges: Array = field(default=None)  # the edge of each row, or -1

    def __post_init__(self) -> None:
        self.matrix = scipy.sparse.csr_array(self.matrix)
        if self.values is None:
            self.values = np.zeros(self.matrix.shape[0])
        if self.edges is None:
            self.edges = np.full(self.matrix.shape[0], -1)

    def __len__(self) -> int:
        return self.matrix.shape[0]

    @staticmethod
    def join(parts: "list[Rows]", n_columns: int) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        parts = [Rows((0, n_columns)), *parts]
        return Rows(
            scipy.sparse.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.values for part in parts]),
            max(part.slack for part in parts),
            max(part.magnitude for part in parts),
            np.concatenate([part.edges for part in parts]),
        )


def row_norms(matrix: Sparse) -> Array:
    norms = np.sqrt((abs(matrix) ** 2).sum(axis=1))
    return np.where(norms > 0, norms, 1.0)


def rows_from(values: Array, columns: Array, n_columns: int) -> Sparse:
    """A matrix from equally long rows (..., entries)."""
    values, columns = np.broadcast_arrays(values, columns)
    indptr = np.arange(0, values.size + 1, values.shape[-1])
    shape = (len(indptr) - 1, n_columns)
    matrix = scipy.sparse.csr_array((values.flatten(), columns.flatten(), indptr), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def frames(mesh: Mesh, sides: Array) -> tuple[Array, Array]:
    """The unit tangent along each side's edge, and that turned counterclockwise."""
    ends = mesh.points[mesh.edges[mesh._topology.cell_edges.ravel()[sides]]]
    tangents = ends[:, 1] - ends[:, 0]
    tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
    return tangents, tangents[:, ::-1] * [-1, 1]


def directional_coordinates(mesh: Mesh, sides: Array, vectors: Array) -> Array:
    """(3, n): a vector's weights on the vertex opposite a side, and on the side's two ends."""
    triangles, local = np.divmod(sides, 3)
    far, start, end = mesh.points[mesh.cells[triangles, np.vstack([local, EDGES[local].T])]]

    def area(a: Array, b: Array) -> Array:
        return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]

    whole = area(far - start, end - start)
    across, along = area(vectors, end - start) / whole, area(far - start, vectors) / whole
    return np.stack([across, -across - along, along])


@cache
def _stencil(degree: int, order: int) -> Array:
    """[edge, j, β]: the coefficient that B_β of degree `order` weighs in row j."""
    steps = np.arange(degree - order + 1)
    columns = [
        bernstein.layer(degree, across)[:, steps + along]
        for across, _, along in bernstein.indices(order)
    ]
    return np.stack(columns, axis=-1)


def blossom(
    space: "Space", sides: Array, point: Array, order: int, weights: Array, reverse: Any = False
) -> Sparse:
    """`order` de Casteljau steps at `point` (3, n), restricted to each side.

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
    space: "Space", sides: Array, normals: Array, order: int, weights: Array, reverse: Any = False
) -> Sparse:
    """The paper's γ: the Bernstein coefficients along each side of a derivative across it."""
    direction = directional_coordinates(space.mesh, sides, normals)
    factor = np.prod(space.degree - np.arange(order), dtype=float)
    return blossom(space, sides, direction, order, factor * weights, reverse)


def smoothness_rows(space: "Space", form: str) -> Rows:
    """The conditions that the numbering does not already enforce, order by order."""
    mesh, topology = space.mesh, space.mesh._topology
    edges = np.arange(topology.n_interior_edges)
    first, second = topology.sides[edges].T
    parts = []
    for order in space._row_orders():
        tangents, normals = frames(mesh, first)
        weights = space._smooth_components(order, tangents, normals)
        if form == "derivative":
            here, there = (
                normal_derivative(space, s, normals, order, weights) for s in (first, second)
            )
        else:
            reach = mesh.points[mesh.cells.ravel()[second]] - mesh.points[mesh.edges[edges, 0]]
            far = directional_coordinates(mesh, first, reach) + np.array([[0], [1], [0]])
            own = np.broadcast_to([[1.0], [0.0], [0.0]], far.shape)
            here = blossom(space, first, far, order, weights)
            there = blossom(space, second, own, order, weights)
        per_edge = (space.degree - order + 1) * weights.shape[1]
        parts.append(Rows(here - there, edges=np.repeat(edges, per_edge)))
    return Rows.join(parts, space.n_broken)


def trace_rows(space: "Space", sides: Array, reverse: Any = False) -> Sparse:
    """The space's own trace on each side: by side, then along the edge, then by component."""
    if not space.layout.rim:
        weights = space._smooth_components(0, *frames(space.mesh, sides))
        return blossom(space, sides, np.ones((3, len(sides))), 0, weights, reverse)
    triangles, local = np.divmod(sides.astype(np.int64), 3)
    traces = space.layout.traces.reshape(3, -1, max(space.layout.vertex, 1))[local]
    traces = np.where(np.reshape(reverse, (-1, 1, 1)), traces[:, ::-1], traces)
    columns = (triangles * space.layout.size)[:, None, None] + traces
    return rows_from(np.ones(1), columns[..., None], space.n_broken)
