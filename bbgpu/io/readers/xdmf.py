"""XDMF, as DOLFINx and meshio write it. Grids on the first one's points give tags."""

import math
import re
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import MAX_TAGS, RawMesh, refuse_volume
from ..scanning import Stream, integers, numbers, tree
from ..source import required
from .hdf5 import dataset, opened

CORNERS = {"polyvertex": 1, "polyline": 2, "edge": 2, "triangle": 3, "tri": 3, "polygon": 0}
CORNERS |= {"quadrilateral": 4, "quad": 4}
# The names of a mixed topology's cells.
CODES = {1: "polyvertex", 2: "polyline", 3: "polygon", 4: "triangle", 5: "quadrilateral"}
CODES |= {34: "edge3", 35: "quad9", 36: "tri6", 37: "quad8"}
Block = tuple[int, np.ndarray]  # the corners and the nodes of some cells


def _shape(name: str) -> tuple[int, int]:
    """The corners and the nodes."""
    if re.match("tet|hex|wedge|pyramid|polyhedron|code ([6-9]|16|3[89]|4[0189]|50)$", name):
        raise refuse_volume(f"cells of type {name}")
    stem = name.rstrip("0123456789")
    if stem not in CORNERS:
        raise MeshError(f"XDMF cells of type {name!r} cannot be read")
    return CORNERS[stem], int(name[len(stem) :] or CORNERS[stem])


class _XdmfFile:
    """The XML tree of a file, whose references and heavy data it can follow."""

    def __init__(self, data: bytes, path: Path) -> None:
        self.root = tree(data)
        self.path = path

    def _found(self, pointer: str) -> list[Element]:
        """Follow a reference, in the few kinds of XPath that writers use."""
        path = re.sub(r"^xpointer\((.*)\)$", r"\1", pointer.strip())
        path = re.sub(r"/\*\[self::.*\]$", "/*", path.replace("/Xdmf/", "./", 1))
        try:
            return self.root.findall("." + path if path.startswith("/") else path)
        except (SyntaxError, KeyError):
            raise MeshError(f"the reference {pointer!r} cannot be followed") from None

    def child(self, grid: Element, tag: str) -> Element | None:
        """A grid's own element of some tag, or one that it includes."""
        pointers = [x.get("xpointer", "") for x in grid if x.tag.endswith("include")]
        return next(
            (x for x in (*grid, *(y for p in pointers for y in self._found(p))) if x.tag == tag),
            None,
        )

    def values(self, owner: Element) -> np.ndarray:
        """Read an element's array: from the XML, from HDF5, or from a binary file."""
        item = owner.find("DataItem")
        pointer = None if item is None else item.get("Reference")
        if item is not None and pointer:
            item = next(iter(self._found((item.text or "") if pointer == "XML" else pointer)), None)
        if item is None or item.get("ItemType", "Uniform") != "Uniform":
            raise MeshError(f"a {owner.tag} has no plain array of data")
        shape = tuple(map(int, item.get("Dimensions", "").split()))
        text = item.text or ""
        what = f"the {owner.tag}"
        kind = item.get("Format", "XML")
        if kind == "HDF":
            name, _, inner = text.strip().rpartition(":")
            with opened(required(self.path, name)) as file:
                values = dataset(file, inner)
        elif kind == "Binary":
            number_type = item.get("NumberType", item.get("DataType", "Float"))
            code = number_type[0].lower() + item.get("Precision", "4")
            order = ">" if item.get("Endian") == "Big" else "<"
            stream = Stream(
                required(self.path, text).read_bytes(), what, int(item.get("Seek", 0)), order
            )
            values = stream.read(math.prod(shape), code)
        else:
            values = numbers(text.encode(), what, b"")
        if values.size != math.prod(shape):
            raise MeshError(
                f"{what} announces {math.prod(shape):,} values, but holds {values.size:,}"
            )
        return values.reshape(shape)

    def blocks(self, topology: Element) -> list[Block]:
        """Read a topology as blocks of cells of one shape."""
        name = topology.get("TopologyType", topology.get("Type", "")).lower().replace("_", "")
        values = integers(self.values(topology), "the cells") - int(topology.get("BaseOffset", 0))
        if name != "mixed":
            corners, size = _shape(name)
            size = int(
                topology.get("NodesPerElement", values.shape[1] if values.ndim == 2 else size)
            )
            return [(corners, values.reshape(-1, size))]
        stream = Stream(values.ravel().copy(), "the cells")
        blocks = []

        def layout() -> tuple[np.dtype, list[str]]:
            code = stream.count()
            size = _shape(CODES.get(code, f"code {code}"))[1]
            size = len(stream.read(stream.count() if code <= 3 else size, "i8"))
            head = ["code", "size"][: 1 + (code <= 3)]
            return np.dtype([*((x, "i8") for x in head), ("nodes", "i8", (size,))]), head

        for run in stream.runs(
            int(topology.get("NumberOfElements", topology.get("Dimensions", 0))), layout
        ):
            blocks.append((_shape(CODES[int(run["code"][0])])[0], run["nodes"]))
        stream.require_end()
        return blocks

    def arrays(self, grid: Element, raw: RawMesh) -> dict[str, np.ndarray]:
        arrays = {}
        for attribute in grid.iterfind("Attribute"):
            if attribute.get("Center") == "Cell":
                arrays[attribute.get("Name", "")] = self.values(attribute)
            else:
                raw.skipped(f"the array {attribute.get('Name')!r}")
        return arrays


def _add(raw: RawMesh, corners: int, nodes: np.ndarray) -> np.ndarray:
    root = (8 * nodes.shape[1] + 1) ** 0.5
    if corners == 1:
        raw.skipped("point cells")
        return raw.take_numbers(len(nodes))
    if corners == 2:
        return raw.add_lines(nodes[:, :2])
    if corners == 3 and root.is_integer():
        return raw.add_faces(nodes, None, 3, int(root - 3) // 2)
    if corners and nodes.shape[1] not in (4, 8, 9):
        raise MeshError(f"cells of {corners} corners and {nodes.shape[1]} nodes cannot be read")
    return raw.add_cells(nodes) if corners else raw.add_faces(nodes)


def _same_cells(raw: RawMesh, corners: int, nodes: np.ndarray) -> np.ndarray:
    """The numbers of faces that have been added, from their corners."""
    known = [x for x in raw.faces if x.corners == corners]
    rows = np.sort(np.vstack([*(x.nodes[:, :corners] for x in known), nodes[:, :corners]]), axis=1)
    order = np.lexsort(rows.T)
    is_first = np.append(True, np.diff(rows[order], axis=0).any(axis=1))
    first = np.empty(len(rows), int)
    first[order] = order[is_first][np.cumsum(is_first) - 1]
    if (first >= len(rows) - len(nodes)).any():
        raise MeshError("a grid of tags holds cells that the mesh does not")
    return np.asarray(np.concatenate([x.numbers for x in known])[first[len(rows) - len(nodes) :]])


def _add_grid(
    raw: RawMesh,
    blocks: list[Block],
    arrays: dict[str, np.ndarray],
    has_tags: bool,
    tagged: set[int],
) -> None:
    """Add the tags or data of a grid of faces or lines. Only a dimension's first tags are plain."""
    cells = np.concatenate([(_same_cells if c > 2 else _add)(raw, c, x) for c, x in blocks])
    dimension = min(blocks[0][0] - 1, 2)
    for name, values in arrays.items():
        is_whole = values.size == len(cells) and (values == values.round()).all()
        if has_tags and dimension and is_whole and len(np.unique(values)) <= MAX_TAGS:
            prefix = f"{name}=" if dimension in tagged else ""
            raw.add_tags(integers(values.ravel(), name), cells, dimension, prefix)
            tagged.add(dimension)
        elif dimension == 2 and len(values) == len(cells) == sum(len(x.numbers) for x in raw.faces):
            raw.data[name] = np.zeros((raw.n_cells, *values.shape[1:]))
            raw.data[name][cells] = values
            raw.data[name] = raw.data[name][:, 0] if values.shape[1:] == (1,) else raw.data[name]
        else:
            raw.skipped(f"the array {name!r}")


def parse(data: bytes, path: Path) -> RawMesh:
    """Read the first grid as the mesh, and later grids on its points as tags."""
    file = _XdmfFile(data, path)
    raw = RawMesh()
    if any(
        x.get("CollectionType") == "Spatial" and len(x.findall("Grid")) > 1
        for x in file.root.iter("Grid")
    ):
        raise MeshError("a spatial collection of grids cannot be read; merge them, or save as VTU")
    later = {y for x in file.root.iter("Grid") for y in x.findall("Grid")[1:]}  # steps in time
    grids = [
        (x, file.child(x, "Topology"), file.child(x, "Geometry")) for x in file.root.iter("Grid")
    ]
    first = None
    tagged = set[int]()
    for grid, topology, geometry in grids:
        if topology is None or geometry is None or grid in later:
            continue
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ"))
        if kind not in ("XY", "XYZ"):
            raise MeshError(f"a geometry of type {kind} cannot be read")
        if first is None:
            first = geometry
            raw.points = file.values(geometry).reshape(-1, len(kind))
            for block in file.blocks(topology):
                _add(raw, *block)
            raw.add_arrays(file.arrays(grid, raw))
            tagged = {2} if raw.groups else tagged
        elif geometry is not first and not np.array_equal(file.values(geometry), raw.points):  # type: ignore[arg-type]
            raw.skipped(f"the grid {grid.get('Name')!r}, which has other points")
        else:
            arrays = file.arrays(grid, raw)
            if arrays:
                _add_grid(raw, file.blocks(topology), arrays, grid.find("Time") is None, tagged)
    if "gmsh:physical" in raw.data:
        raw.groups.pop((None, 0), None)
    maps = [
        x
        for info in file.root.iter("Information")
        if "<map" in (info.text or "")
        for x in tree((info.text or "").encode())
    ]
    raw.name_tags({(int(x.get("dim", 2)), int(x.text or 0)): x.get("key", "") for x in maps})
    return raw
