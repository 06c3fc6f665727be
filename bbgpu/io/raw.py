"""What a reader found."""

from typing import Literal, NamedTuple

import numpy as np

from bbgpu.core.types import Name
from bbgpu.mesh import MeshError

from .scanning import integers

MAX_POLYGON = 256  # corners
MAX_TAGS = 1000  # an array with more different values is data, not regions
# Cell arrays that give plain tags, best first. Other integer arrays give "name=value".
TAG_ARRAYS = (
    "gmsh:physical",
    "cellentityids",
    "medit:ref",
    "material",
    "mat_id",
    "region",
    "tag",
    "ref",
)
NOT_TAGS = ("red", "green", "blue", "alpha", "flags", "gmsh:geometrical", "gmsh:dim_tags")


def refuse_volume(kind: str) -> MeshError:
    return MeshError(f"this is a volume mesh, with {kind}; only planes and surfaces can be read")


Seams = Literal["none", "between pieces", "all"]  # that are welded by default


class Faces(NamedTuple):
    """Cells of one shape and degree, with their numbers in the file."""

    numbers: np.ndarray
    nodes: np.ndarray  # in Gmsh's order
    corners: int
    degree: int


class RawMesh:
    """A file's points, faces, lines and groups, before any check.

    Faces and lines are numbered together, in the file's order, and groups refer to these numbers.
    """

    def __init__(self, points: np.ndarray | None = None, seams: Seams = "none") -> None:
        self.points = points
        self.seams = seams
        self.faces: list[Faces] = []
        self.lines: list[tuple[np.ndarray, np.ndarray]] = []
        self.groups: dict[tuple[int | None, Name], list[np.ndarray]] = {}  # by dimension, if known
        self.tags: dict[int, dict[int, Name]] = {1: {}, 2: {}}
        self.data: dict[str, np.ndarray] = {}
        self.notes: list[str] = []
        self.node_sets: dict[Name, list[np.ndarray]] = {}  # which stand for boundaries
        self.vertices: np.ndarray | None = None  # for each corner, if the file says which are one
        self.n_cells = 0
        self.may_repeat = False

    def take_numbers(self, n: int) -> np.ndarray:
        self.n_cells += n
        return np.arange(self.n_cells - n, self.n_cells)

    def add_faces(
        self,
        nodes: np.ndarray,
        numbers: np.ndarray | None = None,
        corners: int | None = None,
        degree: int = 1,
    ) -> np.ndarray:
        numbers = self.take_numbers(len(nodes)) if numbers is None else numbers
        if len(nodes):
            self.faces.append(Faces(numbers, nodes, corners or nodes.shape[1], degree))
        return numbers

    def add_cells(self, nodes: np.ndarray, numbers: np.ndarray | None = None) -> np.ndarray:
        """Add lines, or triangles or quadrilaterals of degree one or two,
        by their number of nodes.
        """
        size = nodes.shape[1]
        if size == 2:
            return self.add_lines(nodes, numbers)
        return self.add_faces(nodes, numbers, 3 if size in (3, 6) else 4, 1 + (size > 4))

    def drop(self, numbers: np.ndarray) -> None:
        """Remove the faces of these numbers."""
        masks = [~np.isin(x.numbers, numbers) for x in self.faces]
        self.faces = [
            x._replace(numbers=x.numbers[kept], nodes=x.nodes[kept])
            for x, kept in zip(self.faces, masks, strict=True)
            if kept.any()
        ]

    def add_polygons(
        self,
        values: np.ndarray,
        starts: np.ndarray,
        counts: np.ndarray,
        numbers: np.ndarray | None = None,
    ) -> np.ndarray:
        """Add polygons whose corners are runs of `values`, and return their numbers."""
        numbers = self.take_numbers(len(counts)) if numbers is None else numbers
        for size in np.unique(counts).tolist():
            chosen = counts == size
            if not 3 <= size <= MAX_POLYGON:
                raise MeshError(
                    f"face {numbers[chosen][0]} has {size} corners; 3 to {MAX_POLYGON} can be read"
                )
            self.add_faces(
                integers(values[starts[chosen, None] + np.arange(size)], "the faces"),
                numbers[chosen],
            )
        return numbers

    def add_lines(self, ends: np.ndarray, numbers: np.ndarray | None = None) -> np.ndarray:
        numbers = self.take_numbers(len(ends)) if numbers is None else numbers
        self.lines.append((numbers, ends))
        return numbers

    def add_polylines(
        self, values: np.ndarray, starts: np.ndarray, counts: np.ndarray, numbers: np.ndarray
    ) -> None:
        segments = (counts - 1).clip(min=0)
        offsets = np.repeat(starts - np.cumsum(segments) + segments, segments)
        first = offsets + np.arange(segments.sum())
        self.add_lines(values[first[:, None] + [0, 1]], np.repeat(numbers, segments))

    def add_group(self, name: Name, numbers: np.ndarray, dimension: int | None = None) -> None:
        self.groups.setdefault((dimension, name), []).append(numbers)

    def add_tags(
        self, tags: np.ndarray, numbers: np.ndarray, dimension: int | None = None, prefix: str = ""
    ) -> None:
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order], return_index=True)
        for tag, members in zip(
            values.tolist(), np.split(numbers[order], starts[1:]), strict=False
        ):
            self.add_group(f"{prefix}{tag}" if prefix else tag, members, dimension)

    def add_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        """Keep arrays with a value for every cell as data. Whole numbers also make groups."""
        candidates = {}
        for name, values in arrays.items():
            if len(values) != self.n_cells:
                raise MeshError(
                    f"the cell array {name!r} has {len(values)} values for {self.n_cells} cells"
                )
            if name == "vtkGhostType":
                self.drop(np.flatnonzero(values.ravel().astype(int) & 1))  # another piece's cells
                continue
            values = values[:, 0] if values.shape[1:] == (1,) else values
            kind, mark, part = name.partition(":")
            if (
                mark
                and kind in ("region", "boundary", "region tag", "boundary tag")
                and values.ndim == 1
            ):
                self._add_own_group(kind, part, np.flatnonzero(values))
                continue
            self.data[name] = values
            whole = (
                values.ndim == 1
                and (abs(values) < 2**31).all()
                and (values == np.round(values)).all()
            )
            if whole and name.lower() not in NOT_TAGS and len(np.unique(values)) <= MAX_TAGS:
                candidates[name] = values.astype(np.int64)
        known = [name for hint in TAG_ARRAYS for name in candidates if hint in name.lower()]
        plain = known[0] if known else next(iter(candidates)) if len(candidates) == 1 else None
        for name, tags in candidates.items():
            self.add_tags(tags, np.arange(self.n_cells), prefix="" if name == plain else f"{name}=")

    def _add_own_group(self, kind: str, part: str, numbers: np.ndarray) -> None:
        """Add a group from an array that is named as `write_vtu` names them."""
        dimension = 2 if kind.startswith("region") else 1
        name = part
        if kind.endswith("tag"):
            tag, named, name = part.partition(":")
            if named:
                self.tags[dimension][int(tag)] = name
            else:
                self.add_group(int(tag), numbers, dimension)
                return
        self.add_group(name, numbers, dimension)

    def name_tags(self, names: dict[tuple[int, int], str]) -> None:
        """Call the groups that are numbered (dimension, tag) by name, and keep the tag as well."""
        groups = self.groups
        self.groups = {}
        for (dimension, tag), members in groups.items():
            for d in (1, 2) if dimension is None else (dimension,):
                name = names.get((d, tag), tag) if isinstance(tag, int) else tag
                if name != tag:
                    self.tags[d][int(tag)] = name
                self.groups.setdefault((d, name), []).extend(members)

    def skipped(self, what: str) -> None:
        note = f"did not read {what}"
        if note not in self.notes:
            self.notes.append(note)
