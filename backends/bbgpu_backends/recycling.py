"""Large host buffers that one chunk of a job hands on to the next.

The allocator returns such memory to the system at once, and having it mapped and cleared anew can
take as long as the arithmetic that is done in it.
"""

import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

SMALLEST = 1 << 19  # bytes; the allocator itself reuses smaller blocks
MOST_IDLE = 1 << 27  # bytes that may lie unused while more are taken from the system
CACHE_LINE = 64


class _Buffers:
    """The idle buffers of all running jobs, the oldest first."""

    def __init__(self) -> None:
        self.n_jobs = 0
        self.idle: list[memoryview] = []
        self.lock = threading.RLock()  # the garbage collector may return a buffer at any time

    def take(self, size: int) -> memoryview | None:
        """Remove an idle buffer that is at most a quarter too large, or make room for a new one."""
        with self.lock:
            for i in reversed(range(len(self.idle))):
                if size <= len(self.idle[i]) <= size + size // 4:
                    return self.idle.pop(i)
            while sum(map(len, self.idle)) > MOST_IDLE:
                del self.idle[0]
        return None

    def put(self, buffer: memoryview) -> None:
        with self.lock:
            if self.n_jobs:
                self.idle.append(buffer)


_buffers = _Buffers()


@contextmanager
def recycling() -> Iterator[None]:
    """Within the block, the memory of arrays from `aligned_bytes` is reused when they are gone."""
    with _buffers.lock:
        _buffers.n_jobs += 1
    try:
        yield
    finally:
        with _buffers.lock:
            _buffers.n_jobs -= 1
            if not _buffers.n_jobs:
                _buffers.idle.clear()


def _allocated(size: int) -> np.ndarray:
    raw = np.empty(size + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + size]


def is_recycled(size: int) -> bool:
    return size >= SMALLEST and _buffers.n_jobs > 0


def aligned_bytes(size: int) -> np.ndarray:
    """Uninitialized bytes that start on a cache line."""
    if not is_recycled(size):
        return _allocated(size)
    buffer = _buffers.take(size) or _allocated(size).data
    array = np.frombuffer(buffer, np.uint8, size)  # which all its views keep alive
    weakref.finalize(array, _buffers.put, buffer).atexit = False
    return array
