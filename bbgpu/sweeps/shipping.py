"""A study as bytes for other processes, in which a memory-mapped array goes by its file."""

import io
import zlib
from typing import NamedTuple

import numpy as np

from .study import UNPICKLABLE, Study

SMALLEST_BY_FILE = 1 << 20  # bytes
ROWS_COMPARED = 64  # to see that a worker's file is the one that is mapped here


class OtherFileError(OSError):
    """A worker cannot see a mapped file, or sees another under its name."""


class MappedView(NamedTuple):
    """Where an array lies in a file, and a checksum of some of its rows."""

    path: str
    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    checksum: int

    @staticmethod
    def of(array: np.ndarray) -> "MappedView | None":
        """Describe a view of a file, or return None if its bytes are not those of a named file."""
        whole = array
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if not isinstance(whole, np.memmap) or not whole.filename or whole.mode == "c":
            return None
        offset = whole.offset + array.ctypes.data - whole.ctypes.data
        layout = array.dtype, array.shape, array.strides
        return MappedView(str(whole.filename), offset, *layout, _checksum(array))

    def opened(self) -> np.ndarray:
        try:
            file = np.memmap(self.path, mode="r")
            array = np.ndarray(self.shape, self.dtype, file, self.offset, self.strides)
        except (OSError, ValueError, TypeError) as error:  # the last two: it is too short
            raise OtherFileError(f"a worker cannot map {self.path} ({error})") from None
        if _checksum(array) != self.checksum:
            raise OtherFileError(f"a worker finds other numbers in {self.path}")
        return array


def _checksum(array: np.ndarray) -> int:
    rows = np.linspace(0, len(array) - 1, ROWS_COMPARED).astype(int).tolist()
    return zlib.crc32(b"".join(array[row, ...].flat[:1024].tobytes() for row in rows))


def serialized(study: Study, by_file: bool) -> bytes:
    """Pickle a study with its functions. With `by_file`, mapped arrays stay in their files."""
    import cloudpickle

    class StudyPickler(cloudpickle.Pickler):
        """Sends a large view of a file as its description."""

        def reducer_override(self, value: object) -> object:
            if by_file and isinstance(value, np.ndarray) and value.nbytes >= SMALLEST_BY_FILE:
                view = MappedView.of(value)
                if view is not None:
                    return MappedView.opened, (view,)
            return super().reducer_override(value)

    stream = io.BytesIO()
    try:
        StudyPickler(stream).dump(study)
    except UNPICKLABLE as error:
        raise TypeError(f"the problem cannot be sent to workers: {error}") from error
    return stream.getvalue()
