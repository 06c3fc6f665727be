"""VTK's cell types, which its legacy and XML formats share."""

import numpy as np

from bbgpu.mesh import MeshError

from ...raw import RawMesh, refuse_volume

LINE = 3
POLYLINE = 4
TRIANGLE = 5
STRIP = 6
POLYGON = 7
PIXEL = 8
QUAD = 9
QUADRATIC_TRIANGLE = 22
LAGRANGE_TRIANGLE = 69
CURVED_LINES = (21, 35, 68)
QUADRATIC_QUADS = {23: 8, 28: 9}
VOLUMES = {
    10: "tetrahedra",
    24: "tetrahedra",
    71: "tetrahedra",
    11: "voxels",
    12: "hexahedra",
    25: "hexahedra",
    29: "hexahedra",
    72: "hexahedra",
    13: "prisms",
    14: "pyramids",
    42: "polyhedra",
}
# The parts of polygonal data, in the order in which their cells are numbered.
POLYDATA = {"verts": 2, "lines": POLYLINE, "polys": POLYGON, "strips": STRIP}


def add_cells(raw: RawMesh, nodes: np.ndarray, ends: np.ndarray, types: np.ndarray) -> None:
    """Add cells of any of VTK's types. Cell i has nodes[ends[i - 1] : ends[i]]."""
    counts = np.diff(ends, prepend=0)
    if len(types) != len(ends) or (counts < 0).any() or counts.sum() != len(nodes):
        raise MeshError("the cells' offsets, types and connectivity do not fit together")
    all_starts = ends - counts
    all_cells = raw.take_numbers(len(ends))
    for kind in np.unique(types).tolist():
        if kind in VOLUMES:
            raise refuse_volume(VOLUMES[kind])
    for kind, size in np.unique(np.column_stack([types, counts]), axis=0).tolist():
        chosen = (types == kind) & (counts == size)
        starts = all_starts[chosen]
        cells = all_cells[chosen]
        table = nodes[starts[:, None] + np.arange(size)]
        degree = round(((8 * size + 1) ** 0.5 - 3) / 2)
        if kind in (0, 1, 2):
            raw.skipped("point cells")
        elif kind in (LINE, POLYLINE):
            raw.add_polylines(nodes, starts, counts[chosen], cells)
        elif kind in CURVED_LINES and size > 1:
            raw.add_lines(table[:, :2], cells)
        elif kind == POLYGON or (kind, size) in ((TRIANGLE, 3), (QUAD, 4)):
            raw.add_polygons(nodes, starts, counts[chosen], cells)
        elif (kind, size) == (PIXEL, 4):
            raw.add_faces(table[:, [0, 1, 3, 2]], cells)
        elif kind == STRIP and size > 2:
            steps = np.arange(size - 2)
            pattern = np.column_stack([steps + steps % 2, steps + 1 - steps % 2, steps + 2])
            raw.add_faces(table[:, pattern].reshape(-1, 3), np.repeat(cells, size - 2))
        elif (
            kind in (QUADRATIC_TRIANGLE, LAGRANGE_TRIANGLE)
            and degree > 0
            and (degree + 1) * (degree + 2) == 2 * size
        ):
            raw.add_faces(table, cells, 3, degree)
        elif QUADRATIC_QUADS.get(kind) == size:
            raw.add_faces(table, cells, 4, 2)
        else:
            raise MeshError(
                f"cell {cells[0]} has VTK type {kind} and {size} points, which cannot be read"
            )
