"""MED, as Salome and Gmsh write it. Its groups become regions and boundaries."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bbgpu.mesh import MeshError

from ..raw import RawMesh, refuse_volume
from ..scanning import integers, name_from
from .hdf5 import dataset, opened

if TYPE_CHECKING:
    import h5py

# The nodes of each kind of cell, and how many of them are read.
CELLS = {"SE2": (2, 2), "SE3": (3, 2), "TR3": (3, 3), "TR6": (6, 6)}
CELLS |= {"QU4": (4, 4), "QU8": (8, 8), "QU9": (9, 9)}
VOLUMES = "TE", "T1", "HE", "H2", "PE", "P1", "PY", "POE"
NAME = 80  # bytes


def _groups(file: "h5py.File", path: str) -> dict[str, list[int]]:
    """For each group's name, the numbers of the families that make it."""
    groups: dict[str, list[int]] = {}
    for family in file[path].values() if path in file else ():
        names = dataset(family, "GRO/NOM").tobytes() if "GRO" in family else b""
        for start in range(0, len(names), NAME):
            name = name_from(names[start : start + NAME].partition(b"\0")[0])
            groups.setdefault(name, []).append(int(family.attrs["NUM"]))
    return groups


def _read(file: "h5py.File", raw: RawMesh) -> None:
    """Read the first mesh at its first step, with its groups of cells and of nodes."""
    if not file.get("ENS_MAA"):
        raise MeshError("this HDF5 file holds no MED mesh")
    name, *others = file["ENS_MAA"]
    whole = file["ENS_MAA"][name]
    mesh = whole
    if "NOE" not in whole:
        mesh = next(iter(whole.values()))  # the first step in time
    if whole.attrs.get("REP", 0) or whole.attrs.get("TYP", 0):
        raise MeshError("this MED mesh is a grid, or has a coordinate system that is not Cartesian")
    for other in others:
        raw.skipped(f"the mesh {other!r}")
    if file.get("CHA"):
        raw.skipped("the fields")
    dimension = int(whole.attrs.get("ESP", whole.attrs["DIM"]))
    raw.points = dataset(mesh, "NOE/COO").reshape(dimension, -1).T
    groups = _groups(file, f"FAS/{name}/ELEME")
    for kind, cells in mesh.get("MAI", {}).items():
        if kind.startswith(VOLUMES):
            raise refuse_volume(f"cells of type {kind}")
        if kind == "PO1":
            raw.skipped("point cells")
            continue
        if kind not in CELLS:
            raise MeshError(f"MED cells of type {kind} cannot be read")
        size, used = CELLS[kind]
        numbers = raw.add_cells(
            integers(dataset(cells, "NOD"), "the cells").reshape(size, -1).T[:, :used] - 1
        )
        families = dataset(cells, "FAM") if "FAM" in cells else np.zeros(len(numbers))
        for group, members in groups.items():
            raw.add_group(group, numbers[np.isin(families, members)])
    for group, members in _groups(file, f"FAS/{name}/NOEUD").items():
        raw.node_sets[group] = [np.flatnonzero(np.isin(dataset(mesh, "NOE/FAM"), members))]


def parse(data: bytes, path: Path) -> RawMesh:
    raw = RawMesh()
    with opened(data) as file:
        try:
            _read(file, raw)
        except (OSError, RuntimeError, AttributeError, StopIteration) as error:
            raise MeshError(f"the MED data is damaged ({error})") from None
    return raw
