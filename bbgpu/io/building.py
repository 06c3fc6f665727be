"""From what a reader found to a mesh, with a note on all that was changed or left out."""

from dataclasses import dataclass

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh, MeshError
from bbgpu.mesh.errors import check_size
from bbgpu.mesh.parts import Parts
from bbgpu.mesh.validation import as_points
from bbgpu_backends import warn

from .cells import curved_triangles, split_polygons
from .raw import Faces, RawMesh
from .seams import coincident_vertices, overlap, representatives


@dataclass
class _Triangles:
    """The triangles of a file, in its order, each with the file's cell that it came from."""

    points: np.ndarray
    cells: np.ndarray
    sources: np.ndarray  # the file's cell of each
    degree: int
    renumber: np.ndarray  # from the file's points to these

    def keep(self, chosen: np.ndarray) -> None:
        self.cells = self.cells[chosen]
        self.sources = self.sources[chosen]


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def _triangles(raw: RawMesh, points: np.ndarray) -> _Triangles:
    """Split all faces into triangles of one geometric degree."""
    degree, *others = sorted({x.degree for x in raw.faces})
    if others:
        raise MeshError(f"the cells mix the geometric degrees {[degree, *others]}")
    if degree > bernstein.MAX_DEGREE:
        raise MeshError(f"the cells' degree is beyond the limit of {bernstein.MAX_DEGREE}")
    by_shape: dict[tuple[int, int], list[Faces]] = {}
    for faces in raw.faces:
        by_shape.setdefault((faces.corners, faces.nodes.shape[1]), []).append(faces)
    triangles = []
    sources = []
    n_split = 0
    for (corners, size), blocks in by_shape.items():
        numbers = _joined([x.numbers for x in blocks])
        nodes = _joined([x.nodes for x in blocks])
        if (corners, size) == (4, 8):  # a serendipity cell has an implied centre
            centres = points[nodes[:, 4:]].sum(axis=1) / 2 - points[nodes[:, :4]].sum(axis=1) / 4
            nodes = np.column_stack([nodes, len(points) + np.arange(len(nodes))])
            points = np.concatenate([points, centres])
        if degree > 1:
            pieces = curved_triangles(nodes, degree, corners)
        else:
            pieces = nodes[:, None] if corners == 3 else split_polygons(points, nodes, numbers)
        n_split += len(nodes) * (corners > 3)
        triangles.append(pieces.reshape(-1, pieces.shape[2]))
        sources.append(np.repeat(numbers, pieces.shape[1]) if corners > 3 else numbers)
    if n_split:
        raw.notes.append(f"split {n_split} quadrilaterals or polygons into triangles")
    found = _Triangles(points, _joined(triangles), _joined(sources), degree, np.arange(len(points)))
    if (found.sources[1:] < found.sources[:-1]).any():
        found.keep(np.argsort(found.sources, kind="stable"))
    return found


def _weld(raw: RawMesh, found: _Triangles, within_pieces: bool) -> bool:
    """Join coincident points, and say whether there were any."""
    if raw.vertices is None or within_pieces:
        target = representatives(found.points, found.cells[:, :3], within_pieces)
    else:
        corners = found.cells[:, :3].ravel()
        target = found.renumber.copy()
        _, first, which = np.unique(raw.vertices, return_index=True, return_inverse=True)
        target[corners] = corners[first][which]
    kept = target == found.renumber
    if not kept.all():
        raw.notes.append(f"welded {np.count_nonzero(~kept)} repeated points along seams")
        found.points = found.points[kept]
        found.renumber = (np.cumsum(kept) - 1)[target]
        found.cells = found.renumber[found.cells]
    collapsed = (found.cells[:, :3] == found.cells[:, [1, 2, 0]]).any(axis=1)
    if within_pieces and collapsed.any():
        raw.notes.append(f"dropped {collapsed.sum()} triangles that repeat a point")
        found.keep(~collapsed)
    return not kept.all()


def _drop_repeats(found: _Triangles, same_as: np.ndarray) -> None:
    """Keep one of equal triangles. Gmsh 2 lists an element once for each of its groups."""
    corners = np.sort(found.cells[:, :3], axis=1)
    order = np.lexsort(corners.T)
    new = np.concatenate([[True], np.diff(corners[order], axis=0).any(axis=1)])
    same_as[found.sources[order]] = found.sources[order[new]][np.cumsum(new) - 1]
    found.keep(np.sort(order[new]))


def _parts(raw: RawMesh, dimension: int, sources: np.ndarray, same_as: np.ndarray) -> Parts:
    """For each group, the positions in the ascending `sources` of its cells."""
    parts = {}
    groups = {name: x for (d, name), x in raw.groups.items() if d == dimension}
    for (given, name), members in raw.groups.items():
        if given is None:
            groups[name] = groups.get(name, []) + members
    sizes = np.bincount(sources, minlength=raw.n_cells) if groups else sources
    ends = np.cumsum(sizes) if groups else sources
    for name, members in groups.items():
        numbers = same_as[np.concatenate(members)]
        counts = sizes[numbers]
        total = counts.sum()
        if total:
            parts[name] = np.repeat(ends[numbers] - np.cumsum(counts), counts) + np.arange(total)
    tags = {tag: name for tag, name in raw.tags[dimension].items() if name in parts}
    return Parts("region" if dimension == 2 else "boundary", parts, tags)


def _edges_among(mesh: Mesh, vertices: np.ndarray) -> np.ndarray:
    """The edges that a set of vertices means: on the boundary,
    and inside if they only make lines.
    """
    is_given = np.zeros(mesh.n_vertices, bool)
    is_inner = np.ones(mesh.n_vertices, bool)
    is_given[vertices[vertices >= 0]] = True
    is_inner[mesh.edges[mesh.select_edges()]] = False
    is_chosen = is_given[mesh.edges].all(axis=1)
    n_inner = mesh.topology.n_interior_edges
    fills = (is_given[mesh.cells].all(axis=1) & is_inner[mesh.cells].any(axis=1)).any()
    if fills or is_chosen[n_inner:].any():
        is_chosen[:n_inner] &= is_inner[mesh.edges[:n_inner]].any(axis=1) & (not fills)
    return mesh.edges[is_chosen]


def _boundaries(raw: RawMesh, mesh: Mesh, found: _Triangles) -> Parts:
    """Turn the file's lines and sets of nodes into named boundaries."""
    is_vertex = np.bincount(found.cells[:, :3].ravel(), minlength=len(found.points)) > 0
    vertex_of = np.where(is_vertex, np.cumsum(is_vertex) - 1, -1)[found.renumber]
    parts = mesh.boundaries
    if raw.lines:
        numbers, ends = (np.concatenate(part) for part in zip(*raw.lines, strict=True))
        edges = mesh.topology.find_edges(vertex_of[ends])
        n_lost = np.count_nonzero(edges < 0)
        if n_lost:
            raw.notes.append(f"dropped {n_lost} lines that are no triangle's edge")
        order = np.flatnonzero(edges >= 0)
        order = order[np.argsort(numbers[order], kind="stable")]
        parts = _parts(raw, 1, numbers[order], np.arange(raw.n_cells))
        parts = parts.replaced(lambda members: mesh.edges[np.unique(edges[order[members]])])
    among = {
        name: _edges_among(mesh, vertex_of[np.concatenate(nodes)])
        for name, nodes in raw.node_sets.items()
        if name not in mesh.regions and name not in parts
    }
    return Parts("boundary", {**parts, **{k: x for k, x in among.items() if len(x)}}, parts.tags)


def _remarks(raw: RawMesh, mesh: Mesh, label: str) -> list[str]:
    """Describe dropped sets, open seams and overlaps. An overlap also gets a warning."""
    named = [name for _, name in raw.groups] + list(raw.node_sets)
    lost = [x for x in dict.fromkeys(named) if x not in mesh.regions and x not in mesh.boundaries]
    remarks = [f"dropped the sets {lost[:20]}, which hold no triangle and no edge"] * bool(lost)
    count = coincident_vertices(mesh)
    if count:
        remarks.append(
            f"left {count} coincident points unjoined, so there is a slit or an open seam; "
            f"weld=True joins them"
        )
    place = overlap(mesh)
    if place is not None:
        remarks.append(
            f"pieces of the mesh overlap, as at ({place[0]:.6g}, {place[1]:.6g}), and are not "
            f"joined. Likely the shapes were meshed without being cut where they meet, which in "
            f"Gmsh takes BooleanFragments or occ.fragment"
        )
        warn(f"{label}: {remarks[-1]}")
    return remarks


def build(raw: RawMesh, weld: bool | None, label: str) -> Mesh:
    """Check, split and weld what a reader found, and make the mesh with its names and `repairs`."""
    if not raw.faces or raw.points is None:
        raise MeshError("; ".join(["the file holds no triangles", *raw.notes[:5]]))
    check_size(sum(len(x.numbers) for x in raw.faces))
    points = as_points(raw.points)
    for numbers, nodes in [x[:2] for x in raw.faces] + raw.lines:
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(points):
            outside = ((nodes < 0) | (nodes >= len(points))).any(axis=1).argmax()
            raise MeshError(f"cell {numbers[outside]} refers to a point that does not exist")
    found = _triangles(raw, points)
    same_as = np.arange(raw.n_cells)
    seams = raw.seams if weld is None else "all" if weld else "none"
    is_welded = seams != "none" and _weld(raw, found, seams == "all")
    if raw.may_repeat:
        _drop_repeats(found, same_as)
    try:
        mesh = Mesh.from_nodes(
            found.points, found.cells, found.degree, _parts(raw, 2, found.sources, same_as)
        )
    except MeshError as error:
        raise MeshError(f"{error}" + " (once welded; try weld=False)" * is_welded) from None
    if raw.lines or raw.node_sets:
        mesh.boundaries = _boundaries(raw, mesh, found)
    mesh.cell_data = {name: values[found.sources] for name, values in raw.data.items()}
    mesh.repairs = (*raw.notes, *mesh.repairs, *_remarks(raw, mesh, label))
    return mesh
