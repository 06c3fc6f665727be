"""Choose a reader for a file, and name the file in whatever goes wrong."""

import importlib
import os
from pathlib import Path
from types import ModuleType
from typing import Protocol, runtime_checkable

import numpy as np

from bbgpu.core.types import FilePath
from bbgpu.mesh import Mesh, MeshError

from .building import build
from .formats import reader_for
from .raw import RawMesh
from .source import contents, without_gz


def parse_file(path: Path) -> RawMesh:
    data = contents(path)
    path = without_gz(path)
    if not data or data.isspace():
        raise MeshError("the file is empty")
    raw: RawMesh = _reader(reader_for(path, data) or "via_meshio").parse(data, path)
    return raw


@runtime_checkable
class MeshioMesh(Protocol):
    """What is needed of a `meshio.Mesh`, so that meshio need not be imported."""

    points: np.ndarray
    cells: list


def _reader(name: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.readers.{name}")


def read_mesh(path: FilePath | MeshioMesh, *, weld: bool | None = None) -> Mesh:
    """Read a triangulation, with its named parts and its curved cells.

    The formats are Gmsh, Abaqus, Netgen, FreeFEM, Triangle, Nastran, Medit, VTK, XDMF, MED, SU2,
    OBJ, OFF, PLY and STL, also gzipped; and through meshio some others.

    Parameters
    ----------
    path : str, path or meshio.Mesh
    weld : bool, optional
        Join coincident points along open seams. By default in STL and OBJ, and between the
        separate cells or pieces of a VTK file.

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
            return build(raw, weld, label)
    except MeshError as error:
        raise MeshError(f"{label}: {error}") from None
    except (ValueError, LookupError, ArithmeticError, TypeError) as error:
        # The readers name the faults that they foresee. A damaged file can hold others.
        raise MeshError(
            f"{label}: something in it is not understood, so it is damaged or uses a feature that "
            f"is not supported ({type(error).__name__}: {error})"
        ) from error
