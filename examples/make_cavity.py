"""Write cavity.msh: a 1.0 × 0.7 box of air around a dielectric rod. Needs `pip install gmsh`."""

from pathlib import Path

import gmsh

gmsh.initialize()
shapes = gmsh.model.occ
box, rod = shapes.addRectangle(-0.4, -0.3, 0, 1.0, 0.7), shapes.addDisk(0.15, 0.05, 0, 0.16, 0.16)
pieces, (_, core) = shapes.fragment([(2, box)], [(2, rod)])
shapes.synchronize()
gmsh.model.addPhysicalGroup(
    2, [tag for piece in pieces if piece not in core for tag in piece[1:]], name="air"
)
gmsh.model.addPhysicalGroup(2, [tag for _, tag in core], name="core")
gmsh.model.addPhysicalGroup(1, [abs(tag) for _, tag in gmsh.model.getBoundary(pieces)], name="wall")
gmsh.option.setNumber("Mesh.MeshSizeMax", 0.06)
gmsh.model.mesh.generate(2)
gmsh.model.mesh.setOrder(2)
gmsh.write(str(Path(__file__).with_name("cavity.msh")))
gmsh.finalize()
