"""Whether a job is large enough for the compiled CPU kernels."""

import functools
import os
from typing import TYPE_CHECKING

from .errors import describe, logger
from .threads import job_scale

if TYPE_CHECKING:
    from .kernels.interface import Kernels

# These count entries of element matrices. The array path does so many in about the time that it
# takes to load Numba, so smaller jobs never wait for it.
WORTH_LOADING = 1_000_000
# From here on a job loses about a second on the array path, and jobs are seldom run just once.
WORTH_COMPILING = 10_000_000
PATIENCE = 5 * WORTH_COMPILING  # of smaller solves, which then have lost what compiling takes
_forgone: list[int] = []  # the solves that kernels would have served, had they been compiled


def job_size(n_triangles: int, k: int) -> int:
    """The size of a job, in entries of k × k element matrices.

    A triangle's fixed cost counts as sixty entries.
    """
    return n_triangles * (k * k + 60)


@functools.cache
def load_kernels() -> "Kernels | str":
    """Import the compiled kernels, or return the reason why that fails."""
    try:
        from .kernels.interface import Kernels
    except (ImportError, OSError, AttributeError) as error:  # no Numba, or not one that fits
        logger.warning("no compiled kernels (%s); using the array API", describe(error))
        return describe(error)
    return Kernels()


@functools.cache
def were_compiled_before() -> bool:
    """Whether the cache on disk has kernels. It is asked just once."""
    kernels = load_kernels()
    return not isinstance(kernels, str) and kernels.are_cached()


def kernels_for(work: int, may_switch: bool = False) -> "Kernels | None":
    """The kernels, unless a job of this size would lose more by waiting for them than it gains.

    The answer for a size never changes within a process, since a sweep asks once for its layout and
    again for each chunk. A solve that asks only once `may_switch` to kernels in a long loop.
    """
    setting = os.environ.get("BBGPU_KERNELS", "").strip()
    whole = WORTH_COMPILING if setting == "always" else work * job_scale()
    if setting == "0" or whole < WORTH_LOADING:
        return None
    if whole < WORTH_COMPILING and not were_compiled_before():
        if not may_switch:
            return None
        if sum(_forgone) < PATIENCE:
            _forgone.append(work)
            return None
    kernels = load_kernels()
    return None if isinstance(kernels, str) else kernels
