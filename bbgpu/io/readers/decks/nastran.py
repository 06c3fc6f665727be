"""Nastran's bulk data, in small, large or free fields. Properties become tags."""

import re
from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh, refuse_volume
from ...scanning import indexer, integers, name_from, numbers
from .includes import with_includes

CELLS = {
    b"CBAR": 2, b"CBEAM": 2, b"CROD": 2, b"CTRIA3": 3, b"CTRIAR": 3, b"CTRIA6": 6,
    b"CQUAD4": 4, b"CQUADR": 4, b"CSHEAR": 4, b"CQUAD8": 8,
}  # fmt: skip
VOLUMES = b"CTETRA", b"CHEXA", b"CPENTA", b"CPYRA", b"CPYRAM"
SYSTEMS = b"CORD2R", b"CORD2C", b"CORD2S"
FIELD = "S32"


def _fields(lines: list[bytes]) -> np.ndarray:
    """Split lines into (lines, 9): the name, and eight fields, of which a large line uses four."""
    text = np.array(lines, "S200")
    fields = np.zeros((len(lines), 9), FIELD)
    is_free = np.char.find(text, b",") >= 0
    columns = text.astype("S72")[:, None].view("S8")
    fields[:] = columns
    is_large = np.char.find(columns[:, 0], b"*") >= 0
    fields[is_large, 1:5] = columns[is_large, 1:].copy().view("S16")
    rest = text[is_free]
    for j in range(9 if len(rest) else 0):
        fields[is_free, j], _, rest = np.char.partition(rest, b",").T
    if len(rest) and (np.char.count(np.char.strip(rest, b", "), b",") > 0).any():
        raise MeshError("a line in free format has more than ten fields: use continuation lines")
    return np.char.strip(fields)


class _Cards:
    """The cards of the bulk data, each joined with its continuation lines."""

    def __init__(self, text: bytes) -> None:
        lines = re.findall(rb"(?m)^[ ]*\S.*", text.upper().expandtabs(8))
        fields = _fields(lines)
        names = fields[:, 0]
        self.text = text
        is_used = np.arange(8) < np.where(np.char.find(names, b"*") >= 0, 4, 8)[:, None]
        is_first = ~np.isin(names.astype("S1"), [b"", b"+", b"*"])
        bounds = np.append(0, np.cumsum(is_used.sum(axis=1)))[np.append(is_first, True)]
        self.names = np.char.rstrip(names[is_first], b"* ")
        self.starts = bounds[:-1]
        self.ends = bounds[1:]
        self.fields = np.append(fields[:, 1:][is_used], np.zeros(1, FIELD))

    def numbers(self, name: bytes, count: int, blank: float = 0) -> np.ndarray:
        """The first fields of all such cards."""
        places = self.starts[self.names == name, None] + np.arange(count)
        fields = self.fields[np.where(places < self.ends[self.names == name, None], places, -1)]
        text = b" ".join(np.where(fields == b"", str(blank).encode(), fields).ravel().tolist())
        text = re.sub(rb"(?<=[\d.])(?=[+-])", b"E", text)  # 1.5-3 is 0.0015
        return numbers(text, f"the {name.decode()} cards", self.text).reshape(-1, count)


class _Systems:
    """Coordinate systems, each defined by three points in another."""

    def __init__(self, cards: _Cards) -> None:
        self.rows = {
            int(row[0]): (kind, row) for kind in SYSTEMS for row in cards.numbers(kind, 11)
        }

    def basic(self, points: np.ndarray, system: int, chain: tuple[int, ...] = ()) -> np.ndarray:
        """Transform points from a rectangular, cylindrical or spherical system to the basic one."""
        if system == 0:
            return points
        if system not in self.rows or system in chain:
            raise MeshError(
                f"the coordinate system {system} is not defined by a CORD2R, C or S card"
            )
        kind, row = self.rows[system]
        origin, on_axis, in_plane = self.basic(row[2:].reshape(3, 3), int(row[1]), (*chain, system))
        y = np.cross(on_axis - origin, in_plane - origin)
        axes = np.array([np.cross(y, on_axis - origin), y, on_axis - origin])
        radius = points[:, 0]
        first, second = np.radians(points[:, 1:].T)
        if kind == b"CORD2C":
            points = np.column_stack([radius * np.cos(first), radius * np.sin(first), points[:, 2]])
        elif kind == b"CORD2S":
            around = np.sin(first) * [np.cos(second), np.sin(second)]
            points = radius[:, None] * np.column_stack([*around, np.cos(first)])
        return np.asarray(origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True)))


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the grid points and the shell and line elements."""
    text = with_includes(data, path, rb"(?im)^()[ \t]*INCLUDE[ \t]+(.*)")
    parts = re.split(rb"(?im)^[ \t]*(BEGIN\b.*|ENDDATA.*)", re.sub(rb"\$.*", b"", text))
    bodies = [
        body for mark, body in zip(parts[1::2], parts[2::2], strict=True) if mark[:1] in b"Bb"
    ]
    if len(bodies) > 1:
        raise MeshError("a Nastran file with superelements cannot be read")
    cards = _Cards(bodies[0] if bodies else parts[0])
    raw = RawMesh()
    if not any(mark[:1] in b"Ee" for mark in parts[1::2]):
        raw.notes.append("the file has no ENDDATA, and may be truncated")
    if np.isin(cards.names, VOLUMES).any():
        raise refuse_volume("solid elements")
    grid = cards.numbers(b"GRID", 5, np.nan)
    systems = _Systems(cards)
    default = cards.numbers(b"GRDSET", 2)[:1, 1].sum()
    frames = np.nan_to_num(grid[:, 1], nan=default)
    raw.points = np.nan_to_num(grid[:, 2:])
    for system in np.unique(frames).tolist():
        raw.points[frames == system] = systems.basic(raw.points[frames == system], int(system))
    index = indexer(integers(grid[:, 0], "the GRID cards"), "grid point")
    every = raw.take_numbers(len(cards.names))
    for name, size in CELLS.items():
        rows = integers(cards.numbers(name, 2 + size), "the elements")
        cells = every[cards.names == name]
        if not rows[:, 2:].all():
            raise MeshError(f"a {name.decode()} card lacks a grid point")
        if len(rows):
            raw.add_cells(index(rows[:, 2:]), cells)
            raw.add_tags(np.where(rows[:, 1], rows[:, 1], rows[:, 0]), cells, 1 + (size > 2))
    others = sorted(set(np.unique(cards.names).tolist()) - {*CELLS, *SYSTEMS, b"GRID", b"GRDSET"})
    faces = [x for x in others if x.startswith((b"CTRI", b"CQUAD", b"CPLST", b"CTRAX", b"="))]
    if faces:
        raise MeshError(f"{name_from(faces[0])} cards cannot be read")
    if others:
        raw.skipped(f"the cards {', '.join(map(name_from, others[:20]))}")
    return raw
