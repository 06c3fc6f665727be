"""What a failed solve or a fallback looks like to the caller."""

import os
import sys
import warnings

OUR_FRAMES = ("bbgpu", "contextlib", "functools")  # the last two through decorators


class SolveError(RuntimeError):
    """A problem has no unique solution, or no solver reached one."""


class FallbackError(SolveError):
    """A fallback was needed while BBGPU_FALLBACK=0 forbids it."""


class FallbackWarning(UserWarning):
    """Work moved to a slower device or solver. The result is still checked."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the library, which is the one the user can change."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def announce_fallback(message: str) -> None:
    if os.environ.get("BBGPU_FALLBACK", "1").strip() == "0":
        raise FallbackError(f"{message} (BBGPU_FALLBACK=0 forbids this)")
    warn(message, FallbackWarning)


def describe(error: BaseException) -> str:
    """One line for an exception from a third-party library."""
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0]}" if lines else "")
