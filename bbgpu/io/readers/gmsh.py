"""Gmsh's formats 2.2 and 4.1, ASCII and binary."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import Stream, indexer, integers, line_of, name_from, numbers, plain_text

# Element types by degree, from one.
LINES = (1, 8, 26, 27, 28, 62, 63, 64, 65, 66)
TRIANGLES = (2, 9, 21, 23, 25, 42, 43, 44, 45, 46)
QUADRILATERALS = (3, 10, 36, 37, 38, 47, 48, 49, 50, 51)
# For each type, its corners, degree and nodes.
SHAPES = {15: (1, 1, 1), 16: (4, 2, 8)}
SHAPES |= {kind: (2, d, d + 1) for d, kind in enumerate(LINES, 1)}
SHAPES |= {kind: (3, d, (d + 1) * (d + 2) // 2) for d, kind in enumerate(TRIANGLES, 1)}
SHAPES |= {kind: (4, d, (d + 1) ** 2) for d, kind in enumerate(QUADRILATERALS, 1)}
VOLUMES = {
    "tetrahedra": (4, 11, 29, 30, 31),
    "hexahedra": (5, 12, 17, 92, 93),
    "prisms": (6, 13, 18),
    "pyramids": (7, 14, 19),
}
SECTION = re.compile(rb"\$(\w+)[ \t]*(?:\r?\n|\Z)")


def _shape(kind: int) -> tuple[int, int, int]:
    for name, kinds in VOLUMES.items():
        if kind in kinds:
            raise refuse_volume(name)
    if kind not in SHAPES:
        raise MeshError(f"$Elements: type {kind} is not a complete line, triangle or quadrilateral")
    return SHAPES[kind]


class _GmshFile:
    """The sections of one file, read in turn."""

    def __init__(self, data: bytes) -> None:
        header = re.search(
            rb"\$MeshFormat\s+(\d+(?:\.\d+)?)[ \t]+([01])[ \t]+(\d+)[ \t]*(?:\r?\n)?", data
        )
        if not header:
            raise MeshError("this is not a Gmsh 2.2 or 4.1 file: it has no valid $MeshFormat")
        version = float(header[1])
        self.binary = header[2] == b"1"
        if not (2 <= version < 3 or version == 4.1):
            raise MeshError(f"Gmsh format {version:g} is not supported; save as 4.1 or 2.2")
        self.modern = version > 3
        self.size = "u4" if header[3] == b"4" else "u8"
        self.order = "<" if data[header.end() : header.end() + 1] == b"\x01" else ">"
        self.data = data if self.binary else plain_text(data, comment=None)
        self.raw = RawMesh()
        self.names: dict[tuple[int, int], str] = {}
        self.physical: dict[tuple[int, int], list[int]] = {}
        self.node_tags: np.ndarray | None = None
        # Each is a type, nodes, an entity and physical tags.
        self.blocks: list[tuple[int, np.ndarray, int, np.ndarray | None]] = []

    def read(self) -> RawMesh:
        """Read each section that is known, and note the others as skipped."""
        readers = {
            b"Entities": self._entities,
            b"PartitionedEntities": self._partitioned_entities,
            b"Nodes": self._nodes,
            b"ParametricNodes": self._parametric_nodes,
            b"Elements": self._elements,
        }
        position = 0
        data = self.data
        while True:
            found = SECTION.search(data, position)
            if found is None:
                break
            name = found[1]
            start = found.end()
            what = f"${name.decode()} at " + (
                f"byte {found.start()}" if self.binary else line_of(data, found.start())
            )
            if self.binary and name in readers:
                stream = Stream(data, what, start, self.order)
                readers[name](stream)
                start = stream.position
            position = data.find(b"$End" + name, start)
            if position < 0:
                raise MeshError(f"{what} never ends: the file is truncated")
            body = data[start:position]
            position = position + 4
            if name == b"PhysicalNames":
                self._names(body)
            elif name in readers and not self.binary:
                body = re.sub(rb"(#|//)[^\n]*", b"", body) if b"#" in body or b"/" in body else body
                stream = Stream(
                    numbers(body, what, data, int if name == b"Elements" else float, start), what
                )
                readers[name](stream)
                stream.require_end()
            elif name not in (*readers, b"MeshFormat", b"Comments"):
                self.raw.skipped(f"the section ${name.decode()}")
        if self.node_tags is None or not self.blocks:
            missing = "$Nodes" if self.node_tags is None else "$Elements"
            raise MeshError(f"there are no {missing}: the file is truncated, or holds no triangles")
        return self._finish()

    def _names(self, body: bytes) -> None:
        for dimension, tag, name in re.findall(rb"(?m)^[ \t]*(\d)[ \t]+(\d+)[ \t]+(\S.*)$", body):
            quoted = re.match(rb'"(.*)"', name)
            self.names[int(dimension), int(tag)] = name_from(quoted[1] if quoted else name)

    def _entities(self, stream: Stream, partitioned: bool = False) -> None:
        for dimension, count in enumerate(stream.read(4, self.size).tolist()):
            for _ in range(count):
                tag = stream.count()
                parent_dimension = dimension
                if partitioned:
                    parent_dimension = int(stream.read(2, "i4")[0])
                    stream.read(stream.count(self.size), "i4")
                stream.read(6 if dimension else 3, "f8")
                groups = abs(stream.read(stream.count(self.size), "i4")).tolist()
                self.physical[dimension, tag] = groups if parent_dimension == dimension else []
                if dimension:
                    stream.read(stream.count(self.size), "i4")

    def _partitioned_entities(self, stream: Stream) -> None:
        stream.count(self.size)
        stream.read(2 * stream.count(self.size), "i4")
        self._entities(stream, partitioned=True)

    def _legacy_count(self, stream: Stream) -> int:
        """Read a count of format 2, which is text even in a binary file."""
        if stream.is_text:
            return stream.count()
        line = re.compile(rb"\s*(\d{1,18})[ \t]*\r?\n").match(self.data, stream.position)
        if not line:
            raise MeshError(f"{stream.what} does not start with a count")
        stream.position = line.end()
        return int(line[1])

    def _nodes(self, stream: Stream) -> None:
        """Read $Nodes: the tags and the coordinates."""
        if not self.modern:
            record = np.dtype([("tag", stream.dtype("i4")), ("x", stream.dtype("f8"), 3)])
            nodes = stream.records(self._legacy_count(stream), record)
            self.node_tags = integers(nodes["tag"], stream.what)
            self.raw.points = nodes["x"]
            return
        tags = [np.zeros(0, np.int64)]
        points = [np.zeros((0, 3))]
        n_blocks, total = stream.read(4, self.size).tolist()[:2]
        for _ in range(n_blocks):
            dimension, _, parametric = stream.read(3, "i4").tolist()
            n = stream.count(self.size)
            width = 3 + dimension * bool(parametric)
            tags.append(stream.read(n, self.size))
            points.append(stream.read(n * width, "f8").reshape(n, width)[:, :3])
        self.node_tags = np.concatenate(tags)
        self.raw.points = np.concatenate(points)
        _require_total(stream, total, len(self.node_tags))

    def _parametric_nodes(self, stream: Stream) -> None:
        """Read format 2's nodes that also have a dimension, an entity and a place on that."""
        word = stream.dtype("i4")
        real = stream.dtype("f8")

        def layout() -> tuple[np.dtype, list[str]]:
            fields = [("tag", word), ("x", real, 3), ("dimension", word), ("entity", word)]
            dimension = int(stream.records(1, np.dtype(fields))["dimension"][0])
            return np.dtype([*fields, ("place", real, (dimension % 3,))]), ["dimension"]

        runs = list(stream.runs(self._legacy_count(stream), layout))
        self.node_tags = integers(np.concatenate([x["tag"] for x in runs]), stream.what)
        self.raw.points = np.concatenate([x["x"] for x in runs])

    def _elements(self, stream: Stream) -> None:
        if not self.modern:
            self._legacy_elements(stream, self._legacy_count(stream))
            return
        n_blocks, total = stream.read(4, self.size).tolist()[:2]
        for _ in range(n_blocks):
            _, entity, kind = stream.read(3, "i4").tolist()
            n = stream.count(self.size)
            width = 1 + _shape(kind)[2]
            self.blocks.append(
                (kind, stream.read(n * width, self.size).reshape(n, width)[:, 1:], entity, None)
            )
        _require_total(stream, total, sum(len(block[1]) for block in self.blocks))

    def _legacy_elements(self, stream: Stream, count: int) -> None:
        """Read format 2's $Elements, in runs of one type and one number of tags."""
        word = stream.dtype("i4")

        def layout() -> tuple[np.dtype, list[str]]:
            """Text: number, type, tags. Binary: type, elements, tags, and then each number."""
            first, second, n_tags = stream.read(3, "i4").tolist()
            kind, n = (second, 1) if stream.is_text else (first, second)
            width = (not stream.is_text) + n_tags + _shape(kind)[2]
            if n < 1 or n_tags < 0 or n * width * word.itemsize > stream.remaining:
                raise MeshError(f"{stream.what}: an element is cut short; the file is truncated")
            fields = [("first", word), ("second", word), ("tags", word), ("rest", word, (n, width))]
            return np.dtype(fields), ["first", "second", "tags"][stream.is_text :]

        runs = stream.runs(count, layout)
        while count > 0:
            run = next(runs)
            kind = int(run["second" if stream.is_text else "first"][0])
            n_tags = int(run["tags"][0])
            rows = (
                run["rest"]
                .reshape(-1, run["rest"].shape[2])[:, not stream.is_text :]
                .astype(np.int64)
            )
            self.blocks.append(
                (kind, rows[:, n_tags:], 0, rows[:, 0] if n_tags else np.zeros(len(rows), int))
            )
            count -= len(rows)

    def _finish(self) -> RawMesh:
        """Turn the blocks into faces and lines, and the physical groups into names."""
        assert self.node_tags is not None
        raw = self.raw
        index = indexer(self.node_tags, "node")
        for kind, nodes, entity, tags in self.blocks:
            corners, degree, _ = SHAPES[kind]
            if corners == 1:
                raw.skipped("point elements")
                continue
            dimension = 1 if corners == 2 else 2
            cells = (
                raw.add_lines(index(nodes[:, :2]))
                if corners == 2
                else raw.add_faces(index(nodes), None, corners, degree)
            )
            if tags is not None:
                raw.add_tags(tags[tags != 0], cells[tags != 0], dimension)
            for tag in self.physical.get((dimension, entity), []):
                raw.add_group(tag, cells, dimension)
        if raw.lines and not raw.faces:
            raise MeshError(
                "the file holds lines but no triangles. Gmsh saves only what is in a physical "
                "group, so add a physical surface; or was it meshed in one dimension only?"
            )
        raw.may_repeat = not self.modern and sum(dimension == 2 for dimension, _ in raw.groups) > 1
        raw.name_tags(self.names)
        empty = [name for (d, _), name in self.names.items() if (d, name) not in raw.groups]
        if empty:
            cause = "" if self.modern else ", as when format 2 is written with Mesh.SaveAll"
            raw.notes.append(f"no line or triangle belongs to the names {empty}{cause}")
        return raw


def _require_total(stream: Stream, announced: int, found: int) -> None:
    if announced != found:
        raise MeshError(f"{stream.what} announces {announced:,} entries, but holds {found:,}")


def parse(data: bytes, path: Path) -> RawMesh:
    return _GmshFile(data).read()
