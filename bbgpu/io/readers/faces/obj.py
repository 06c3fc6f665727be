"""Wavefront OBJ. Objects, groups and materials become regions, and their lines boundaries."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh
from ...scanning import integers, name_from, plain_text, rows_of_numbers

WITHOUT_GEOMETRY = {b"vt", b"vn", b"vp", b"s", b"mtllib"}


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the vertices, faces and lines, and the groups that they stand in."""
    text = plain_text(data).replace(b"\\\n", b" ")
    statements = re.findall(rb"(?m)^[ \t]*(\S+)[ \t]*(.*)", text)
    table = np.array(statements, object).reshape(-1, 2)
    keys, rests = table.T
    values, starts, counts = rows_of_numbers(rests[keys == b"v"].tolist(), "the vertices", text)
    if not len(counts):
        raise MeshError("there are no vertices: this is not an OBJ file")
    if counts.min() < 3:
        raise MeshError(
            f"vertex {counts.argmin() + 1} has {counts.min()} coordinates; is the file truncated?"
        )
    raw = RawMesh(values[starts[:, None] + np.arange(3)], seams="all")
    is_cell = (keys == b"f") | (keys == b"l")
    lines = re.sub(rb"/\S*", b"", b"\n".join(rests[is_cell].tolist())).split(b"\n")[: is_cell.sum()]
    values, starts, counts = rows_of_numbers(lines, "the faces", text)
    indices = integers(values, "the faces")
    # A negative index counts back from the last vertex so far.
    so_far = np.repeat(np.cumsum(keys == b"v")[is_cell], counts)
    indices = np.where(indices < 0, indices + so_far, indices - 1)
    cells = raw.take_numbers(len(counts))
    is_face = keys[is_cell] == b"f"
    raw.add_polygons(indices, starts[is_face], counts[is_face], cells[is_face])
    raw.add_polylines(indices, starts[~is_face], counts[~is_face], cells[~is_face])
    before = np.cumsum(is_cell)
    for keyword in (b"o", b"g", b"usemtl"):
        at = np.flatnonzero(keys == keyword)
        for name, start, stop in zip(
            rests[at], before[at], [*before[at[1:]], len(cells)], strict=False
        ):
            # "g a b" is two groups by the standard, and one name with a space in many exporters.
            for group in dict.fromkeys([name.strip(), *(name.split() if keyword == b"g" else [])]):
                if group:
                    raw.add_group(name_from(group), cells[start:stop])
    unknown = set(keys) - WITHOUT_GEOMETRY - {b"v", b"f", b"l", b"o", b"g", b"usemtl"}
    for keyword in sorted(unknown)[:10]:
        raw.skipped(f"the {name_from(keyword[:20])!r} statements")
    return raw
