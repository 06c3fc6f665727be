"""One value or array for each sample: in memory, or if that would be much, in a file."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

IN_MEMORY = 1 << 23  # bytes of a column of arrays
BLOCK = 1 << 22
LARGEST_DETACHED = 1 << 30  # bytes, which are copied in about a second
TOKEN = 16  # bytes after the rows, by which a checkpoint knows its file


class Column:
    """An array with a row for each sample, NaN where nothing was written.

    A large one is in a file, which is written plainly and read by mapping.
    """

    def __init__(
        self, array: np.ndarray, file: IO[bytes] | None = None, path: str | None = None
    ) -> None:
        self.array = array
        self.file = file
        self.path = path
        self.token = ""

    @staticmethod
    def empty(shape: tuple[int, ...], dtype: np.dtype, stem: str | None) -> "Column":
        """Make a column of NaN.

        Its file's name starts with `stem`; without that, the file is temporary.
        """
        size = dtype.itemsize * int(np.prod(shape))
        if len(shape) == 1 or size <= IN_MEMORY:
            return Column(np.full(shape, np.nan, dtype))
        path = None if stem is None else f"{stem}.{dtype.name}"
        token = os.urandom(TOKEN)
        if path and os.path.exists(path):
            os.unlink(path)  # an older result may still map it
        file = open(path, "w+b") if path else tempfile.TemporaryFile()  # noqa: SIM115
        block = np.full(BLOCK // dtype.itemsize, np.nan, dtype).tobytes()
        try:
            for start in range(0, size, BLOCK):
                file.write(block[: size - start])
            file.write(token)
            file.flush()
        except OSError:  # what has been written would keep a full disk full
            with suppress(OSError):
                file.close()
            if path:
                os.unlink(path)
            raise
        column = Column(np.memmap(file, dtype, "r", shape=shape), file, path)
        column.token = token.hex()
        return column

    @staticmethod
    def beside(path: str, shape: tuple[int, ...], dtype: np.dtype, token: str) -> "Column":
        """Map the file that an unfinished checkpoint left beside it."""
        file = open(path, "rb")  # noqa: SIM115
        size = dtype.itemsize * int(np.prod(shape))
        file.seek(size)
        if file.read().hex() != token:
            file.close()
            raise ValueError(f"{path} belongs to another run")
        column = Column(np.memmap(file, dtype, "r", shape=shape), file, path)
        column.token = token
        return column

    def __del__(self) -> None:
        if self.file:
            self.file.close()

    def __reduce__(self) -> tuple:
        return Column, (np.array(self.array),)

    @property
    def is_writable(self) -> bool:
        return self.file.writable() if self.file else not isinstance(self.array, np.memmap)

    def blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Samples and their rows. A file is read plainly, so that no mapped pages pile up."""
        array = self.array
        step = max(1, BLOCK // array[:1].nbytes)
        for start in range(0, len(array), step):
            rows = array[start : start + step]
            if isinstance(array, np.memmap) and self.file:
                self.file.seek(array.offset + start * array[:1].nbytes)
                rows = np.frombuffer(self.file.read(rows.nbytes), array.dtype).reshape(rows.shape)
            yield start + np.arange(len(rows)), rows

    def fitted(self, dtype: np.dtype, stem: str | None) -> "Column":
        """Return itself if it can take values of this type, or else a copy that can."""
        dtype = np.result_type(self.array.dtype, dtype)
        if dtype == self.array.dtype and self.path and not self.is_writable:
            self.__del__()
            self.file = open(self.path, "r+b")  # noqa: SIM115
        if dtype == self.array.dtype and self.is_writable:
            return self
        return self.copied(stem, dtype)

    def copied(self, stem: str | None, dtype: np.dtype | None = None) -> "Column":
        other = Column.empty(self.array.shape, dtype or self.array.dtype, stem)
        for samples, rows in self.blocks():
            other.write(samples, rows)
        return other

    def detached(self) -> "Column":
        """Copy a mapped column to a temporary file, so that its own file can be replaced.

        Windows and its network shares forbid that while it is mapped. Elsewhere it is allowed, so
        a column stays where it is if copying would take long, or if there is no room.
        """
        if self.file and (self.array.nbytes <= LARGEST_DETACHED or sys.platform == "win32"):
            with suppress(OSError):
                return self.copied(None)
        return self

    def write(self, samples: np.ndarray, rows: np.ndarray) -> None:
        if self.file is None:
            self.array[samples] = rows
            return
        rows = np.broadcast_to(rows, (len(samples), *self.array.shape[1:]))
        breaks = np.flatnonzero(np.diff(samples) != 1) + 1
        for run, own in zip(np.split(samples, breaks), np.split(rows, breaks), strict=True):
            if len(run):
                self.file.seek(int(run[0]) * self.array[:1].nbytes)
                self.file.write(np.ascontiguousarray(own, self.array.dtype).data)
        self.file.flush()
