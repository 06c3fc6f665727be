"""Write the discs with Gmsh. The samples of our own formats are never written again."""

from pathlib import Path

import gmsh

SAMPLES = {
    "disc_order4_41_binary.msh": {"ElementOrder": 4, "Binary": 1},
    "disc_order4_22_binary.msh": {"ElementOrder": 4, "Binary": 1, "MshFileVersion": 2.2},
    "disc_order4_quads.msh": {"ElementOrder": 4, "RecombineAll": 1, "SaveParametric": 1},
    "disc_serendipity_22.msh": {
        "ElementOrder": 2,
        "RecombineAll": 1,
        "SecondOrderIncomplete": 1,
        "MshFileVersion": 2.2,
    },
    "disc_partitioned.msh": {"ElementOrder": 2, "NbPartitions": 2},
    "disc.vtk": {"ElementOrder": 2},
    "disc.mesh": {"ElementOrder": 2},
}
for name, options in SAMPLES.items():
    gmsh.initialize()
    gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [1], name="disc")
    gmsh.model.addPhysicalGroup(1, [1], name="rim")
    if name.endswith(".msh"):
        gmsh.model.addPhysicalGroup(2, [1], name="same disc")
    for option, value in {"MeshSizeMin": 0.8, "MeshSizeMax": 0.8, **options}.items():
        gmsh.option.setNumber(f"Mesh.{option}", value)
    gmsh.model.mesh.generate(2)
    if "NbPartitions" in options:
        gmsh.model.mesh.partition(2)
    gmsh.write(str(Path(__file__).with_name(name)))
    gmsh.finalize()
