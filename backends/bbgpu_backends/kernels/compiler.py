"""How kernels are compiled and cached, and the width of this processor's vectors."""

import glob
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target

from ..errors import describe, logger

Function = TypeVar("Function", bound=Callable)
if numba.config.DISABLE_JIT:
    raise ImportError("NUMBA_DISABLE_JIT is set")

DAMAGE = (OSError, EOFError, pickle.UnpicklingError)

_FEATURES = cpu_target.target_context.codegen().magic_tuple()[2].split(",")
# Doubles in a vector, and vectors in a column of the register tile. On narrower processors the
# compiler uses two registers for a vector.
WIDTH, TILE = (8, 4) if "+avx512f" in _FEATURES else (4, 2)
# Numba notices a change only in a kernel's own file.
_VERSION = zlib.crc32(
    b"".join(Path(__file__).with_name(f"{x}.py").read_bytes() for x in ("simd", "compiler"))
)


class _OptionalCache(FunctionCache):
    """Numba's cache, without which work goes on if it is full, read-only or damaged."""

    def files(self) -> list[Path]:
        return list(Path(self.cache_path).glob(glob.escape(self._impl.filename_base) + "*"))

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except DAMAGE as error:
            logger.warning("a cached kernel cannot be read (%s)", describe(error))
            return None

    def save_overload(self, signature: object, result: object) -> None:
        try:
            super().save_overload(signature, result)
        except DAMAGE as error:
            logger.warning("a compiled kernel cannot be cached (%s)", describe(error))
            # What was written in part would keep a full disk full, or stay unreadable.
            for path in self.files():
                with suppress(OSError):
                    path.unlink()


def kernel(function: Function) -> Function:
    """Compile a function, with a cache on disk, to run without the GIL.

    It may not allocate, which spares it reference counts.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    function.__qualname__ += f"_{_VERSION:x}"
    compiled = numba.njit(**options)(function)
    # Beside the source, or in the user's cache folder if the installation is read-only.
    with suppress(RuntimeError, OSError):  # there is nowhere to write
        compiled._cache = _OptionalCache(function)
    return compiled


def is_cached(compiled: Callable) -> bool:
    """Whether this version of a kernel is on disk for this Python, in any of its variants."""
    cache = compiled._cache  # type: ignore[attr-defined]
    return isinstance(cache, _OptionalCache) and bool(cache.files())


def helper(function: Function) -> Function:
    """Compile a function that only kernels call. It is cached as part of them."""
    options = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
    return numba.njit(no_cfunc_wrapper=True, **options)(function)


class _CompilationNotice(event.Listener):
    """Tells the user once that kernels are being compiled. Loading from the cache is silent."""

    has_spoken = False

    def on_start(self, happening: event.Event) -> None:
        ours = happening.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and not self.has_spoken and sys.stderr is not None:
            self.has_spoken = True
            print("bbgpu: compiling CPU kernels, once; this takes some seconds", file=sys.stderr)

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())
