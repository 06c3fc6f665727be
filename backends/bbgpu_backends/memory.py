"""A device that runs out of memory: how to tell, and how to ask less of it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from .errors import FallbackError


class DeviceMemoryError(MemoryError):
    """It can be told beforehand that something does not fit on the device."""


def is_short_of_device_memory(error: BaseException | None) -> bool:
    """Also if that is only what led to this error."""
    while error is not None and not isinstance(error, FallbackError):
        is_cupys = isinstance(error, MemoryError) and type(error).__module__.startswith("cupy")
        if is_cupys or isinstance(error, DeviceMemoryError):
            return True
        error = error.__context__
    return False


class _Caution(threading.local):
    halvings = 0  # of the chunks


caution = _Caution()


@contextmanager
def smaller_chunks(halvings: int) -> Iterator[None]:
    before = caution.halvings
    caution.halvings = max(halvings, caution.halvings)
    try:
        yield
    finally:
        caution.halvings = before
