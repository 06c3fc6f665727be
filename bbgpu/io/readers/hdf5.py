"""HDF5 files, through h5py."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from bbgpu.mesh import MeshError

if TYPE_CHECKING:
    import h5py

COMPRESSION = 2000  # more than any filter reaches on a mesh


def opened(source: Path | bytes) -> "h5py.File":
    try:
        import h5py
    except ImportError:
        raise MeshError("its data is in HDF5, which takes h5py, from the extra 'hdf5'") from None
    try:
        return h5py.File(io.BytesIO(source) if isinstance(source, bytes) else source, "r")
    except OSError as error:
        raise MeshError(f"the HDF5 data cannot be opened, and may be truncated ({error})") from None


def dataset(group: "h5py.Group", name: str) -> np.ndarray:
    try:
        stored = group[name]
        if stored.nbytes > COMPRESSION * (stored.id.get_storage_size() + 1000):
            raise MeshError(f"the HDF5 array {name!r} announces more values than it holds")
        return np.asarray(stored[()])
    except (KeyError, OSError, AttributeError, RuntimeError) as error:
        raise MeshError(f"the HDF5 array {name!r} cannot be read ({error})") from None
