"""SU2. Its markers become boundaries."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh, refuse_volume
from ...scanning import (
    counted,
    filled_lines,
    integers,
    name_from,
    plain_text,
    rows_of_numbers,
    table,
)

NODES = {3: 2, 5: 3, 9: 4}  # by VTK's types


def _add_cells(raw: RawMesh, lines: list[bytes], text: bytes) -> np.ndarray:
    values, starts, counts = rows_of_numbers(lines, "the elements", text)
    values = integers(values, "the elements")
    cells = raw.take_numbers(len(lines))
    for kind in np.unique(values[starts]).tolist():
        if kind in (10, 12, 13, 14):
            raise refuse_volume("tetrahedra, hexahedra, prisms or pyramids")
        own = values[starts] == kind
        if kind not in NODES or (counts[own] <= NODES[kind]).any():
            raise MeshError(f"an element of type {kind} is cut short, or cannot be read")
        nodes = values[starts[own, None] + 1 + np.arange(NODES[kind])]
        (raw.add_lines if kind == 3 else raw.add_faces)(nodes, cells[own])
    return cells


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the points, the elements and the markers of one zone."""
    text = plain_text(data, b"%")
    raw = RawMesh()
    dimension = 2
    parts = re.split(rb"(?m)^[ \t]*([A-Za-z]\w*)[ \t]*=(.*)", text)
    markers = list[bytes]()
    n_markers = None
    name = ""
    for key, value, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        keyword = key.decode().upper()
        lines = filled_lines(body)
        if keyword == "MARKER_TAG":
            name = name_from(value)
            continue
        if keyword not in ("NDIME", "NZONE", "NELEM", "NPOIN", "NMARK", "MARKER_ELEMS"):
            raw.skipped("its other keywords")
            continue
        count = int(integers(table([value], 1, keyword, text), keyword)[0, 0])
        if keyword == "NZONE" and count > 1:
            raise MeshError("an SU2 file of several zones cannot be read: save each by itself")
        if keyword == "NDIME":
            dimension = count
        elif keyword == "NMARK":
            n_markers = count
        elif keyword == "NPOIN":
            raw.points = table(counted(lines, count, "the points"), dimension, "the points", text)
        elif keyword == "NELEM":
            _add_cells(raw, counted(lines, count, "the elements"), text)
        elif keyword == "MARKER_ELEMS":
            cells = _add_cells(raw, counted(lines, count, f"the elements of {name!r}"), text)
            raw.add_group(int(name) if name.isdecimal() else name, cells)
            markers.append(key)
    if n_markers is None:
        raw.notes.append("the file has no NMARK, and may be truncated")
    counted(markers, n_markers or len(markers), "the markers")
    return raw
