"""A `meshio.Mesh`, and through it the formats that have no reader here."""

import contextlib
import io
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import name_from, plain_text

QUADRILATERAL_DEGREES = {4: 1, 8: 2, 9: 2, 16: 3, 25: 4, 36: 5}


class _Ending(io.StringIO):
    """A text that raises at its end, where some of meshio's readers would read on for ever."""

    beyond = 0

    def readline(self, size: int = -1) -> str:  # type: ignore[override]
        line = super().readline(size)
        self.beyond += not line
        if self.beyond > 10:
            raise EOFError("the file is truncated")
        return line


def _check_tecplot(text: str) -> None:
    if len(re.findall(r"(?im)^\s*ZONE\b", text)) > 1:
        raise MeshError("of a Tecplot file with several zones, meshio would read only the first")
    _require_counts(re.findall(r"(?i)\b(?:NODES|ELEMENTS|N|E)\s*=\s*(\d+)", text), text)


def _require_counts(counts: list[str], text: str) -> None:
    if any(int(x) > len(text) for x in counts):
        raise MeshError("it announces more than it holds: it is truncated, or a count is wrong")


def _check_avs(text: str) -> None:
    _require_counts(re.findall(r"\d+", re.sub(r"#.*", "", text).lstrip().partition("\n")[0]), text)


def _check_kratos(text: str) -> None:
    nodes = re.findall(r"(?s)Begin Nodes(.*?)End Nodes", text)
    labels = re.findall(r"(?m)^\s*(\d+)", nodes[0]) if len(nodes) == 1 else [""]
    if labels != [str(i + 1) for i in range(len(labels))]:
        raise MeshError("meshio reads Kratos's nodes right only as one list, numbered 1, 2, 3")
    if len(re.findall(r"(?m)^\s*Begin ", text)) != len(re.findall(r"(?m)^\s*End \w", text)):
        raise MeshError("a block never ends: the file is truncated")


def _check_permas(text: str) -> None:
    if not re.search(r"(?im)^\s*\$FIN", text):
        raise MeshError("there is no $FIN: the file is truncated")


def _check_wkt(text: str) -> None:
    triangle = r"\(\s*+\([^()]*+\)\s*+\)"
    if not re.fullmatch(rf"\s*TIN\s*\((?:\s*+{triangle}\s*+,?)*+\s*\)\s*", text):
        raise MeshError("this is no whole TIN in well-known text: it may be truncated")


# By extension: meshio's name for it, and for text what must hold if meshio is to read it right.
FORMATS: dict[str, tuple[str, Callable[[str], None] | None]] = {
    ".dat": ("tecplot", _check_tecplot), ".tec": ("tecplot", _check_tecplot),
    ".avs": ("avsucd", _check_avs), ".mdpa": ("mdpa", _check_kratos), ".wkt": ("wkt", _check_wkt),
    ".post": ("permas", _check_permas), ".dato": ("permas", _check_permas),
    ".e": ("exodus", None), ".exo": ("exodus", None), ".ex2": ("exodus", None),
    ".xml": ("dolfin-xml", None), ".h5m": ("h5m", None), ".hmf": ("hmf", None),
    ".ugrid": ("ugrid", None),
}  # fmt: skip
WITHOUT_NAMES = "exodus", "mdpa", "permas", "h5m"
VOLUMES = {".f3grid": "FLAC3D", ".cgns": "CGNS"}


def parse(data: bytes, path: Path) -> RawMesh:
    """Check that a file is whole, since meshio may not, and let meshio read it."""
    suffix = path.suffix.lower()
    if suffix in VOLUMES:
        raise MeshError(f"meshio reads only volume meshes from {VOLUMES[suffix]} files")
    if suffix not in FORMATS:
        raise MeshError(f"neither its content nor its extension {suffix!r} is of a known format")
    name, check = FORMATS[suffix]
    said = io.StringIO()
    try:
        import meshio
    except ImportError:
        raise MeshError(f"the format {name} is read by meshio, from the extra 'meshio'") from None
    text = name_from(plain_text(data, None)) + "\n" if check else ""
    if check:
        check(text)
    try:
        with (
            contextlib.redirect_stdout(said),
            contextlib.redirect_stderr(said),
            TemporaryDirectory() as folder,
        ):
            if name in ("tecplot", "permas", "wkt"):
                mesh = meshio.read(_Ending(text), name)
            else:
                # A file that is as it was keeps those beside it, such as DOLFIN's markers.
                if check or not path.is_file():
                    path = Path(folder, path.name)
                    path.write_bytes(text.encode() or data)
                mesh = meshio.read(path, name)
    except (Exception, SystemExit) as error:  # meshio exits on a file that it cannot read
        reason = " ".join(said.getvalue().split()) or f"{type(error).__name__}: {error}"
        raise MeshError(f"meshio cannot read it as {name} ({reason})") from None
    if name in WITHOUT_NAMES:
        mesh.cell_sets = {}
    raw = convert(mesh)
    if name in WITHOUT_NAMES:
        raw.skipped(f"any names of parts, which meshio loses in the format {name}")
    return raw


def convert(mesh: Any) -> RawMesh:
    """Convert a `meshio.Mesh`, with its cell data and its sets."""
    raw = RawMesh(np.asarray(mesh.points))
    numbers = []
    for block in mesh.cells:
        if len(block.data) and re.search(
            "tetra|hexa|wedge|pyramid|polyhedron", block.type, re.IGNORECASE
        ):
            raise refuse_volume(f"cells of type {block.type}")
        nodes = np.asarray(block.data, np.int64)
        size = nodes.shape[-1]
        root = (8 * size + 1) ** 0.5  # 2 × degree + 3, for a triangle
        cells = raw.take_numbers(len(nodes))
        numbers.append(cells)
        if not len(nodes) or block.type == "vertex":
            raw.skipped("point cells")
        elif block.type.startswith("line") or block.type == "VTK_LAGRANGE_CURVE":
            raw.add_lines(nodes[:, :2], cells)
        elif block.type.startswith("polygon"):
            raw.add_faces(nodes, cells)
        elif "triangle" in block.type.lower() and root.is_integer():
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
                if chosen is not None:
                    raw.add_group(name, cells[np.asarray(chosen, int)])
    for name, nodes in mesh.point_sets.items():
        raw.node_sets[name] = [np.asarray(nodes, int)]
    for name in mesh.point_data:
        if not name.startswith("gmsh:"):
            raw.skipped(f"the point array {name!r}")
    return raw
