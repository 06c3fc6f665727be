"""A device that runs out of memory: how to tell, and how to ask less of it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import FallbackError


class DeviceMemoryError(MemoryError):
    """A job is known beforehand not to fit on the device."""


def is_short_of_device_memory(error: BaseException | None) -> bool:
    """Whether this error, or one that led to it, says that the device's memory ran out."""
    while error is not None and not isinstance(error, FallbackError):
        is_cupys = isinstance(error, MemoryError) and type(error).__module__.startswith("cupy")
        if is_cupys or isinstance(error, DeviceMemoryError):
            return True
        error = error.__context__
    return False


class _ChunkLimit(threading.local):
    """How many times this thread halves its chunks, after running out of memory."""

    halvings = 0  # of the chunks


chunk_limit = _ChunkLimit()


@contextmanager
def smaller_chunks(halvings: int) -> Iterator[None]:
    before = chunk_limit.halvings
    chunk_limit.halvings = max(halvings, chunk_limit.halvings)
    try:
        yield
    finally:
        chunk_limit.halvings = before
