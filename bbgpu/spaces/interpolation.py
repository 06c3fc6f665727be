"""Coefficients from values: on edges, in triangles and at points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh.geometry import Points, dot, transposed
from bbgpu.mesh.topology import EDGE_SENSE
from bbgpu_backends import HOST, Array, Sparse, to_numpy

from . import piola
from .coefficients import Tensor, conformed
from .field import Field, require_one_side
from .functionals import frames, rows_from
from .integration import Patch, patches
from .operand import Operand, spread, stacked
from .space import Space


class EdgeData(NamedTuple):
    sides: Array
    coefficients: Array  # (sides, along the edge, components), on the host
    error: float  # an estimate of how far the coefficients are from the data's own
    magnitude: float


def fit_on_edges(
    space: Space,
    data: Any,
    edges: Array,
    degree: int,
    trace: Callable[[Tensor, Points, int], list[Array]],
    scalar: bool,
) -> EdgeData:
    """Polynomials along the edges for trace(data): through both ends, or else the L2 projection."""
    xp = space.backend.xp
    gauss, weights = bernstein.edge_rule(2 * degree + 6)
    root = np.sqrt(weights)
    projection = root[:, None] * np.linalg.pinv(bernstein.edge_basis(degree, gauss) * root)
    lobatto = bernstein.nodes(degree)[2, bernstein.layer(degree)[0]]
    through_ends = not space.operand.has_vector_trace
    t = np.concatenate([gauss, lobatto]) if through_ends else gauss
    sides, samples, magnitude = [], [], 0.0
    for patch in patches(space.mesh, space.backend, data, edges=edges, scalar=scalar):
        assert patch.edge is not None

        def values(at: Points, patch: Patch = patch, edge: int = patch.edge) -> Array:
            entries = trace(patch.coefficient.at(at), at, edge)
            return _side_by_side([spread(entry, at).mT for entry in entries], at)

        samples.append(
            to_numpy(patch.evaluate(values, bernstein.edge_points(patch.edge, t), 16 * len(t)))
        )
        triangles = (
            np.arange(space.mesh.n_triangles) if patch.triangles is None else patch.triangles
        )
        sides.append(3 * triangles + patch.edge)
        if through_ends and patch.coefficient.varies:
            # Data such as sin(πx) may be only roundoff on the edges. Its size is just inside.
            try:
                with np.errstate(all="ignore"):
                    inside = patch.evaluate(values, bernstein.nodes(0), 16)
                magnitude = max(magnitude, float(xp.max(xp.abs(inside))))
            except ValueError:
                pass  # boundary data need not be defined inside
    if not sides:
        return EdgeData(np.zeros(0, int), np.zeros((0, degree + 1, 1)), 0.0, 0.0)
    order = np.argsort(space.mesh._topology.cell_edges.ravel()[np.concatenate(sides)])
    sampled = np.concatenate(samples)[order]
    fitted = projected = projection.T @ sampled[:, : len(gauss)]
    if through_ends:
        fitted = np.linalg.solve(bernstein.edge_basis(degree, lobatto).T, sampled[:, len(gauss) :])
    error, magnitude = abs(fitted - projected).max(), max(magnitude, abs(sampled).max())
    return EdgeData(np.concatenate(sides)[order], fitted, error, magnitude)


def _side_by_side(arrays: list[Array], at: Points) -> Array:
    dtype = at.backend.xp.result_type(*arrays)
    return at.backend.xp.stack([at.backend.cast(array, dtype) for array in arrays], axis=-1)


def trace_data(space: Space, data: Any, edges: Array) -> EdgeData:
    """The values of `functionals.trace_rows` for a coefficient."""
    mesh, outward = space.mesh, space._mapping == piola.CONTRAVARIANT

    def trace(value: Tensor, at: Points, edge: int) -> list[Array]:
        if not space.operand.has_vector_trace:
            return conformed(value, space.shape, "the boundary value").entries
        along = at.along(edge)
        if value.shape == () and not (isinstance(value.entries[0], int) and value.entries[0] == 0):
            require_one_side(mesh, edges, None)
            mesh._require_orientation("a tangential component")
            component = value.entries[0]
        else:
            vector = conformed(value, space.shape, "the boundary value").entries
            component = dot(vector, piola.edge_direction(mesh, at, edge, outward))
        sense = piola.orientation(mesh, at) * float(EDGE_SENSE[edge] * (-1 if outward else 1))
        return [component * sense * at.backend.xp.sqrt(dot(along, along))]

    fitted = fit_on_edges(space, data, edges, space.degree, trace, space.shape == ())
    if space.layout.rim or not len(edges):
        return fitted
    weights = space._smooth_components(0, *frames(mesh, fitted.sides))
    return fitted._replace(coefficients=fitted.coefficients @ weights.mT)


def interpolate(space: Space, f: Any) -> Field:
    if not space._is_numbered:
        raise ValueError(f"local interpolation cannot meet the constraints of {space}; use project")
    backend, xp, mesh, layout = space.backend, space.backend.xp, space.mesh, space.layout
    rim = backend.zeros((mesh.n_triangles, 0))
    if layout.rim:
        fitted = trace_data(space, f, np.arange(mesh.n_edges))
        numbering = space._numbering(HOST)
        triangles, local = np.divmod(fitted.sides, 3)
        shared = np.zeros(numbering.first_interior, fitted.coefficients.dtype)
        shared[numbering.unknowns[triangles[:, None], layout.traces[local]]] = (
            fitted.coefficients.reshape(len(local), -1)
        )
        rim = backend.asarray(shared[numbering.unknowns[:, : layout.rim]])
    if not layout.interior:
        return Field(space, rim)
    points, weights = bernstein.triangle_rule(2 * space._functions.degree + 4)
    root = np.sqrt(weights)[:, None]
    basis = (space._functions.values(points) * root).swapaxes(0, 1).reshape(-1, layout.size)
    fit = np.linalg.pinv(basis[:, layout.rim :])
    interior = -rim @ backend.asarray((fit @ basis[:, : layout.rim]).T)
    fit, root = backend.asarray(fit.T), backend.asarray(root)
    for patch in patches(mesh, backend, f, scalar=space.shape == ()):

        def local_fit(at: Points, patch: Patch = patch) -> Array:
            values = conformed(patch.coefficient.at(at), space.shape, "the function").entries
            pulled = [(spread(x, at) * root).mT for x in _pull_back(space.operand, values, at)]
            return xp.reshape(_side_by_side(pulled, at), (at.shape[1], -1)) @ fit

        interior = interior + patch.everywhere(patch.evaluate(local_fit, points, 32 * len(weights)))
    return Field(space, xp.concat([backend.cast(rim, interior.dtype), interior], axis=1))


def _pull_back(operand: Operand, values: list[Array], at: Points) -> list[Array]:
    """The reference components of physical values, of which a normal part is dropped."""
    columns = transposed(operand.push_forward(at))
    moments = [dot(column, values) for column in columns]
    if not operand.has_vector_trace:
        return [x / dot(column, column) for x, column in zip(moments, columns, strict=True)]
    a, b, c = dot(columns[0], columns[0]), dot(*columns), dot(columns[1], columns[1])
    determinant = a * c - b * b
    return [
        (c * moments[0] - b * moments[1]) / determinant,
        (a * moments[1] - b * moments[0]) / determinant,
    ]


def point_rows(operand: Operand, x: tuple[Any, ...]) -> Sparse:
    space = operand.space
    points = np.stack([c.ravel() for c in np.broadcast_arrays(*map(to_numpy, x))], axis=1)
    triangles, barycentric = space.mesh.locate(points)
    if (triangles < 0).any():
        raise ValueError(f"the point {points[triangles.argmin()].tolist()} is outside the mesh")
    at = Points(space.mesh._geometry, HOST, triangles, barycentric[:, None])
    reference = operand.functions.values(barycentric).swapaxes(0, 1)
    columns = triangles[:, None, None] * space.layout.size + np.arange(space.layout.size)
    return rows_from(stacked(operand.push_forward(at), at)[0] @ reference, columns, space.n_broken)
