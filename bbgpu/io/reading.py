"""Choose a reader for a file, and name the file in whatever goes wrong."""

import importlib
import os
import re
from pathlib import Path
from types import ModuleType
from typing import Protocol, runtime_checkable

import numpy as np

from bbgpu.core.types import FilePath
from bbgpu.mesh import Mesh, MeshError

from .raw import RawMesh
from .scanning import without_encoding

READERS = {
    ".msh": "gmsh", ".msh2": "gmsh", ".msh4": "gmsh", ".obj": "obj", ".off": "off", ".ply": "ply",
    ".stl": "stl", ".mesh": "medit", ".meshb": "medit", ".vtk": "legacy_vtk", ".vtu": "xml_vtk",
    ".vtp": "xml_vtk",
}  # fmt: skip
SIGNATURES = {
    "gmsh": rb"\s*\$MeshFormat",
    "ply": rb"\s*ply\s",
    "legacy_vtk": rb"\s*# vtk DataFile",
    "medit": rb"\s*MeshVersionFormatted",
}


def parse_file(path: Path) -> RawMesh:
    data = without_encoding(path.read_bytes())
    if not data or data.isspace():
        raise MeshError("the file is empty")
    named = READERS.get(path.suffix.lower())
    name = named or next((n for n, start in SIGNATURES.items() if re.match(start, data)), None)
    if name is None:
        return _reader("via_meshio").parse_path(path)
    return _reader(name).parse(data)


@runtime_checkable
class MeshioMesh(Protocol):
    points: np.ndarray
    cells: list


def _reader(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.readers.{name}")


def read_mesh(path: FilePath | MeshioMesh, *, weld: bool | None = None) -> Mesh:
    """Read Gmsh, OBJ, OFF, PLY, STL, Medit, VTK, VTU, or what meshio reads.

    Parameters
    ----------
    path : str, path or meshio.Mesh
    weld : bool, optional
        Join coincident points along open seams. By default in STL and OBJ only.

    Returns
    -------
    Mesh
        Its `repairs` lists all that was changed or left out.

    Raises
    ------
    MeshError
        If the file is damaged, or holds no triangulation.

    Examples
    --------
    >>> sorted(bb.read_mesh("examples/cavity.msh").regions)
    ['air', 'core']
    """
    if not isinstance(path, MeshioMesh | str | os.PathLike):
        raise TypeError(f"expected a path or a meshio.Mesh, not {type(path).__name__}")
    label = "the meshio mesh" if isinstance(path, MeshioMesh) else os.fspath(path)
    try:
        with np.errstate(all="ignore"):
            raw = (
                _reader("via_meshio").convert(path)
                if isinstance(path, MeshioMesh)
                else parse_file(Path(path))
            )
            return raw.build(raw.has_seams if weld is None else weld)
    except MeshError as error:
        raise MeshError(f"{label}: {error}") from None
    except (ValueError, LookupError, ArithmeticError, TypeError) as error:
        # The readers name the faults that they foresee. A damaged file can hold others.
        raise MeshError(
            f"{label}: the file is damaged ({type(error).__name__}: {error})"
        ) from error
