"""STL, ASCII and binary. Named solids become regions."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh
from ...scanning import Stream, line_of, name_from, plain_text, rows_of_numbers

FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def parse(data: bytes, path: Path) -> RawMesh:
    # Binary files may start with "solid" too, so the size and the bytes decide.
    count = int.from_bytes(data[80:84], "little")
    if len(data) != 84 + 50 * count and b"\x00" not in data[:1000]:
        return _text(plain_text(data, comment=None))
    stream = Stream(data, "the facets", min(80, len(data)))
    facets = stream.records(stream.count("u4"), FACET)
    if stream.remaining >= FACET.itemsize:
        raise MeshError(f"the header announces {count:,} facets, but the file holds more")
    raw = RawMesh(facets["corners"].reshape(-1, 3), seams="all")
    raw.add_faces(np.arange(3 * count).reshape(-1, 3))
    return raw


def _text(text: bytes) -> RawMesh:
    """Read the solids of a text file."""
    raw = RawMesh(seams="all")
    points = []
    starts = list(re.finditer(rb"(?im)^[ \t]*solid\b(.*)", text))
    if not starts:
        raise MeshError("line 1: this is not an STL file")
    for start, stop in zip(starts, [*(s.start() for s in starts[1:]), len(text)], strict=True):
        body = plain_text(text[start.end() : stop].lower())
        place = line_of(text, start.start())
        if not re.search(rb"end\s*solid", body):
            raise MeshError(f"the solid at {place} never ends: the file is truncated")
        values, first, counts = rows_of_numbers(
            re.findall(rb"vertex(.*)", body), "the vertices", text
        )
        if (counts != 3).any() or len(counts) != 3 * len(re.findall(rb"end\s*facet", body)):
            raise MeshError(
                f"in the solid at {place}, a facet is not three vertices of three numbers"
            )
        points.append(values[first[:, None] + np.arange(3)])
        cells = raw.add_faces(3 * raw.n_cells + np.arange(len(counts)).reshape(-1, 3))
        name = name_from(start[1])
        if name:
            raw.add_group(name, cells)
    raw.points = np.concatenate(points)
    return raw
