"""What a failed solve or a fallback looks like to the caller."""

import logging
import os
import sys
import warnings

OUR_FRAMES = ("bbgpu", "contextlib", "functools")  # the last two through decorators
# What native libraries raise if they are missing, do not fit the machine, or give up on a matrix.
# The errors of CUDA, cuBLAS, cuSPARSE, cuSOLVER and SuperLU are all RuntimeErrors.
LIBRARY_ERRORS = (ImportError, OSError, RuntimeError, MemoryError, ValueError, OverflowError)
USER_NOTE = "This was raised by a function that was passed to bbgpu."

logger = logging.getLogger("bbgpu")
logger.addHandler(logging.NullHandler())


class SolveError(RuntimeError):
    """A problem has no unique solution, or no solver reached one.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> bb.solve(bb.stiffness(V), bb.load(V, 1))  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    SingularError: the problem is singular. Likely causes: ...
    """


class SolverFailure(SolveError):
    """One way to solve broke down. Another may succeed."""

    def __init__(self, reason: str, out_of_memory: bool = False) -> None:
        super().__init__(reason)
        self.out_of_memory = out_of_memory


class FallbackError(SolveError):
    """A fallback was needed while BBGPU_FALLBACK=0 forbids it."""


class FallbackWarning(UserWarning):
    """Work moved to a slower device or solver. The result is still checked.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=bb.FallbackWarning):
    ...     V = bb.H1(bb.unit_square(1), 1, backend="cupy")  # NumPy, if there is no GPU
    """


class UserCode:
    """A block that runs a user's function. An error within it gets a note, and goes on.

    Such a function may raise anything. The note is how a sweep tells that from a bug of ours.
    """

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception) and not is_from_user_code(error):
            # Unlike add_note, this works on an exception that is a frozen dataclass.
            vars(error).setdefault("__notes__", []).append(USER_NOTE)


def is_from_user_code(error: BaseException) -> bool:
    return USER_NOTE in getattr(error, "__notes__", ())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside the library, which is the one the user can change."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(OUR_FRAMES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def announce_fallback(message: str) -> None:
    """Log and warn that work leaves a GPU or its solver, or raise if that is forbidden."""
    logger.warning("%s", message)
    if os.environ.get("BBGPU_FALLBACK", "1").strip() == "0":
        raise FallbackError(f"{message} (BBGPU_FALLBACK=0 forbids this)")
    warn(message, FallbackWarning)


def describe(error: BaseException) -> str:
    """One line for an exception from a third-party library."""
    lines = str(error).strip().splitlines()
    return type(error).__name__ + (f": {lines[0]}" if lines else "")
