"""How samples are cut into chunks, and chunks into rounds on all threads."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import SymbolicFactorization
from bbgpu.systems.operator import Operator
from bbgpu_backends import HOST, Backend, FallbackError
from bbgpu_backends.memory import is_short_of_device_memory
from bbgpu_backends.threads import thread_count

Item = TypeVar("Item")
Result = TypeVar("Result")
ROUND_SECONDS = 1.0  # between two chances to save and to report progress
LONGEST_ROUND = 18  # items for each thread


class ChunkLayout(NamedTuple):
    """Of the chunks in which matrices are factorized."""

    width: int  # or zero, if samples must go one by one
    must_fill: bool  # a vector's lanes
    entries: int  # of one sample's factors

    @staticmethod
    def of(operator: Operator, n_vectors: int) -> "ChunkLayout":
        """For matrices like this one, each of which needs room for so many vectors."""
        dofs = operator.dofs
        backend = operator.backend
        kernels = operator.kernels
        fronts = SymbolicFactorization.of(dofs)
        item = 8 * (1 + operator.is_complex)
        if not fronts.local.is_local or not operator.size:
            return ChunkLayout(0, False, 0)
        if kernels is None:
            levels = fronts.levels(dofs)
            each = item * (levels.entries + 4 * levels.largest + n_vectors * operator.size)
            return ChunkLayout(max(1, backend.working_bytes() // each), False, levels.entries)
        lanes = kernels.lanes(complex if operator.is_complex else float)
        entries = fronts.schedule(kernels, lanes).cells
        needed = thread_count() * lanes * item * (2 * entries + n_vectors * operator.size)
        return ChunkLayout(lanes * (needed < backend.memory() // 2), True, entries)

    def split(self, samples: np.ndarray) -> list[np.ndarray]:
        return [samples[i : i + self.width] for i in range(0, len(samples), self.width)]

    def chunk(self, samples: np.ndarray, backend: Backend) -> Chunk:
        missing = (self.width - len(samples)) * self.must_fill
        return Chunk(np.pad(samples, (0, missing), "edge"), backend)


def threads_of(backend: Backend) -> int:
    return thread_count() if backend is HOST else 1


def attempt(work: Callable[[], Result]) -> Result | None:
    """None if it fails. Alone, each sample will then say what is wrong with it."""
    try:
        with np.errstate(all="ignore"):
            return work()
    except (FallbackError, Warning):
        raise
    except Exception as error:
        if is_short_of_device_memory(error):
            raise
        return None


def in_rounds(
    backend: Backend, work: Callable[[Item], Result], items: Sequence[Item], are_bulky: bool
) -> Iterator[tuple[Item, Result | None]]:
    """Attempt each item. Bulky results are held only a few at a time."""
    threads = threads_of(backend)
    each = 1
    start = 0
    while some := items[start : (start := start + each * threads)]:
        began = time.monotonic()
        results = backend.run_all(lambda x: attempt(lambda: work(x)), some, are_long=True)
        fitting = int(each * ROUND_SECONDS / (time.monotonic() - began + 1e-9))
        each = max(1, min(fitting, 2 if are_bulky else LONGEST_ROUND))
        yield from zip(some, results, strict=True)
