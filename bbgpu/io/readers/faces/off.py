"""Geomview's OFF, ASCII and binary."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import MAX_POLYGON, RawMesh
from ...scanning import Stream, integers, plain_text, rows_of_numbers


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the points and the polygons of a text or a binary file."""
    header = re.match(rb"OFF[ \t]+BINARY[^\n]*\n", data)
    if header:
        return _binary(Stream(data, "the OFF data", header.end(), ">"))
    text = plain_text(data)
    header = re.match(rb"\s*(?:(?:ST)?C?N?OFF)?\s*(\d+)\s+(\d+)[^\n]*", text)
    if not header:
        raise MeshError("line 1: this is not an OFF file of points in three dimensions")
    n_points = int(header[1])
    n_faces = int(header[2])
    lines = re.findall(rb"\S[^\n]*", text[header.end() :])
    if len(lines) != n_points + n_faces:
        raise MeshError(
            f"the header announces {n_points:,} points and {n_faces:,} faces, but {len(lines):,} "
            f"lines follow: the file is truncated, or a count is wrong"
        )
    values, starts, counts = rows_of_numbers(lines[:n_points], "the points", text)
    if (counts < 3).any():
        raise MeshError(f"point {counts.argmin()} has only {counts.min()} coordinates")
    raw = RawMesh(values[starts[:, None] + np.arange(3)])
    values, starts, counts = rows_of_numbers(lines[n_points:], "the faces", text)
    sizes = integers(values[starts], "the faces")
    short = counts <= sizes
    if short.any():
        raise MeshError(f"face {short.argmax()} is cut short: the file is truncated")
    if (counts > sizes + 1).any():
        raw.skipped("the colours of faces")
    raw.add_polygons(values, starts + 1, sizes)
    return raw


def _binary(stream: Stream) -> RawMesh:
    """Read what follows the header of a binary file."""
    n_points, n_faces, _ = stream.read(3, "i4").tolist()
    raw = RawMesh(stream.read(3 * n_points, "f4").reshape(-1, 3))

    def layout() -> tuple[np.dtype, list[str]]:
        size = len(stream.read(stream.count(), "i4"))
        colours = len(stream.read(stream.count(), "f4"))
        if not 3 <= size <= MAX_POLYGON:
            raise MeshError(f"face {raw.n_cells} has {size} corners")
        fields = [
            ("size", ">i4"),
            ("nodes", ">i4", size),
            ("colours", ">i4"),
            ("colour", ">f4", (colours,)),
        ]
        return np.dtype(fields), ["size", "colours"]

    for run in stream.runs(n_faces, layout):
        raw.add_faces(run["nodes"].astype(np.int64))
    return raw
