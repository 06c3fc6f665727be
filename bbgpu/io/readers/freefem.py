"""FreeFEM's .msh. Its labels become tags."""

from pathlib import Path

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import Stream, integers, numbers, plain_text


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the points, triangles and edges of a planar or a surface mesh."""
    text = plain_text(data)
    values = numbers(text, "the FreeFEM mesh", text)
    stream = Stream(values, "the FreeFEM mesh")
    n_points, n_triangles, n_edges = stream.read(3, "i8").tolist()
    if len(values) == 3 + 4 * n_points + 5 * n_triangles + 4 * n_edges:
        raise refuse_volume("tetrahedra")
    dimension = 3 if len(values) == 3 + 4 * n_points + 4 * n_triangles + 3 * n_edges else 2
    if dimension == 3 and len(text.lstrip().split(b"\n", 2)[1].split()) == 3:
        raise MeshError("there are more values than the counts announce")
    raw = RawMesh(stream.read((dimension + 1) * n_points, "f8").reshape(-1, dimension + 1)[:, :-1])
    for count, size in (n_triangles, 3), (n_edges, 2):
        rows = integers(stream.read((size + 1) * count, "i8"), "the cells").reshape(-1, size + 1)
        raw.add_tags(rows[:, -1], raw.add_cells(rows[:, :-1] - 1), size - 1)
    stream.require_end()
    return raw
