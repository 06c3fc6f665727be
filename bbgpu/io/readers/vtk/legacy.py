"""Legacy VTK: unstructured grids and polygonal data, ASCII and binary."""

import re
from pathlib import Path
from urllib.parse import unquote_to_bytes

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh
from ...scanning import Stream, integers, line_of, name_from, numbers, plain_text
from .cells import POLYDATA, add_cells

TYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2", "unsigned_short": "u2",
    "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8", "vtkidtype": "i4",
    "float": "f4", "bit": "u1", "double": "f8",
}  # fmt: skip
TYPES |= {f"vtktype{np.dtype(code).name}": code for code in set(TYPES.values())}
LISTS = {
    "cells": "cells",
    "vertices": "verts",
    "lines": "lines",
    "polygons": "polys",
    "triangle_strips": "strips",
}
WIDTHS = {
    "vectors": 3,
    "normals": 3,
    "tensors": 9,
    "tensors6": 6,
    "global_ids": 1,
    "pedigree_ids": 1,
    "edge_flags": 1,
}
NEXT_LINE = re.compile(rb"\s*([^\n]*)\n?")
NEXT_WORD = re.compile(rb"(?<!\S)(?!(?:nan|inf)(?!\S))[^\s\d+.-]", re.IGNORECASE)


class _LegacyFile:
    """A cursor in a text or a binary file, which reads lines of words and arrays."""

    def __init__(self, data: bytes) -> None:
        header = re.match(
            rb"(?is)\s*# vtk DataFile.*?[\r\n][ \t]*(ASCII|BINARY)\s+DATASET\s+(\w+)", data[:2000]
        )
        if not header:
            raise MeshError("line 1: this is not a legacy VTK file, or it is truncated")
        if header[2].upper() not in (b"UNSTRUCTURED_GRID", b"POLYDATA"):
            raise MeshError(f"a VTK {header[2].decode()} holds no triangles")
        self.binary = header[1].upper() == b"BINARY"
        self.data = (
            data
            if self.binary
            else plain_text(data[: header.end()], None) + plain_text(data[header.end() :])
        )
        self.position = header.end() if self.binary else len(plain_text(data[: header.end()], None))
        self.what = ""

    def words(self) -> list[str]:
        """The next line that is not empty, past any METADATA block."""
        line = NEXT_LINE.match(self.data, self.position)
        assert line is not None
        if line[1].strip().upper() == b"METADATA":
            blank = re.compile(rb"\n[ \t\r]*\n|\Z").search(self.data, line.start(1))
            assert blank is not None
            self.position = blank.end()
            return self.words()
        self.position = line.end()
        words = name_from(line[1][:1000]).split()
        self.what = f"{' '.join(words[:1])} at " + (
            f"byte {line.start(1)}" if self.binary else line_of(self.data, line.start(1))
        )
        return words

    def follows(self, keyword: bytes) -> bool:
        return bool(re.compile(rb"\s*" + keyword, re.IGNORECASE).match(self.data, self.position))

    def values(self, count: int, kind: str) -> np.ndarray:
        """Read so many numbers of one of VTK's types."""
        if kind.lower() not in TYPES:
            raise MeshError(f"{self.what}: values of type {kind!r} cannot be read")
        if self.binary:
            stream = Stream(self.data, self.what, self.position, ">")
            values = stream.read(count, TYPES[kind.lower()])
            self.position = stream.position
            return values
        word = NEXT_WORD.search(self.data, self.position)
        start = self.position
        self.position = word.start() if word else len(self.data)
        stream = Stream(
            numbers(self.data[start : self.position], self.what, self.data, start=start), self.what
        )
        values = stream.read(count, TYPES[kind.lower()])
        stream.require_end()
        return values

    def skip_texts(self, count: int) -> None:
        """Skip strings: one on each line, or each after its length,
        whose first bits give its size.
        """
        if not self.binary:
            rest = self.data[self.position :].split(b"\n", max(count, 0))
            if len(rest) < count:
                raise MeshError(f"{self.what}: the strings end early; the file is truncated")
            self.position = len(self.data) - (len(rest[-1]) if len(rest) > count else 0)
            return
        stream = Stream(self.data, self.what, self.position)
        for _ in range(count):
            first = stream.count("u1")
            more = stream.read((8 >> (first >> 6)) - 1, "u1").tolist()
            stream.records(int.from_bytes(bytes([first & 63, *more])), np.dtype("u1"))
        self.position = stream.position

    def array(self, length: int, width: int, kind: str) -> np.ndarray | None:
        """Read an array (length, width), or skip one that holds no numbers and return None."""
        if kind.lower() in ("string", "utf8_string", "variant"):
            self.skip_texts(length * width)
            return None
        if kind.lower() == "bit" and self.binary:
            bits = np.unpackbits(
                self.values((length * width + 7) // 8, "unsigned_char").astype("u1")
            )
            return bits[: length * width].reshape(length, width)
        return self.values(length * width, kind).reshape(length, width)

    def cell_list(self, n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Nodes and ends, from the layout of version 5 or the older one."""
        if self.follows(b"OFFSETS"):
            offsets = integers(self.values(n, self.words()[1]), self.what)
            return integers(self.values(size, self.words()[1]), self.what), offsets[1:]
        stream = Stream(self.values(size, "int"), self.what)

        def layout() -> tuple[np.dtype, list[str]]:
            shape = stream.read(stream.count(), "i8").shape
            return np.dtype([("n", "i8"), ("nodes", "i8", shape)]), ["n"]

        runs = list(stream.runs(n, layout))
        stream.require_end()
        none = [np.zeros(0, np.int64)]
        nodes = np.concatenate(none + [run["nodes"].ravel() for run in runs])
        counts = np.concatenate(none + [run["n"] for run in runs])
        return nodes, np.cumsum(counts)

    def attribute(self, keyword: str, rest: list[str], n: int) -> dict[str, np.ndarray | None]:
        """Read the arrays of one attribute of n points or cells, by name."""
        if keyword == "field":
            arrays = {}
            for _ in range(int(rest[1])):
                words = self.words()
                if words != ["NULL_ARRAY"]:
                    name, width, length, kind = words
                    arrays[name] = self.array(int(length), int(width), kind)
            return arrays
        if keyword in ("lookup_table", "color_scalars"):
            count = int(rest[1]) * (4 if keyword == "lookup_table" else n)
            self.values(count, "unsigned_char" if self.binary else "float")
            return {}
        if keyword == "texture_coordinates":
            size = int(rest[1])
            kind = rest[2]
        elif keyword == "scalars":
            if rest[1].lower() not in TYPES:  # FreeFEM writes "int1"
                rest[1:2] = re.findall(r"\D+|\d+", rest[1])
            size = int(rest[2]) if len(rest) > 2 else 1
            kind = rest[1]
            if self.follows(b"LOOKUP_TABLE"):
                self.words()
        elif keyword in WIDTHS:
            size = WIDTHS[keyword]
            kind = rest[1]
        else:
            raise MeshError(f"{self.what} is not a VTK keyword")
        return {rest[0]: self.array(n, size, kind)}


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the points, the cells and the cell arrays, keyword by keyword."""
    file = _LegacyFile(data)
    raw = RawMesh(seams="between pieces")
    lists = {}
    arrays = {}
    types = None
    owner = ""
    n = 0
    for words in iter(file.words, []):
        keyword = words[0].lower()
        rest = words[1:]
        try:
            if keyword == "points":
                raw.points = file.values(3 * int(rest[0]), rest[1]).reshape(-1, 3)
            elif keyword in LISTS:
                lists[LISTS[keyword]] = file.cell_list(int(rest[0]), int(rest[1]))
            elif keyword == "cell_types":
                types = file.values(int(rest[0]), "int")
            elif keyword in ("cell_data", "point_data"):
                owner = keyword
                n = int(rest[0])
            else:
                for name, values in file.attribute(keyword, rest, n).items():
                    if owner == "cell_data" and values is not None:
                        arrays[name_from(unquote_to_bytes(name))] = values
                    else:
                        raw.skipped(f"the array {name!r}")
        except MeshError:
            raise
        except (IndexError, ValueError):
            raise MeshError(f"{file.what} is incomplete; the file may be truncated") from None
    if "cells" in lists:
        if types is None:
            raise MeshError("CELL_TYPES is missing: the file is truncated")
        add_cells(raw, *lists["cells"], types)
    for part, kind in POLYDATA.items():
        if part in lists:
            add_cells(raw, *lists[part], np.full(len(lists[part][1]), kind))
    raw.add_arrays(arrays)
    return raw
