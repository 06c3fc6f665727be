"""Coefficients from values: on edges, in triangles and at points."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus import piola
from bbgpu.calculus.coefficients import Coefficient, Evaluable, Shapes, conformed, is_array
from bbgpu.calculus.integration import Domain, Patch, require_one_value, sample_edges
from bbgpu.constraints.rows import rows_from
from bbgpu.core.types import Numbers
from bbgpu.mesh.geometry import Points, Vector, dot, is_zero, transposed
from bbgpu.mesh.topology import EDGE_SENSE
from bbgpu_backends import HOST, Array, Sparse, to_numpy

from .data import SpaceData
from .operand import Operand

Trace = Callable[[Patch, Points], Vector]


class EdgeData(NamedTuple):
    """Boundary data as Bernstein coefficients along some edges."""

    sides: np.ndarray
    coefficients: Array  # (sides, along the edge, components), on the host
    error: float  # an estimate of how far the coefficients are from the data's own
    magnitude: float


def fit_on_edges(space: SpaceData, patches: list[Patch], degree: int, trace: Trace) -> EdgeData:
    """Fit polynomials to a trace along edges: at the Lobatto points,
    or for a vector trace in L2.
    """
    gauss, weights = bernstein.edge_rule(2 * degree + 6)
    root = np.sqrt(weights)
    projection = root[:, None] * np.linalg.pinv(bernstein.edge_basis(degree, gauss) * root)
    lobatto = bernstein.nodes(degree)[2, bernstein.layer(degree)[0]]
    through_ends = not space.has_vector_trace
    t = np.concatenate([gauss, lobatto]) if through_ends else gauss
    sides, sampled, magnitude = sample_edges(patches, t, trace, through_ends)
    fitted = projection.T @ sampled[:, : len(gauss)]
    projected = fitted
    if through_ends:
        fitted = np.linalg.solve(bernstein.edge_basis(degree, lobatto).T, sampled[:, len(gauss) :])
    return EdgeData(sides, fitted, abs(fitted - projected).max(), magnitude)


def fit_data(
    space: SpaceData, data: Coefficient, shapes: Shapes, domain: Domain, degree: int, trace: Trace
) -> EdgeData:
    """Fit a condition's data on edges. On an interior line it must have one value."""
    fitted, *sides = (
        fit_on_edges(space, part.patches(space.backend, data, shapes), degree, trace)
        for part in (domain, *domain.both_sides())
    )
    if sides:
        require_one_value(sides[0].coefficients, sides[1].coefficients, fitted.magnitude)
    return fitted


def trace_shapes(space: SpaceData) -> Shapes:
    return (space.shape, ()) if space.has_vector_trace else (space.shape,)


def own_trace(space: SpaceData, domain: Domain, what: str, patch: Patch, at: Points) -> Vector:
    """What `functionals.trace_rows` give for the patch's coefficient."""
    mesh = space.mesh
    edge = patch.edge
    value = patch.coefficient.values(at)
    assert edge is not None
    if not space.has_vector_trace:
        return conformed(value, space.shape, what).entries
    along = at.along(edge)
    outward = space.mapping == piola.CONTRAVARIANT
    if value.shape == () and not is_zero(value.entries[0]):
        domain.require_one_side()
        mesh.require_orientation("a tangential component")
        component = value.entries[0]
    else:
        vector = conformed(value, space.shape, what).entries
        component = dot(vector, piola.edge_direction(mesh, at, edge, outward))
    sense = piola.orientation(mesh, at) * float(EDGE_SENSE[edge] * (-1 if outward else 1))
    return [component * sense * at.backend.xp.sqrt(dot(along, along))]


def _may_jump(f: object) -> bool:
    if isinstance(f, tuple | list):
        return isinstance(f, list) or any(map(_may_jump, f))
    return isinstance(f, Mapping | Evaluable) or is_array(f)


def _rim(space: SpaceData, f: Coefficient) -> Array:
    """The coefficients on vertices and edges. Where f jumps, the triangles' values are averaged."""
    mesh = space.mesh
    layout = space.layout
    dofmap = space.dofmap(HOST)
    samples = mesh.geometry.samples
    places = []
    values = []
    for side in range(1 + _may_jump(f)):
        domain = Domain(mesh, np.ones(mesh.n_triangles, bool), np.arange(mesh.n_edges), side)
        patches = domain.patches(space.backend, f, (space.shape,))
        trace = partial(_whole_value, space, domain)
        fitted = fit_on_edges(space, patches, space.degree, trace)
        triangles, local = np.divmod(fitted.sides, 3)
        # A boundary edge has only one side.
        new = slice(mesh.topology.n_interior_edges if side else None)
        places.append(dofmap.unknowns[triangles[:, None], layout.traces[local]][new].ravel())
        by_sample = fitted.coefficients.reshape(len(triangles), samples, -1)[new]
        values.append(by_sample.mT.reshape(-1, samples))
    sums = HOST.selection(np.concatenate(places), dofmap.first_interior).T
    shared = sums @ np.concatenate(values) / sums.sum(axis=1)[:, None]
    return space.backend.asarray(
        shared[dofmap.unknowns[:, : layout.rim]].mT.reshape(-1, layout.rim)
    )


def _whole_value(space: SpaceData, domain: Domain, patch: Patch, at: Points) -> Vector:
    if space.has_vector_trace:  # unlike a boundary value, it cannot be just a component
        conformed(patch.coefficient.values(patch.sample()), space.shape, "the function")
    return own_trace(space, domain, "the function", patch, at)


def interpolate(space: SpaceData, f: Coefficient) -> Array:
    """Compute the coefficients of `Space.interpolate`: on edges first,
    then by local least squares.
    """
    if not space.is_numbered:
        raise ValueError(f"local interpolation cannot meet the constraints of {space}; use project")
    backend = space.backend
    xp = space.backend.xp
    mesh = space.mesh
    layout = space.layout
    rim = (
        _rim(space, f)
        if layout.rim
        else backend.zeros((mesh.n_triangles * mesh.geometry.samples, 0))
    )
    if not layout.interior:
        return rim
    points, weights = bernstein.triangle_rule(2 * space.functions.degree + 4)
    root = np.sqrt(weights)[:, None]
    basis = (space.functions.values(points) * root).swapaxes(0, 1).reshape(-1, layout.size)
    inverse = np.linalg.pinv(basis[:, layout.rim :])
    interior = -rim @ backend.asarray((inverse @ basis[:, : layout.rim]).T)
    fit = backend.asarray(inverse.T * np.repeat(root, len(basis) // len(root), axis=0))

    def local_fit(patch: Patch, at: Points) -> Array:
        values = conformed(patch.coefficient.values(at), space.shape, "the function").entries
        pulled = [at.spread(x).mT[:, :, None] for x in _pull_back(Operand.of(space), values, at)]
        return xp.reshape(backend.joined(pulled, axis=2), (at.shape[1], -1)) @ fit

    for patch in Domain.of(mesh).patches(backend, f, (space.shape,)):
        fitted = patch.evaluate(partial(local_fit, patch), points, 32 * len(weights))
        interior = interior + patch.everywhere(fitted)
    return backend.joined([rim, interior], axis=1)


def _pull_back(operand: Operand, values: Vector, at: Points) -> Vector:
    """The reference components of physical values, of which a normal part is dropped."""
    columns = transposed(operand.push_forward(at))
    moments = [dot(column, values) for column in columns]
    if not operand.has_vector_trace:
        return [x / dot(column, column) for x, column in zip(moments, columns, strict=True)]
    a = dot(columns[0], columns[0])
    b = dot(*columns)
    c = dot(columns[1], columns[1])
    determinant = a * c - b * b
    return [
        (c * moments[0] - b * moments[1]) / determinant,
        (a * moments[1] - b * moments[0]) / determinant,
    ]


def point_rows(operand: Operand, x: tuple[Numbers, ...]) -> Sparse:
    space = operand.space
    points = np.stack([c.ravel() for c in np.broadcast_arrays(*map(to_numpy, x))], axis=1)
    triangles, barycentric = space.mesh.locate(points)
    if (triangles < 0).any():
        raise ValueError(f"the point {points[triangles.argmin()].tolist()} is outside the mesh")
    columns = triangles[:, None, None] * space.layout.size + np.arange(space.layout.size)
    return rows_from(operand.values_at(triangles, barycentric), columns, space.n_broken)
