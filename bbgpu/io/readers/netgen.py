"""Netgen's .vol, of planes and surfaces, in its older and its newer layout."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import (
    counted,
    filled_lines,
    integers,
    name_from,
    plain_text,
    rows_of_numbers,
    table,
)
from .netgen_curves import curved_nodes

# From Netgen's order of nodes to Gmsh's.
ORDERS = {3: [0, 1, 2], 4: [0, 1, 2, 3], 6: [0, 1, 2, 5, 3, 4], 8: [0, 1, 2, 3, 4, 7, 5, 6]}
NO_LOSS = "mesh3d", "geomtype", "facedescriptors", "face_colours", "face_transparencies"


class _Sections:
    """The text of each section by name. What has not been taken is `left`."""

    def __init__(self, data: bytes) -> None:
        text = re.sub(rb"(?m)^[ \t]*#.*", b"", plain_text(data, None))  # a name may hold that sign
        end = re.search(rb"(?m)^[ \t]*endmesh", text)
        if not end and b"NETGEN v6" in data[:200]:
            raise MeshError("there is no endmesh: the file is truncated")
        self.text = text[: end.start() if end else None]
        parts = re.split(rb"(?m)^[ \t]*([a-z]\w\w+)[ \t]*$", self.text)
        self.left = {
            name.decode(): body for name, body in zip(parts[1::2], parts[2::2], strict=True)
        }

    def take(self, name: str) -> list[bytes]:
        """Remove a section, and return the rows after its count."""
        first, *lines = filled_lines(self.left.pop(name, b"0")) or [b"1"]
        return counted(lines, table([first], 1, name, self.text)[0, 0], f"the {name}")

    def first(self, prefix: str) -> str:
        return next((name for name in self.left if name.startswith(prefix)), prefix)

    def names(self, section: str) -> dict[int, str]:
        rows = [line.split(None, 1) for line in self.take(section)]
        return {int(row[0]): name_from(row[1]) for row in rows if len(row) == 2}


def _segments(sections: _Sections, is_planar: bool, names: dict[int, str]) -> np.ndarray:
    """Read the segments as rows of two ends and a tag. `names` gets those that come with them."""
    kind = sections.first("edgesegments")
    lines = sections.take(kind)
    if kind != "edgesegmentsgi3":
        has_edges = kind == "edgesegmentsgi2" and not is_planar
        rows = table(lines, 9 if has_edges else 4, "the segments", sections.text)
        return integers(rows[:, [2, 3, 8 if has_edges else 0]], "the segments")
    rows = table(lines, 7, "the segments", sections.text)
    for tag, line in enumerate(sections.take("edgedescriptors"), 1):
        words = line.split(None, 8)
        if len(words) > 8 and (words[8].strip() != b"default" or tag not in names):
            names[tag] = name_from(words[8])
    return integers(rows[:, [0, 1, 6]], "the segments") + np.array([0, 0, 1])


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the points, the surface elements with their curvature, the segments and the names."""
    sections = _Sections(data)
    raw = RawMesh()
    if "mesh3d" not in sections.left:
        raise MeshError("this is not a Netgen mesh: it does not start with mesh3d")
    if sections.take("volumeelements"):
        raise refuse_volume("volume elements")
    is_planar = sections.left.pop("dimension", b"3").strip() == b"2"
    raw.points = table(sections.take("points"), 3, "the points", sections.text)
    lines = sections.take(sections.first("surfaceelements"))
    heads = table(lines, 5, "the elements", sections.text)
    sizes, tags = integers(heads[:, [4, 1]], "the elements").T
    values, starts, counts = rows_of_numbers(lines, "the elements", sections.text)
    if set(np.unique(sizes).tolist()) - set(ORDERS) or (counts < 5 + sizes).any():
        raise MeshError("an element is cut short, or is no triangle or quadrilateral")
    cells = raw.take_numbers(len(lines))
    degree = 1
    for size in np.unique(sizes).tolist():
        nodes = integers(values[starts[sizes == size, None] + 5 + ORDERS[size]], "the elements") - 1
        if "curvedelements" in sections.left and (sizes == 3).all():
            archive = sections.left.pop("curvedelements")
            raw.points, nodes, degree = curved_nodes(archive, raw.points, nodes)
        raw.add_faces(
            nodes, cells[sizes == size], 3 if size in (3, 6) else 4, max(degree, 1 + (size > 4))
        )
    if "curvedelements" in sections.left and sizes.max(initial=0) <= 4:
        raise MeshError("curved quadrilaterals cannot be read: call SecondOrder() before saving")
    raw.add_tags(tags, cells, 2)
    faces, edges = map(
        sections.names, ("materials", "bcnames") if is_planar else ("bcnames", "cd2names")
    )
    segments = _segments(sections, is_planar, edges)
    raw.add_tags(segments[:, 2], raw.add_lines(segments[:, :2] - 1), 1)
    raw.name_tags(
        {(d, tag): name for d, own in ((1, edges), (2, faces)) for tag, name in own.items()}
    )
    for name, body in sections.left.items():
        if name not in NO_LOSS and body.strip() != b"0":
            raw.skipped(f"the section {name}")
    return raw
