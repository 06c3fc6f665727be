"""Triangle's .node and .ele, with the markers of an .edge or a .poly file beside them."""

from pathlib import Path

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import counted, filled_lines, indexer, integers, numbers, plain_text, table
from ..source import beside, contents, required


class _Lists:
    """The lists of one file, each a line of counts and then numbered rows."""

    def __init__(self, path: Path) -> None:
        self.text = plain_text(contents(path))
        self.name = path.name
        self.lines = filled_lines(self.text)

    def header(self, *defaults: int) -> list[int]:
        if not self.lines:
            raise MeshError(f"{self.name} ends early: it is truncated")
        given = numbers(self.lines.pop(0), f"a header of {self.name}", self.text, int).tolist()
        if min(given) < 0:
            raise MeshError(f"a header of {self.name} has a negative count")
        return [*given, *defaults[len(given) - 1 :]][: len(defaults) + 1]

    def rows(self, count: int, width: int, is_last: bool = True) -> np.ndarray:
        what = f"the rows of {self.name}"
        own = self.lines[: None if is_last else count]
        self.lines = self.lines[count:]
        return table(counted(own, count, what), 1 + width, what, self.text)


def _segments(path: Path) -> np.ndarray | None:
    """Read the ends and markers of the segments, from an .edge or a .poly file if there is one."""
    for suffix in ".edge", ".poly":
        found = beside(path, path.stem + suffix)
        if found:
            lists = _Lists(found)
            if suffix == ".poly" and lists.header()[0]:
                continue  # it has points of its own, and so is what was meshed
            count, has_markers = lists.header(0)
            if has_markers:
                return integers(lists.rows(count, 3, suffix == ".edge")[:, 1:], "the segments")
    return None


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the .node and .ele files of one name, and the markers of the boundary."""
    case = str.upper if path.suffix.isupper() else str.lower
    nodes, elements = (_Lists(required(path, path.stem + case(x))) for x in (".node", ".ele"))
    n_points, dimension, n_attributes, has_markers = nodes.header(2, 0, 0)
    n_cells, size, n_values = elements.header(3, 0)
    if size in (4, 10):
        raise refuse_volume("tetrahedra")
    if size not in (3, 6) or dimension not in (2, 3):
        raise MeshError(f"cells of {size} nodes in {dimension} dimensions are not Triangle's")
    points = nodes.rows(n_points, dimension + n_attributes + bool(has_markers))
    raw = RawMesh(points[:, 1 : 1 + dimension])
    rows = elements.rows(n_cells, size + n_values)
    index = indexer(integers(points[:, 0], "the nodes' numbers"), "node")
    # A middle node lies opposite the corner of its number.
    raw.add_cells(
        index(integers(rows[:, 1 : 1 + size], "the triangles"))[:, [0, 1, 2, 5, 3, 4][:size]]
    )
    names = ["region", *(f"attribute {i}" for i in range(2, n_values + 1))]
    raw.add_arrays(dict(zip(names, rows[:, 1 + size :].T, strict=False)))
    if n_attributes:
        raw.skipped("the attributes of points")
    segments = _segments(path)
    if segments is not None:
        segments = segments[segments[:, 2] != 0]
        raw.add_tags(segments[:, 2], raw.add_lines(index(segments[:, :2])), 1)
    elif has_markers:
        markers = integers(points[:, -1], "the markers")
        raw.node_sets = {
            x: [np.flatnonzero(markers == x)] for x in np.unique(markers).tolist() if x
        }
        if len(raw.node_sets) > 1:
            raw.notes.append(
                "without an .edge or a .poly file, an edge between points of two markers has none"
            )
    return raw
