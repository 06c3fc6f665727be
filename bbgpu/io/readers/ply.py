"""Stanford PLY, ASCII and binary. Numbers attached to faces become cell data."""

import re
from functools import partial

import numpy as np

from bbgpu.mesh import MeshError
from bbgpu_backends import Array

from ..raw import MAX_POLYGON, RawMesh
from ..scanning import Stream, integers, name_from, numbers, plain_text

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
Property = tuple[str, list[str]]  # a name, and its type after that of its length if it is a list


def _header(text: bytes) -> tuple[str, list[tuple[str, int, list[Property]]]]:
    order, elements = None, []  # type: ignore[var-annotated]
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


def parse(data: bytes) -> RawMesh:
    end = re.search(rb"end_header[ \t]*(\r?\n|\r|\Z)", data)
    if not end or not re.match(rb"\s*ply\s", data, re.IGNORECASE):
        raise MeshError("this is not a PLY file, or it is truncated within its header")
    order, elements = _header(data[: end.start()])
    if order:
        stream = Stream(data, "", end.end(), order)
    else:
        body = re.sub(rb"(?m)^[ \t]*comment.*", b"", plain_text(data[end.end() :]))
        stream = Stream(numbers(body, "the PLY data", data, start=end.end()), "")
    raw, arrays = RawMesh(), {}
    for element, count, properties in elements:
        stream.what = f"the {element} elements"
        runs = list(stream.runs(count, partial(_layout, stream, properties))) if properties else []
        scalars = [name for name, codes in properties if len(codes) == 1]

        def column(name: str, runs: list[Array] = runs) -> Array:
            return np.concatenate([run[name] for run in runs])

        lists = [name for name, _ in properties if name in ("vertex_indices", "vertex_index")]
        if element == "vertex" and runs and {"x", "y"} <= set(scalars):
            raw.points = np.column_stack([column(axis) for axis in "xyz" if axis in scalars])
            if others := [name for name in scalars if name not in "xyz"]:
                raw.skipped(f"the vertex properties {', '.join(others)}")
        elif element == "face" and runs and lists:
            for run in runs:
                if not 3 <= run[lists[0]].shape[1] <= MAX_POLYGON:
                    raise MeshError(f"face {raw.n_cells} has {run[lists[0]].shape[1]} corners")
                raw.add_faces(integers(run[lists[0]], stream.what))
            arrays = {name: column(name) for name in scalars}
        elif count:
            raw.skipped(f"{count} {element} elements")
    stream.require_end()
    raw.add_arrays(arrays)
    return raw
