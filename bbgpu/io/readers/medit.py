"""Medit's .mesh and .meshb. References become tags."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import Stream, integers, line_of, numbers, plain_text

# keyword: (corners, degree, nodes)
CELLS = {
    "edges": (2, 1, 2), "triangles": (3, 1, 3), "quadrilaterals": (4, 1, 4),
    "edgesp2": (2, 2, 3), "trianglesp2": (3, 2, 6), "quadrilateralsq2": (4, 2, 9),
}  # fmt: skip
VOLUMES = ("tetrahedra", "hexahedra", "prisms", "pyramids")
CODES = {
    3: "dimension", 4: "vertices", 5: "edges", 6: "triangles", 7: "quadrilaterals", 8: "tetrahedra",
    9: "prisms", 10: "hexahedra", 24: "trianglesp2", 25: "edgesp2", 27: "quadrilateralsq2",
    30: "tetrahedrap2", 49: "pyramids", 54: "end",
}  # fmt: skip


class _Reader:
    """Gathers the sections of a text or a binary file into a raw mesh."""

    def __init__(self, integer: str, real: str) -> None:
        self.raw = RawMesh()
        self.dimension = 3
        self.integer = integer
        self.real = real

    def section(self, keyword: str, stream: Stream) -> None:
        """Read the data of one keyword, or note it as skipped."""
        raw = self.raw
        word = stream.dtype(self.integer)
        if keyword == "dimension":
            self.dimension = stream.count()
            if self.dimension not in (2, 3):
                raise MeshError(f"the dimension is {self.dimension}")
        elif keyword == "vertices":
            record = np.dtype([("x", stream.dtype(self.real), self.dimension), ("reference", word)])
            raw.points = stream.records(stream.count(self.integer), record)["x"]
        elif keyword in CELLS:
            corners, degree, size = CELLS[keyword]
            rows = integers(
                stream.records(stream.count(self.integer), np.dtype((word, size + 1))), stream.what
            )
            nodes = rows[:, :-1] - 1
            cells = (
                raw.add_lines(nodes[:, :2])
                if corners == 2
                else raw.add_faces(nodes, None, corners, degree)
            )
            raw.add_tags(rows[:, -1], cells, 1 if corners == 2 else 2)
        elif keyword.startswith(("trianglesp", "quadrilateralsq")) and "ordering" not in keyword:
            raise MeshError(f"{stream.what}: Medit's cells of an order above two cannot be read")
        elif keyword.startswith(VOLUMES):
            if stream.count(self.integer):
                raise refuse_volume(keyword)
        else:
            if keyword != "meshversionformatted":
                raw.skipped(f"the section {keyword[:30]}")
            return
        stream.require_end()


def parse(data: bytes, path: Path) -> RawMesh:
    """Read a text file keyword by keyword, or a binary one."""
    if data[:4] in (b"\x01\0\0\0", b"\0\0\0\x01"):
        return _binary(data, "<" if data[0] else ">")
    text = re.sub(rb'"[^"\n]*"', b"", plain_text(data))
    reader = _Reader("i8", "f8")
    keywords = list(re.finditer(rb"(?<!\S)[A-Za-z]\w\w+", text))
    if not keywords or keywords[0][0].lower() != b"meshversionformatted":
        raise MeshError("this is not a Medit file: it does not start with MeshVersionFormatted")
    for found, stop in zip(keywords, [*(k.start() for k in keywords[1:]), len(text)], strict=True):
        keyword = found[0].decode().lower()
        if keyword == "end":
            break
        what = f"{found[0].decode()} at {line_of(text, found.start())}"
        reader.section(
            keyword, Stream(numbers(text[found.end() : stop], what, text, start=found.end()), what)
        )
    else:
        reader.raw.notes.append("the file has no End, and may be truncated")
    return reader.raw


def _binary(data: bytes, order: str) -> RawMesh:
    """Read a binary file, whose version sets the widths of its numbers."""
    stream = Stream(data, "the header", 4, order)
    version = stream.count()
    if not 1 <= version <= 4:
        raise MeshError(f"binary Medit version {version} is unknown")
    reader = _Reader("i8" if version == 4 else "i4", "f4" if version == 1 else "f8")
    while True:
        code = stream.count()
        keyword = CODES.get(code, f"number {code}")
        if keyword == "end":
            break
        stream.what = f"the section {keyword}"
        following = stream.count("i8" if version > 2 else "i4")
        reader.section(keyword, stream)
        if keyword.startswith("number"):
            if not stream.position <= following <= len(data):
                raise MeshError(f"{stream.what} points outside the file, which may be truncated")
            stream.position = following
    return reader.raw
