"""Meshes and fields as VTU files of Lagrange cells, and series of them, for ParaView."""

import base64
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from bbgpu import bernstein
from bbgpu.calculus.evaluation import OnMesh
from bbgpu.calculus.expressions import Arithmetic, Samples
from bbgpu.core.atomic import atomic_write
from bbgpu.core.checks import check_integer
from bbgpu.core.types import FilePath, Name, Numbers
from bbgpu.mesh import Mesh
from bbgpu.mesh.parts import Parts
from bbgpu.physics import WaveguideMode, WaveguideModes
from bbgpu.problems.eigs import Modes
from bbgpu.sweeps.store.result import Sweep
from bbgpu_backends import to_numpy, warn

from .cells import lagrange_triangle
from .seams import coincident_vertices

FORMAT_ARRAY = "bbgpu_format"
VERSION = 1
CORNERS_ARRAY = "bbgpu_corners"
LINE = 3
TRIANGLE = 5
LAGRANGE_TRIANGLE = 69
MAPPED_DEGREE = 4  # of the cells that stand in for an analytic map


Writable: TypeAlias = OnMesh | WaveguideMode | Sequence["Writable"] | Mapping[str, "Writable"]


def named_fields(item: object, name: str = "") -> dict[str, OnMesh]:
    """The fields in a field, a mode, or any nesting of them."""
    if isinstance(item, Arithmetic) and item.batch:
        item = item.samples
    if isinstance(item, OnMesh):
        return {name or "u": item}
    if isinstance(item, WaveguideMode):
        item = {
            part: getattr(item, part)
            for part in ("E_t", "E_z", "H_t", "H_z")
            if np.isfinite(item.n_eff)
        }
    elif isinstance(item, Modes | WaveguideModes | Samples | list | tuple):
        stem = "" if name else "mode_" if isinstance(item, Modes | WaveguideModes) else "u_"
        item = {f"{stem}{i}": entry for i, entry in enumerate(item)}
    if not isinstance(item, Mapping):
        raise TypeError(
            f"expected a mesh, a field, modes or a dict of them, not {type(item).__name__}"
        )
    nested = [
        named_fields(entry, f"{name}_{key}" if name else str(key)) for key, entry in item.items()
    ]
    return {key: field for fields in nested for key, field in fields.items()}


def _add_array(parent: Element, name: str, values: np.ndarray) -> None:
    """Add an array in base64. A complex one becomes two."""
    if re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", name):
        raise ValueError(f"the name {name!r} holds a control character, which XML cannot")
    if np.iscomplexobj(values):
        _add_array(parent, f"{name}_real", values.real)
        _add_array(parent, f"{name}_imag", values.imag)
        return
    if any(array.get("Name") == name for array in parent):
        raise ValueError(f"two arrays would be named {name!r}")
    values = values.astype(
        np.dtype("u1" if values.dtype == bool else values.dtype).newbyteorder("<")
    )
    kind = values.dtype.name.title().replace("Uint", "UInt")
    array = SubElement(parent, "DataArray", type=kind, Name=name, format="binary")
    if values.ndim > 1:
        array.set("NumberOfComponents", str(int(np.prod(values.shape[1:]))))
    array.set("NumberOfTuples", str(len(values)))
    array.text = base64.b64encode(values.nbytes.to_bytes(8, "little") + values.tobytes()).decode()


def _in_space(values: np.ndarray) -> np.ndarray:
    """Planar vectors and tensors get a zero third row, as ParaView's filters expect."""
    return np.pad(values, [(0, 0)] + [(0, int(size == 2)) for size in values.shape[1:]])


def _array_name(parts: Parts, name: Name) -> str:
    """Name the array of a part so that the reader gets the same name and tag back."""
    if isinstance(name, int | np.integer):
        return f"{parts.kind} tag:{name}"
    tags = [tag for tag, known in parts.tags.items() if known == name]
    return f"{parts.kind} tag:{tags[0]}:{name}" if tags else f"{parts.kind}:{name}"


def _shared_nodes(mesh: Mesh, degree: int) -> np.ndarray:
    """Number the nodes as (n_triangles, nodes in Bernstein order). Vertices keep their numbers."""
    n = mesh.n_triangles
    inner = bernstein.dimension(degree) - 3 * degree
    along = (
        mesh.n_vertices
        + mesh.topology.cell_edges[:, :, None] * (degree - 1)
        + np.arange(degree - 1)
    )
    inside = mesh.n_vertices + mesh.n_edges * (degree - 1) + np.arange(n * inner).reshape(n, inner)
    return np.hstack([mesh.cells, along.reshape(n, 3 * degree - 3), inside])


def write_vtu(path: FilePath, item: Mesh | Writable, *, degree: int | None = None) -> None:
    """Write a file for ParaView, atomically.

    Each cell has its own points, so that jumps show. A complex field is written as two,
    `name_real` and `name_imag`.

    Parameters
    ----------
    path : str or path
    item : Mesh, field, expression, modes, or a dict of them by name
        A mesh is written with its named parts.
    degree : int, optional
        Of the Lagrange cells. By default the fields' own, on which they are exact.

    Returns
    -------
    None

    Raises
    ------
    ValueError
        If the fields are on different meshes.

    Examples
    --------
    >>> bb.write_vtu("mesh.vtu", bb.unit_square(2))
    >>> bb.read_mesh("mesh.vtu").n_triangles
    8
    """
    fields = {} if isinstance(item, Mesh) else named_fields(item)
    meshes: list = [field.mesh for field in fields.values()] or [item]
    mesh = meshes[0]
    if not isinstance(mesh, Mesh) or any(other is not mesh for other in meshes):
        raise ValueError("a file needs one or more fields, all on the same mesh")
    if degree is None:
        shape_degree = getattr(mesh.geometry, "degree", MAPPED_DEGREE if mesh.curved else 1)
        degree = max([shape_degree, *(field.degree for field in fields.values())])
        degree = min(degree, bernstein.MAX_DEGREE + 1)  # an expression's may be any
    degree = check_integer(degree, "degree", 1, bernstein.MAX_DEGREE + 1)
    barycentric = bernstein.indices(degree).T / degree
    n = mesh.n_triangles
    nodes = (
        np.arange(n * barycentric.shape[1]).reshape(n, -1)
        if fields
        else _shared_nodes(mesh, degree)
    )
    points = np.empty((nodes.max() + 1, mesh.dimension))
    points[nodes] = mesh.positions(barycentric)
    forward, backward = (
        bernstein.position(degree, lagrange_triangle(degree)[:, p]) for p in ([0, 1, 2], [0, 2, 1])
    )
    cells = np.where(mesh.orientation[:, None] > 0, nodes[:, forward], nodes[:, backward])
    boundaries = {} if fields else {name: mesh.select_edges(name) for name in mesh.boundaries}
    lines = np.unique(np.concatenate([np.zeros(0, int), *boundaries.values()]))

    root = Element(
        "VTKFile",
        type="UnstructuredGrid",
        version="1.0",
        byte_order="LittleEndian",
        header_type="UInt64",
    )
    grid = SubElement(root, "UnstructuredGrid")
    overall = SubElement(grid, "FieldData")
    _add_array(overall, FORMAT_ARRAY, np.array([VERSION]))
    if fields and coincident_vertices(mesh):  # so that a reader leaves the slit open
        corners = np.where(mesh.orientation[:, None] > 0, mesh.cells, mesh.cells[:, [0, 2, 1]])
        _add_array(overall, CORNERS_ARRAY, corners.ravel())
    if isinstance(item, Modes):
        _add_array(overall, "eigenvalues", item.values.ravel())
    elif isinstance(item, WaveguideModes):
        _add_array(overall, "n_eff", item.n_eff.ravel())
    piece = SubElement(
        grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(n + len(lines))
    )
    _add_array(SubElement(piece, "Points"), "Points", _in_space(points))
    topology = SubElement(piece, "Cells")
    counts = [n, len(lines)]
    _add_array(
        topology,
        "connectivity",
        np.concatenate([cells.ravel(), mesh.edges[lines].ravel()]).astype(np.int64),
    )
    _add_array(topology, "offsets", np.cumsum(np.repeat([cells.shape[1], 2], counts)))
    _add_array(
        topology,
        "types",
        np.repeat([LAGRANGE_TRIANGLE if degree > 1 else TRIANGLE, LINE], counts).astype(np.uint8),
    )
    point_data = SubElement(piece, "PointData")
    cell_data = SubElement(piece, "CellData")
    for name, field in fields.items():
        values = to_numpy(field.sample(barycentric)).reshape(*field.shape, -1)
        _add_array(point_data, name, _in_space(np.moveaxis(values, -1, 0)))
    every = np.arange(n + len(lines))
    for part, triangles in mesh.regions.items():
        _add_array(cell_data, _array_name(mesh.regions, part), np.isin(every, triangles))
    for part, edges in boundaries.items():
        _add_array(
            cell_data,
            _array_name(mesh.boundaries, part),
            np.isin(every, n + np.searchsorted(lines, edges)),
        )
    for name, values in mesh.cell_data.items():
        _add_array(
            cell_data, name, np.pad(values, [(0, len(lines))] + [(0, 0)] * (values.ndim - 1))
        )
    _write_xml(path, root)


def _write_xml(path: FilePath, root: Element) -> None:
    with atomic_write(path) as file:
        ElementTree(root).write(file, encoding="utf-8", xml_declaration=True)


def write_series(
    path: FilePath,
    items: Sweep | Arithmetic | Sequence[Mesh | Writable],
    values: Numbers | None = None,
    *,
    degree: int | None = None,
) -> None:
    """Write a series for ParaView: a .pvd file, and VTU files beside it.

    Parameters
    ----------
    path : str or path
    items : Sweep, a batch of fields, or a sequence of what `write_vtu` takes
    values : 1-D array, optional
        The time axis. By default a sweep's first parameter, or the sample numbers.
    degree : int, optional
        As in `write_vtu`.

    Returns
    -------
    None

    Raises
    ------
    ValueError
        Unless there is one real value for each item.

    Examples
    --------
    >>> u = bb.H1(bb.unit_square(2), 1).interpolate(1)
    >>> bb.write_series("steps.pvd", [u, 2 * u], [0.0, 0.5])
    >>> bb.read_mesh("steps_0001.vtu").n_triangles
    8
    """
    path = Path(path)
    items = items.samples if isinstance(items, Arithmetic) else items
    if values is None and isinstance(items, Sweep):
        values = next((x for x in items.parameters.values() if x.dtype.kind in "iuf"), None)
    times = np.arange(len(items)) if values is None else to_numpy(values)
    if times.shape != (len(items),) or times.dtype.kind not in "iuf":
        raise ValueError(f"values must be {len(items)} real numbers")
    solved = ~np.isnan(items.residuals) if isinstance(items, Sweep) else np.ones(len(items), bool)
    if isinstance(items, Samples):
        solved = items.batch.finite_samples()
    if not solved.all():
        warn(f"the series leaves out {np.count_nonzero(~solved)} samples that have no solution")
    root = Element("VTKFile", type="Collection", version="1.0")
    collection = SubElement(root, "Collection")
    for i in np.flatnonzero(solved).tolist():
        name = f"{path.stem}_{i:04d}.vtu"
        write_vtu(path.with_name(name), items[i], degree=degree)
        SubElement(collection, "DataSet", timestep=repr(times[i].item()), file=name)
    _write_xml(path, root)
