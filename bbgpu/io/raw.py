"""What a reader found, and the way from there to a mesh."""

from typing import Any

import numpy as np

from bbgpu import bernstein
from bbgpu.core.types import Name
from bbgpu.mesh import Mesh, MeshError
from bbgpu.mesh.errors import check_size
from bbgpu.mesh.parts import Parts
from bbgpu.mesh.validation import as_points

from .cells import curved_triangles, split_polygons
from .scanning import integers
from .welding import representatives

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


class RawMesh:
    """Faces and lines share one numbering of cells, in the file's order, to which groups refer."""

    def __init__(self, points: np.ndarray | None = None, has_seams: bool = False) -> None:
        self.points, self.has_seams = points, has_seams
        self.faces: list[
            tuple[np.ndarray, np.ndarray, int, int]
        ] = []  # numbers, nodes, corners, degree
        self.lines: list[tuple[np.ndarray, np.ndarray]] = []
        self.groups: dict[tuple[int | None, Name], list[np.ndarray]] = {}  # by dimension, if known
        self.tags: dict[int, dict[int, Name]] = {1: {}, 2: {}}
        self.data: dict[str, np.ndarray] = {}
        self.notes: list[str] = []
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
            self.faces.append((numbers, nodes, corners or nodes.shape[1], degree))
        return numbers

    def add_polygons(
        self,
        values: np.ndarray,
        starts: np.ndarray,
        counts: np.ndarray,
        numbers: np.ndarray | None = None,
    ) -> np.ndarray:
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
        first = np.repeat(starts - np.cumsum(segments) + segments, segments) + np.arange(
            segments.sum()
        )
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
        """Values for all cells. Each is kept as data, and whole numbers also make groups."""
        candidates = {}
        for name, values in arrays.items():
            if len(values) != self.n_cells:
                raise MeshError(
                    f"the cell array {name!r} has {len(values)} values for {self.n_cells} cells"
                )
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
        """As `write_vtu` names its arrays."""
        dimension, name = 2 if kind.startswith("region") else 1, part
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
        groups, self.groups = self.groups, {}
        for (dimension, tag), members in groups.items():
            for d in (1, 2) if dimension is None else (dimension,):
                name = names.get((d, tag), tag) if isinstance(tag, int) else tag
                if name != tag:
                    self.tags[d][int(tag)] = name
                self.groups.setdefault((d, name), []).extend(members)

    def skipped(self, what: str) -> None:
        if (note := f"did not read {what}") not in self.notes:
            self.notes.append(note)

    def build(self, weld: bool) -> Mesh:
        if not self.faces or self.points is None:
            raise MeshError("the file holds no triangles")
        check_size(sum(len(numbers) for numbers, *_ in self.faces))
        points = as_points(self.points)
        for numbers, nodes in [face[:2] for face in self.faces] + self.lines:
            if len(outside := np.nonzero((nodes < 0) | (nodes >= len(points)))[0]):
                raise MeshError(f"cell {numbers[outside[0]]} refers to a point that does not exist")
        points, cells, sources, degree = self._triangles(points)
        renumber, same_as = np.arange(len(points)), np.arange(self.n_cells)
        if weld:
            renumber = representatives(points, cells[:, :3])
            if n_welded := np.count_nonzero(renumber != np.arange(len(points))):
                self.notes.append(f"welded {n_welded} repeated points along seams")
                kept = renumber == np.arange(len(points))
                points, renumber = points[kept], (np.cumsum(kept) - 1)[renumber]
                cells = renumber[cells]
            if (collapsed := (cells[:, :3] == cells[:, [1, 2, 0]]).any(axis=1)).any():
                self.notes.append(f"dropped {collapsed.sum()} triangles that repeat a point")
                cells, sources = cells[~collapsed], sources[~collapsed]
        if self.may_repeat:  # Gmsh 2 lists an element once for each of its groups
            corners = np.sort(cells[:, :3], axis=1)
            order = np.lexsort(corners.T)
            new = np.concatenate([[True], np.diff(corners[order], axis=0).any(axis=1)])
            same_as[sources[order]] = sources[order[new]][np.cumsum(new) - 1]
            cells, sources = cells[np.sort(order[new])], sources[np.sort(order[new])]
        regions = self._parts(2, sources, same_as)
        if degree == 1:
            mesh = Mesh(points, cells, regions=regions)
        else:
            mesh = Mesh.from_nodes(points, cells, degree, regions)
        is_vertex = np.bincount(cells[:, :3].ravel(), minlength=len(points)) > 0
        mesh.boundaries = self._boundaries(
            mesh, np.where(is_vertex, np.cumsum(is_vertex) - 1, -1)[renumber]
        )
        mesh.cell_data = {name: values[sources] for name, values in self.data.items()}
        mesh.repairs = (*self.notes, *mesh.repairs)
        return mesh

    def _triangles(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """The points, the triangles in the file's order, the source cell of each, the degree."""
        degrees = sorted({degree for *_, degree in self.faces})
        if len(degrees) > 1:
            raise MeshError(f"the cells mix the geometric degrees {degrees}")
        if degrees[0] > bernstein.MAX_DEGREE:
            raise MeshError(f"the cells' degree is beyond the limit of {bernstein.MAX_DEGREE}")
        by_shape: dict[tuple[int, int], list[Any]] = {}
        for numbers, nodes, corners, _ in self.faces:
            by_shape.setdefault((corners, nodes.shape[1]), []).append((numbers, nodes))
        triangles, sources, n_split = [], [], 0
        for (corners, size), blocks in by_shape.items():
            numbers, nodes = (np.concatenate(part) for part in zip(*blocks, strict=True))
            if (corners, size) == (4, 8):  # a serendipity cell has an implied centre
                centres = (
                    points[nodes[:, 4:]].sum(axis=1) / 2 - points[nodes[:, :4]].sum(axis=1) / 4
                )
                nodes = np.column_stack([nodes, len(points) + np.arange(len(nodes))])
                points = np.concatenate([points, centres])
            if degrees[0] > 1:
                pieces = curved_triangles(nodes, degrees[0], corners)
            else:
                pieces = nodes[:, None] if corners == 3 else split_polygons(points, nodes, numbers)
            n_split += len(nodes) * (corners > 3)
            triangles.append(pieces.reshape(-1, pieces.shape[2]))
            sources.append(np.repeat(numbers, pieces.shape[1]))
        if n_split:
            self.notes.append(f"split {n_split} quadrilaterals or polygons into triangles")
        order = np.argsort(np.concatenate(sources), kind="stable")
        return points, np.concatenate(triangles)[order], np.concatenate(sources)[order], degrees[0]

    def _parts(self, dimension: int, sources: np.ndarray, same_as: np.ndarray) -> Parts:
        """For each group, the positions in the ascending `sources` of its cells."""
        parts = {}
        for (given, name), members in self.groups.items():
            if given in (None, dimension):
                numbers = same_as[np.concatenate(members)]
                starts, stops = (
                    np.searchsorted(sources, numbers, side) for side in ("left", "right")
                )
                counts = stops - starts
                if counts.any():
                    parts[name] = np.repeat(stops - np.cumsum(counts), counts) + np.arange(
                        counts.sum()
                    )
        tags = {tag: name for tag, name in self.tags[dimension].items() if name in parts}
        return Parts("region" if dimension == 2 else "boundary", parts, tags)

    def _boundaries(self, mesh: Mesh, vertex_of: np.ndarray) -> Parts:
        if not self.lines:
            return mesh.boundaries
        numbers, ends = (np.concatenate(part) for part in zip(*self.lines, strict=True))
        edges = mesh.topology.find_edges(vertex_of[ends])
        if (edges < 0).any():
            self.notes.append(
                f"dropped {np.count_nonzero(edges < 0)} lines that are no triangle's edge"
            )
        order = np.flatnonzero(edges >= 0)
        order = order[np.argsort(numbers[order], kind="stable")]
        parts = self._parts(1, numbers[order], np.arange(self.n_cells))
        return parts.replaced(lambda members: mesh.edges[np.unique(edges[order[members]])])
