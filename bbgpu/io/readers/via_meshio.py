"""A `meshio.Mesh`, and through it the formats that have no reader here."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume

QUADRILATERAL_DEGREES = {4: 1, 8: 2, 9: 2, 16: 3, 25: 4, 36: 5}


def parse_path(path: Path) -> RawMesh:
    try:
        import meshio
    except ImportError:
        raise MeshError(
            f"the extension {path.suffix!r} has no reader here; meshio may have one, once installed"
        ) from None
    said = io.StringIO()
    try:
        with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
            mesh = meshio.read(path)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
        reason = " ".join(said.getvalue().split()) or f"{type(error).__name__}: {error}"
        raise MeshError(f"meshio cannot read it ({reason})") from None
    return convert(mesh)


def convert(mesh: Any) -> RawMesh:
    raw, numbers = RawMesh(np.asarray(mesh.points)), []
    for block in mesh.cells:
        if len(block.data) and re.search(
            "tetra|hexa|wedge|pyramid|polyhedron", block.type, re.IGNORECASE
        ):
            raise refuse_volume(f"cells of type {block.type}")
        nodes = np.asarray(block.data, np.int64)
        size, cells = nodes.shape[-1], raw.take_numbers(len(nodes))
        numbers.append(cells)
        if not len(nodes) or block.type == "vertex":
            raw.skipped("point cells")
        elif block.type.startswith("line") or block.type == "VTK_LAGRANGE_CURVE":
            raw.add_lines(nodes[:, :2], cells)
        elif block.type.startswith("polygon"):
            raw.add_faces(nodes, cells)
        elif "triangle" in block.type.lower() and (root := (8 * size + 1) ** 0.5).is_integer():
            raw.add_faces(nodes, cells, 3, int(root - 3) // 2)
        elif block.type.startswith("quad") and size in QUADRILATERAL_DEGREES:
            raw.add_faces(nodes, cells, 4, QUADRILATERAL_DEGREES[size])
        else:
            raise MeshError(f"cells of type {block.type} cannot be read")
    raw.add_arrays({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()})
    if "gmsh:physical" in mesh.cell_data:
        raw.groups.pop((None, 0), None)
        raw.may_repeat = True
    raw.name_tags(
        {(int(v[1]), int(v[0])): name for name, v in mesh.field_data.items() if np.shape(v) == (2,)}
    )
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            for cells, chosen in zip(numbers, members, strict=False):
                for dimension in (1, 2) if chosen is not None else ():
                    raw.add_group(name, cells[np.asarray(chosen, int)], dimension)
    for name in mesh.point_data:
        if not name.startswith("gmsh:"):
            raw.skipped(f"the point array {name!r}")
    return raw
