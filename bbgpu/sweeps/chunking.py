"""How samples are cut into chunks, and how chunks are spread over threads."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.multifrontal import SymbolicFactorization
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.operator import Operator
from bbgpu_backends import HOST, Backend
from bbgpu_backends.threads import free_threads, thread_count

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels

Item = TypeVar("Item")
Result = TypeVar("Result")
# Entries of factors that a thread works through between two chances to save and to report
# progress: about a second, by `costs.ENTRY`.
ENTRIES_PER_ROUND = 150_000_000
CACHE_BYTES = 1 << 24  # a thread's share of the last-level cache, as measured best
WIDEST = 1024


class ChunkLayout(NamedTuple):
    """The size of the chunks in which a batch's matrices are factorized."""

    width: int  # samples
    lanes: int  # a chunk is padded to a multiple of so many samples; 1 without kernels
    entries: int  # of one sample's factors
    is_threaded: bool = True  # whether several chunks may be worked on at once

    @staticmethod
    def of(operator: Operator, n_vectors: int, is_wide: bool = False) -> "ChunkLayout | None":
        """Lay out matrices like this one, each with room for so many vectors beside its factors.

        Returns None if the multifrontal solver cannot take several of them at once.
        """
        return ChunkLayout.for_dofs(
            operator.dofs, operator.kernels, operator.is_complex, n_vectors, is_wide
        )

    @staticmethod
    def for_dofs(
        dofs: FreeDofs, kernels: "Kernels | None", is_complex: bool, n_vectors: int, is_wide: bool
    ) -> "ChunkLayout | None":
        """The same. With `is_wide`, a chunk has as many vectors of samples as the cache holds."""
        backend = dofs.backend
        symbolic = SymbolicFactorization.of(dofs)
        itemsize = 16 if is_complex else 8
        if not symbolic.local.is_local or not dofs.size:
            return None
        if kernels is None:
            levels = symbolic.levels(dofs)
            entries = levels.entries + 4 * levels.largest + n_vectors * dofs.size
            width = backend.working_bytes() // (itemsize * entries)
            return ChunkLayout(max(1, width), 1, levels.entries)
        lanes = kernels.lanes(complex if is_complex else float)
        entries = symbolic.schedule(kernels, lanes).packs
        needed = thread_count() * lanes * itemsize * (2 * entries + n_vectors * dofs.size)
        width = (
            cached_width(itemsize * (entries + n_vectors * dofs.size), lanes) if is_wide else lanes
        )
        return ChunkLayout(width, lanes, entries) if needed < backend.memory() // 2 else None

    def split(self, samples: np.ndarray) -> list[np.ndarray]:
        """Cut samples into chunks, which are narrower than `width` if threads would else
        be idle.
        """
        n_threads = free_threads() if self.lanes > 1 else 1
        n_chunks = -(-len(samples) // (self.width * n_threads)) * n_threads
        n_vectors = -(-len(samples) // (self.lanes * max(n_chunks, 1)))
        return split(samples, self.lanes * max(n_vectors, 1))

    def chunk(self, samples: np.ndarray, backend: Backend) -> Chunk:
        """Make a chunk, whose last sample is repeated if the lanes must be filled."""
        missing = -len(samples) % self.lanes
        return Chunk(np.pad(samples, (0, missing), "edge"), backend)

    def max_pending(self, backend: Backend, most_per_thread: int) -> int:
        """Count the chunks that are solved before their results are handed on."""
        if not self.is_threaded:
            return 1
        per_thread = ENTRIES_PER_ROUND // max(1, self.entries * self.width)
        return threads_of(backend) * max(1, min(per_thread, most_per_thread))


def cached_width(bytes_each: int, lanes: int) -> int:
    """The samples that a thread works on at once: whole vectors, and about `CACHE_BYTES`.

    The interpreter's lock is held between kernels, so threads scale only if each call is long.
    """
    return lanes * int(np.clip(CACHE_BYTES // (bytes_each * lanes), 1, WIDEST // lanes))


def split(samples: np.ndarray, size: int) -> list[np.ndarray]:
    return [samples[start : start + size] for start in range(0, len(samples), size)]


def threads_of(backend: Backend) -> int:
    return thread_count() if backend is HOST else 1


def map_chunks(
    backend: Backend, solve: Callable[[Item], Result], chunks: Sequence[Item], *, max_pending: int
) -> Iterator[Result]:
    """Yield `solve(chunk)` for each chunk, in order, using all threads.

    It works in rounds of `max_pending` chunks, which bounds the memory. No thread runs while the
    caller has a result, so what the caller learns reaches the next round whatever the timing.
    """
    for start in range(0, len(chunks), max_pending):
        yield from backend.run_all(solve, chunks[start : start + max_pending], are_long=True)
