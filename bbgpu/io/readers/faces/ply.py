"""Stanford PLY, ASCII and binary. Numbers attached to faces become cell data."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh
from ...scanning import Stream, integers, name_from, plain_text, rows_of_numbers

TYPES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
TYPES |= {np.dtype(code).name: code for code in [*TYPES.values(), "i8", "u8"]}
ORDERS = {"ascii": "", "binary_little_endian": "<", "binary_big_endian": ">"}
Columns = dict[str, Any]  # an array for each scalar, and (values, starts, sizes) for each list
Property = tuple[str, list[str]]  # a name, and its type after that of its length if it is a list


def _header(text: bytes) -> tuple[str, list[tuple[str, int, list[Property]]]]:
    """Read the byte order, which is empty for text, and each element's name,
    count and properties.
    """
    order = None
    elements = []  # type: ignore[var-annotated]
    for number, line in enumerate(plain_text(text, comment=None).split(b"\n"), 1):
        match name_from(line).split():
            case ["format", kind, _] if kind in ORDERS:
                order = ORDERS[kind]
            case ["element", name, count] if count.isdecimal():
                elements.append((name, int(count), []))
            case ["property", "list", length, kind, name] if elements and {length, kind} <= set(
                TYPES
            ):
                elements[-1][2].append((name, [TYPES[length], TYPES[kind]]))
            case ["property", kind, *words] if elements and kind in TYPES and words:
                elements[-1][2].append((" ".join(words), [TYPES[kind]]))
            case ["format" | "element" | "property", *_]:
                raise MeshError(f"line {number}: cannot read {name_from(line[:60])!r}")
    if order is None:
        raise MeshError("the PLY header names no format")
    return order, elements


def _layout(stream: Stream, properties: list[Property]) -> tuple[np.dtype, list[str]]:
    fields: list[tuple] = []
    for name, codes in properties:
        shape: tuple[int, ...] = ()
        if len(codes) == 2:
            shape = (stream.count(codes[0]),)
            fields.append((f"length of {name}", stream.dtype(codes[0])))
        stream.records(shape[0] if shape else 1, stream.dtype(codes[-1]))
        fields.append((name, stream.dtype(codes[-1]), shape))
    return np.dtype(fields), [f"length of {name}" for name, codes in properties if len(codes) == 2]


def _binary_table(stream: Stream, count: int, properties: list[Property]) -> Columns:
    runs = list(stream.runs(count, partial(_layout, stream, properties)))
    table: Columns = {}
    for name, codes in properties:
        table[name] = np.concatenate([run[name].ravel() for run in runs])
        if len(codes) == 2:
            sizes = np.concatenate([run[f"length of {name}"] for run in runs]).astype(int)
            table[name] = table[name], np.cumsum(sizes) - sizes, sizes
    return table


def _text_table(
    lines: list[bytes], properties: list[Property], what: str, data: bytes, raw: RawMesh
) -> Columns:
    """Read the properties of one element from its lines."""
    values, cursor, counts = rows_of_numbers(lines, what, data)
    ends = cursor + counts
    table = {}
    for name, codes in properties:
        if (cursor >= ends).any():
            break
        # Rounded as declared, so that text and binary twins of a file agree.
        column = values[cursor].astype("f4" if codes == ["f4"] else "f8")
        table[name] = column
        cursor = cursor + 1
        if len(codes) == 2:
            sizes = integers(table[name], what).clip(min=0)
            table[name] = (values, cursor, sizes)
            cursor = cursor + sizes
    if len(table) < len(dict(properties)) or (cursor > ends).any():
        raise MeshError(
            f"{what}: number {(cursor - ends).argmax()} is cut short; the file may be truncated"
        )
    if (cursor < ends).any():
        raw.skipped(f"values in {what} that the header does not announce")
    return table


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the vertices and the faces, with the faces' scalars as cell data."""
    end = re.search(rb"end_header[ \t]*(\r?\n|\r|\Z)", data)
    if not end or not re.match(rb"\s*ply\s", data, re.IGNORECASE):
        raise MeshError("this is not a PLY file, or it is truncated within its header")
    order, elements = _header(data[: end.start()])
    raw = RawMesh()
    stream = Stream(data, "", end.end(), order)
    arrays = {}
    first = 0
    if not order:
        lines = re.findall(rb"(?m)^[ \t]*(?!comment)(\S.*)", plain_text(data[end.end() :]))
        total = sum(count for _, count, _ in elements)
        if len(lines) != total:
            raise MeshError(
                f"the header announces {total:,} elements, but {len(lines):,} lines follow: the "
                f"file is truncated, or a count is wrong"
            )
    for element, count, properties in elements:
        if not count or not properties:
            continue
        stream.what = f"the {element} elements"
        first = first + count
        if order:
            table = _binary_table(stream, count, properties)
        else:
            table = _text_table(lines[first - count : first], properties, stream.what, data, raw)
        scalars = {name: table[name] for name, codes in properties if len(codes) == 1}
        lists = [
            table[name] for name in table if name.startswith("vertex_ind") and name not in scalars
        ]
        if element == "vertex" and {"x", "y"} <= set(scalars):
            raw.points = np.column_stack([scalars.pop(axis) for axis in "xyz" if axis in scalars])
            if scalars:
                raw.skipped(f"the vertex properties {', '.join(scalars)}")
        elif element == "face" and lists:
            raw.add_polygons(*lists[0])
            arrays = scalars
        else:
            raw.skipped(f"{count} {element} elements")
    raw.add_arrays(arrays)
    return raw
