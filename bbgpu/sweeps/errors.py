"""Which errors belong to a sample, so that a sweep may go on without it."""

from collections.abc import Callable
from typing import TypeVar

from bbgpu_backends import FallbackError, SolveError
from bbgpu_backends.errors import is_from_user_code
from bbgpu_backends.memory import is_short_of_device_memory

Result = TypeVar("Result")
# Bad data is a ValueError throughout, as are MeshError and NumPy's LinAlgError.
EXPECTED = (SolveError, ValueError, MemoryError)


def result_or_error(work: Callable[[], Result]) -> Result | Exception:
    """Do some work, and return its error if that is `EXPECTED` or came from a user's function.

    Any other error is a bug, and is raised. So is what concerns the whole job: a forbidden
    fallback, a warning that was turned into an error, and a device that is out of memory.
    """
    try:
        return work()
    except (FallbackError, Warning):
        raise
    except Exception as error:  # a user's function may raise any type
        is_expected = isinstance(error, EXPECTED) or is_from_user_code(error)
        if not is_expected or is_short_of_device_memory(error):
            raise
        return error


def changed_since(what: str) -> SolveError:
    return SolveError(
        f"{what} changed since the sweep, so this solution cannot be made again. The outputs "
        f"still hold"
    )
