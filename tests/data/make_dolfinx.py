"""Write a quarter of a ring with DOLFINx: quadratic cells, their tags, facet tags, a function."""

from pathlib import Path

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from mpi4py import MPI

flat = mesh.create_unit_square(MPI.COMM_WORLD, 2, 3)
quadratic = fem.functionspace(
    flat, basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.equispaced)
)
s, t, _ = quadratic.tabulate_dof_coordinates().T
points = np.column_stack([(1 + s) * np.cos(np.pi / 2 * t), (1 + s) * np.sin(np.pi / 2 * t)])
element = basix.ufl.element("P", "triangle", 2, basix.LagrangeVariant.equispaced, shape=(2,))
ring = mesh.create_mesh(
    MPI.COMM_WORLD, quadratic.dofmap.list.astype(np.int64), x=points, e=ufl.Mesh(element)
)
ring.topology.create_connectivity(1, 2)
inner = mesh.locate_entities(ring, 2, lambda x: np.hypot(x[0], x[1]) < 1.51)
rim = mesh.locate_entities_boundary(ring, 1, lambda x: np.hypot(x[0], x[1]) > 1.99)
with io.XDMFFile(MPI.COMM_WORLD, Path(__file__).with_name("dolfinx.xdmf"), "w") as file:
    file.write_mesh(ring)
    for name, dimension, entities, tag in ("cells", 2, inner, 7), ("facets", 1, rim, 3):
        tags = mesh.meshtags(ring, dimension, entities, np.full(len(entities), tag, np.int32))
        tags.name = name
        file.write_meshtags(tags, ring.geometry)
    for time in 0.0, 1.0:
        file.write_function(fem.Function(fem.functionspace(ring, ("DG", 0)), name="u"), time)
