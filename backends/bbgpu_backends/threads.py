"""Run independent pieces of NumPy work on all cores. NumPy releases the GIL inside each call."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
# Each thread gets so many shares of the work, so that an uneven share leaves no core idle for long.
SHARES = 18
_worker = threading.local()
_limiting = threading.Lock()


def thread_count() -> int:
    """BBGPU_THREADS, else OMP_NUM_THREADS, else the cores that this process may use."""
    for name in ("BBGPU_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit():
            return max(1, int(os.environ[name]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # The work is bound by memory, and the GIL is held between calls: more threads only queue.
    return min(cores or 1, 8)


def free_threads() -> int:
    """The threads over which this one may spread work: just itself, if it is one of a pool."""
    return 1 if getattr(_worker, "busy", False) else thread_count()


def job_scale() -> int:
    """How many times this thread's present work is repeated within its job."""
    return getattr(_worker, "scale", 1)


@contextmanager
def job_size_scaled(times: int) -> Iterator[None]:
    """Count the work within the block so many times, when it is decided whether to compile."""
    before = job_scale()
    _worker.scale = before * times
    try:
        yield
    finally:
        _worker.scale = before


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(internal_api="openblas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin after each product, on cores that our threads or PARDISO's need."""
    if not _limiting.acquire(blocking=False):  # another caller will restore the count
        yield
        return
    # This is ten times as fast as the controller's `limit`, which counts in a small step.
    counts = [(library, library.num_threads) for library in _blas().lib_controllers]
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)
        _limiting.release()


def run_all(
    work: Callable[[Item], Result], items: Sequence[Item], are_long: bool = False
) -> list[Result]:
    """Return work(item) for each item, using threads.

    With `are_long`, one item is worth a thread.
    """
    n_threads = min(free_threads(), len(items) // (1 if are_long else 2)) if len(items) > 1 else 1
    scale = job_scale()
    if n_threads < 2:
        return [work(item) for item in items]
    n_shares = min(len(items), SHARES * n_threads)

    def run_share(share: int) -> list[Result]:
        # Neighbouring items write neighbouring memory; a thread that owns a run of them does not
        # wait for another's page faults.
        _worker.busy = True
        _worker.scale = scale
        start, stop = (i * len(items) // n_shares for i in (share, share + 1))
        return [work(item) for item in items[start:stop]]

    # A pool for each call leaves no thread behind for a fork to copy.
    with one_blas_thread(), ThreadPoolExecutor(n_threads) as pool:
        return [result for share in pool.map(run_share, range(n_shares)) for result in share]


def side_by_side(
    first: Callable[[], Result], second: Callable[[], Result]
) -> tuple[Result, Result]:
    """Run two calls that release the GIL at once, unless the cores are busy already."""
    if getattr(_worker, "busy", False):
        return first(), second()
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(second)
        return first(), other.result()
