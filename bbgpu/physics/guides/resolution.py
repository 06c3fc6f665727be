"""False modes, which a mesh makes up where its triangles are many wavelengths long.

In such a triangle the divergence of the highest polynomials is not held, so they oscillate along a
film at too little cost. A mode is false if the mesh allows that at its index, and if it lies mostly
in those polynomials.
"""

from dataclasses import replace

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh
from bbgpu.mesh.mesh import MeshBatch
from bbgpu.spaces import HCurl
from bbgpu.spaces.operand import Operand

# The phase along a triangle's longest edge, over the degree plus one. False modes were measured to
# start from 4.1 in degrees 1 to 3.
RESOLVED_PHASE = 2.5
# Shares of |E_t|² in the highest polynomials. A false mode has 0.8, or a third in degree 0. A true
# mode with 0.4 was seen to be 3% off.
FALSE_SHARES = 0.3, 0.62  # in degree 0, and in higher ones
DOUBTFUL_SHARE = 0.25
TOO_COARSE = "the mesh is too coarse for some modes, and any false modes were passed over"


def longest_edges(mesh: Mesh, regions: list[np.ndarray]) -> np.ndarray:
    """The longest edge of each region, as (regions, samples or 1)."""
    pieces = mesh.own_points().pieces() if isinstance(mesh, MeshBatch) else [mesh.points[None]]
    edges = [np.unique(mesh.topology.cell_edges[region]) for region in regions]
    columns = []
    for points in pieces:
        sides = points[:, mesh.edges[:, 1]] - points[:, mesh.edges[:, 0]]
        lengths = np.nan_to_num(np.hypot(sides[..., 0], sides[..., 1]), nan=1)
        columns.append([lengths[:, own].max(axis=1) for own in edges])
    return np.hstack(columns)


def highest_false_squares(
    permittivities: np.ndarray, lengths: np.ndarray, degree: int
) -> np.ndarray:
    """For each sample, the n² above which no mode can be false.

    The arguments have a row for each material: its largest value, and k times its longest edge.
    """
    return np.asarray((permittivities - (RESOLVED_PHASE * (degree + 1) / lengths) ** 2).max(axis=0))


def highest_part(V: HCurl) -> Operand:
    """The functions of a space, less their projections on polynomials of a lower degree."""
    degree = V.functions.degree
    lower = max(V.degree - 1, 0)
    moments = np.linalg.solve(bernstein.mass(lower, lower), bernstein.mass(lower, degree))
    table = V.functions.table - bernstein.raise_degree(lower, degree) @ moments @ V.functions.table
    return replace(Operand.of(V), functions=replace(V.functions, table=table))
