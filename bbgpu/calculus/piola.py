"""From reference components to physical ones.

A mapping is a tuple: its name, then a count or the mapping that it differentiates. Covariant,
contravariant and density are the Piola maps. An H(div) field is stored as the H(curl) field whose
rotation it is, so the two spaces share their coefficients and their C.
"""

from typing import Any, TypeAlias

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Matrix, Points, Vector, cross, dot, times, transposed
from bbgpu.mesh.topology import EDGE_SENSE
from bbgpu_backends import Array

Mapping: TypeAlias = tuple[Any, ...]
SCALAR: Mapping = ("value", 1)
COVARIANT: Mapping = ("covariant",)
CONTRAVARIANT: Mapping = ("contravariant",)
DENSITY: Mapping = ("density",)


def orientation(mesh: Mesh, at: Points) -> Array:
    """±1 as (1, triangles): whether the ascending vertices run counterclockwise."""
    backend = at.backend
    signs = mesh.cached(("signs", backend), lambda: backend.asarray(mesh.orientation * 1.0))
    return at.select(signs)[None, :]


def unit_normal(mesh: Mesh, at: Points) -> Vector:
    scale = orientation(mesh, at) / at.measure
    return [component * scale for component in at.area_vector]


def edge_direction(mesh: Mesh, at: Points, edge: int, outward: bool) -> Vector:
    """The counterclockwise unit tangent of a local edge, or its outward unit normal."""
    along = at.along(edge)
    scale = orientation(mesh, at) * float(EDGE_SENSE[edge]) / at.backend.xp.sqrt(dot(along, along))
    tangent = [component * scale for component in along]
    if not outward:
        return tangent
    return [tangent[1], -tangent[0]] if len(tangent) == 2 else cross(tangent, unit_normal(mesh, at))


def push_forward(mapping: Mapping, mesh: Mesh, at: Points) -> Matrix:
    """The matrix (physical components, reference components) of a mapping, at some points."""
    return at.once(mapping, lambda: _matrix(mapping, mesh, at))


def _matrix(mapping: Mapping, mesh: Mesh, at: Points) -> Matrix:
    """Compute the matrix of a mapping from the Jacobian."""
    match mapping:
        case ("value", n):
            return np.eye(n, dtype=int).tolist()
        case ("covariant",):
            return at.covariant
        case ("contravariant",):
            scale = orientation(mesh, at) / at.measure
            return [[row[1] * scale, -row[0] * scale] for row in at.jacobian]
        case ("density",):
            return [[orientation(mesh, at) / at.measure]]
        case ("scaled density", n):
            # Scaled so that a coefficient is about a value, as it is exactly on a flat triangle.
            centre = at.geometry.at(bernstein.nodes(0), at.triangles, at.backend)
            ratio = centre.measure / at.measure
            return [[ratio if i == j else 0 for j in range(n)] for i in range(n)]
        case ("edge trace", edge, outward, as_vector):
            along = at.along(edge)
            sense = float(EDGE_SENSE[edge]) * (-1 if outward else 1)
            scale = orientation(mesh, at) * sense / at.backend.xp.sqrt(dot(along, along))
            if not as_vector:
                return [[scale]]
            return [[entry * scale] for entry in edge_direction(mesh, at, edge, outward)]
        case ("grad", inner):
            return [
                [times(a, b) for a in row for b in slopes]
                for row in push_forward(inner, mesh, at)
                for slopes in at.covariant
            ]
        case ("combination", weights, inner):
            columns = transposed(push_forward(inner, mesh, at))
            return [[dot(list(row), column) for column in columns] for row in weights]
    raise AssertionError(mapping)
