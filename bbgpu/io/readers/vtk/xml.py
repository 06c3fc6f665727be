"""VTK's XML formats .vtu and .vtp: ASCII, base64 or appended, plain or compressed."""

import base64
import lzma
import re
import zlib
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from bbgpu.mesh import MeshError
from bbgpu.mesh.errors import check_size

from ...raw import RawMesh
from ...scanning import Stream, integers, numbers, tree
from ...source import contents, required
from ...vtu_writer import CORNERS_ARRAY, FORMAT_ARRAY, VERSION
from .cells import POLYDATA, add_cells

DECOMPRESSORS: dict[str, Any] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}
TYPES = {
    np.dtype(code).name: code
    for code in ("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8")
}
MAX_NODES = 256  # of one cell


def _from_base64(text: bytes) -> bytes:
    """Decode base64 in which a header and its data may each have their own padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


class _XmlFile:
    """The XML tree of a file, and the appended data that its arrays may refer to."""

    def __init__(self, data: bytes) -> None:
        self.appended = b""
        self.encoded = False
        found = re.search(rb"<AppendedData([^>]*)>\s*_", data)
        if found:
            end = data.rfind(b"</AppendedData")
            if end < 0:
                raise MeshError("the appended data never ends: the file is truncated")
            self.appended = data[found.end() : end]
            self.encoded = b"base64" in found[1]
            data = data[: found.start()] + b"</VTKFile>"
        root = tree(data)
        self.root = root
        self.order = ">" if root.get("byte_order") == "BigEndian" else "<"
        self.size = "u8" if root.get("header_type") == "UInt64" else "u4"
        self.compressor = root.get("compressor")
        self.offsets = sorted(
            {int(a.get("offset", 0)) for a in root.iter("DataArray")} | {len(self.appended)}
        )

    def array(self, element: Element | None, what: str, at_most: int) -> np.ndarray:
        """Decode one array.

        Compressed data that claims more than `at_most` values is not unpacked.
        """
        if element is None:
            raise MeshError(f"{what} is missing")
        code = TYPES.get(element.get("type", "").lower())
        if code is None:
            raise MeshError(f"{what} has the unknown type {element.get('type')!r}")
        text = (element.text or "").encode()
        if element.get("format", "ascii") == "ascii":
            values = numbers(text, what, b"")
            return values if code[0] == "f" else integers(values, what)
        if element.get("format") == "appended":
            start = int(element.get("offset", 0))
            text = self.appended[start : min((o for o in self.offsets if o > start), default=start)]
        raw = element.get("format") == "appended" and not self.encoded
        stream = Stream(text if raw else _from_base64(text), what, 0, self.order)
        if self.compressor:
            content = self._unpacked(stream, 8 * at_most)
        else:
            content = stream.records(stream.count(self.size), np.dtype("u1")).tobytes()
        return Stream(content, what, 0, self.order).read(len(content) // int(code[1]), code)

    def _unpacked(self, stream: Stream, limit: int) -> bytes:
        """Decompress an array block by block, checking each against its stated size."""
        if self.compressor not in DECOMPRESSORS:
            raise MeshError(
                f"{self.compressor} is not supported; save with zlib or without compression"
            )
        n_blocks, block, last = stream.read(3, self.size).tolist()
        sizes = stream.read(n_blocks, self.size).tolist()
        pieces = []
        if min(block, last) < 0 or (n_blocks - 1) * block + (last or block) > limit:
            raise MeshError(f"{stream.what} claims more data than its cells and points can have")
        for i, size in enumerate(sizes):
            packed = stream.records(size, np.dtype("u1"))
            expected = last if last and i == n_blocks - 1 else block
            try:
                pieces.append(DECOMPRESSORS[self.compressor]().decompress(packed, expected + 1))
            except (zlib.error, lzma.LZMAError) as error:
                raise MeshError(f"{stream.what} does not decompress: {error}") from None
            if len(pieces[-1]) != expected:
                raise MeshError(f"{stream.what} does not decompress to its stated size")
        return b"".join(pieces)


def _add_piece(raw: RawMesh, file: _XmlFile, piece: Element, first_point: int) -> np.ndarray:
    """Add the cells of one piece, and return its points."""
    n_points = int(piece.get("NumberOfPoints", 0))
    check_size(n_points // MAX_NODES)
    if not n_points:
        return np.zeros((0, 3))
    coordinates = file.array(piece.find("Points/DataArray"), "the array of points", 3 * n_points)
    if len(coordinates) != 3 * n_points:
        raise MeshError(
            f"the file announces {n_points:,} points, but holds {len(coordinates) // 3:,}"
        )
    for part, kind in {"cells": None, **POLYDATA}.items():
        n = int(piece.get(f"NumberOf{part.title()}", 0))
        if not n:
            continue
        check_size(n)
        named = {a.get("Name"): a for a in piece.findall(f"{part.title()}/DataArray")}
        ends = integers(file.array(named.get("offsets"), "the array of offsets", n), "the offsets")
        if len(ends) != n:
            raise MeshError(f"the file announces {n:,} cells, but holds {len(ends):,}")
        most = min(int(ends[-1]), MAX_NODES * n)
        nodes = integers(
            file.array(named.get("connectivity"), "the connectivity", most), "the cells"
        )
        types = (
            np.full(n, kind) if kind else file.array(named.get("types"), "the array of types", n)
        )
        add_cells(raw, nodes + first_point, ends, integers(types, "the types"))
    return coordinates.reshape(-1, 3)


def _restore(raw: RawMesh, file: _XmlFile) -> None:
    """For a file that `write_vtu` wrote, check its version, and weld only what it had split."""
    marker, corners = (
        file.root.find(f"*/FieldData/DataArray[@Name='{x}']") for x in (FORMAT_ARRAY, CORNERS_ARRAY)
    )
    if marker is None:
        return
    version = file.array(marker, FORMAT_ARRAY, 1).max()
    if version > VERSION:
        raise MeshError(f"the file has format version {version}; upgrade bbgpu to read it")
    if file.root.find("*/Piece/PointData/DataArray") is None:
        raw.seams = "none"
    elif corners is not None:
        raw.vertices = integers(file.array(corners, CORNERS_ARRAY, 3 * raw.n_cells), CORNERS_ARRAY)


def parse(data: bytes, path: Path) -> RawMesh:
    """Read all pieces, also those in other files that a .pvtu names."""
    whole = _XmlFile(data)
    raw = RawMesh(seams="between pieces")
    sources = [x.get("Source", "") for x in whole.root.iterfind("*/Piece[@Source]")]
    points: list[np.ndarray] = []
    arrays: dict[str, list[np.ndarray]] = {}
    for file in (_XmlFile(contents(required(path, x))) for x in sources) if sources else [whole]:
        for piece in file.root.findall("UnstructuredGrid/Piece") + file.root.findall(
            "PolyData/Piece"
        ):
            first_cell = raw.n_cells
            points.append(_add_piece(raw, file, piece, sum(map(len, points))))
            for element in piece.findall("PointData/*") + piece.findall("CellData/Array"):
                raw.skipped(f"the array {element.get('Name')!r}")
            for element in piece.findall("CellData/DataArray") if raw.n_cells > first_cell else ():
                name = element.get("Name", "")
                width = int(element.get("NumberOfComponents") or 1)
                if element.get("type") in ("String", "Bit"):
                    raw.skipped(f"the array {name!r}")
                    continue
                most = min(width, 81) * (raw.n_cells - first_cell)
                values = file.array(element, f"the array {name!r}", most)
                arrays.setdefault(name, []).append(values.reshape(-1, width))
    if not points:
        raise MeshError("the file holds no unstructured grid and no polygonal data")
    _restore(raw, whole)
    raw.points = np.concatenate(points)
    raw.add_arrays({name: np.concatenate(parts) for name, parts in arrays.items()})
    return raw
