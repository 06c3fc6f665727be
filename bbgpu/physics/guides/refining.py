"""A cross-section's data, carried to the meshes that `adapt` makes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bbgpu.calculus.coefficients import is_array
from bbgpu.core.batch import Batch
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.spaces import Periodic
from bbgpu.spaces.conditions import as_conditions
from bbgpu_backends import to_numpy

from ..walls import Walls


def named_walls(mesh: Mesh, walls: Walls) -> tuple[Mesh, Walls]:
    """Give the walls names on one mesh, since the numbers of edges do not survive refinement."""
    parts = {"(pec)": walls.electric(mesh)}
    periodic = []
    for i, x in enumerate(as_conditions(walls.periodic)):
        assert isinstance(x, Periodic)
        parts |= {
            f"({role} {i})": mesh.select_edges(getattr(x, role)) for role in ("source", "target")
        }
        periodic.append(replace(x, source=f"(source {i})", target=f"(target {i})"))
    first = mesh.first if isinstance(mesh, MeshBatch) else mesh
    named = first.named(boundaries={name: first.edges[edges] for name, edges in parts.items()})
    return named, replace(walls, pec="(pec)", periodic=periodic)


def carried_mesh(original: Mesh, coarse: Mesh, fine: Mesh) -> Mesh:
    """Refine every sample of `original` as `fine` refines its first mesh, `coarse`."""
    if not isinstance(original, MeshBatch):
        return fine
    parents, corners = fine.places_in(coarse)
    owners = np.empty(fine.n_vertices, int)
    owners[fine.cells.ravel()] = np.arange(fine.cells.size)
    vertices = coarse.cells[parents[owners // 3]]
    weights = corners.reshape(-1, 3)[owners]
    moves = to_numpy(original.own_points().array) - coarse.points
    return fine.moved(Batch(fine.points + np.einsum("svcd,vc->svd", moves[:, vertices], weights)))


def carried_values(value: object, coarse: Mesh, fine: Mesh) -> object:
    """Hand a coefficient's values for each triangle down to the children."""
    n = coarse.n_triangles
    parents = fine.places_in(coarse)[0]
    if isinstance(value, Mapping):
        return {name: carried_values(x, coarse, fine) for name, x in value.items()}
    if isinstance(value, Batch):
        return Batch(to_numpy(value.array)[:, parents]) if value.shape[1:2] == (n,) else value
    if (is_array(value) or isinstance(value, list)) and np.shape(value)[-1:] == (n,):
        return to_numpy(value)[..., parents]
    if isinstance(value, tuple):
        return tuple(carried_values(x, coarse, fine) for x in value)
    return value
