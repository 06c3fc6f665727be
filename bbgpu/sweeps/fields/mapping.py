"""The study of a function that takes batches of a few samples, and returns their outputs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Batch, on_host
from bbgpu.core.checks import batch_length
from bbgpu_backends import HOST, Backend, SolveError, to_numpy
from bbgpu_backends.errors import UserCode
from bbgpu_backends.threads import job_size_scaled

from .. import fingerprint
from ..chunking import cached_width, map_chunks, split, threads_of
from ..errors import result_or_error
from ..study import Outcome, Record, Study
from .journal import Journal, recording

FIRST_WIDTH = 8  # samples: a vector of the widest processors
DEVICE_SHARE = 4  # of a device's working memory, a chunk's factors take one part in so many
ROUND_BYTES = 1 << 25  # of outputs, that wait to be stored
LONGEST_ROUND = 4  # chunks for each thread, which is all that a checkpoint can lose


class OutputError(TypeError):
    """The function returns something of the wrong kind or shape, which is no sample's fault."""


class ChunkOutputs(NamedTuple):
    """What the function gave for some samples, on the host, and what its solves noted."""

    samples: np.ndarray
    outputs: dict[str, np.ndarray]
    journal: Journal


class MappedStudy(Study[None]):
    """Calls function(*batches) on chunks of the arrays' rows, on all threads.

    The first chunks are narrow. The factors that they make show how many samples suit the cache.
    """

    def __init__(self, function: Callable, arrays: Sequence[Batch], backend: Backend) -> None:
        self.function = function
        self.arrays = arrays
        self.backend = backend
        self.n_samples = batch_length(map(len, arrays)) or 0
        self.names = []

    # Checkpoints

    def signature(self) -> np.ndarray:
        digests = fingerprint.of_text("map_samples")
        for batch in self.arrays:
            digests += fingerprint.of_batch(batch)
        return np.array(digests, complex)

    def functions(self) -> dict[str, object]:
        return {"function": self.function}

    def rechecked(self, sample: int, record: Record, noise_level: float) -> Outcome:
        """Call the function for one sample. Noise goes into its arrays."""
        (outcome,) = self._outcomes(self._call(np.array([sample]), noise_level))
        return outcome

    def solution(self, sample: int, record: Record) -> None:
        raise TypeError("map_samples keeps no fields: return what you need of them as outputs")

    # Solving

    def _call(self, samples: np.ndarray, noise_level: float = 0.0) -> ChunkOutputs:
        """Call the function on its own copies of some rows, and check what it returns."""
        batches = []
        for batch in self.arrays:
            rows = batch.rows(samples).array
            rows = np.array(rows) if isinstance(rows, np.ndarray) else rows * 1
            batches.append(Batch(rows * (1 + noise_level) if noise_level else rows))
        journal = Journal(len(samples))
        with UserCode(), recording(journal), job_size_scaled(-(-self.n_samples // len(samples))):
            returned = self.function(*batches)
            if not isinstance(returned, Mapping) or not all(isinstance(x, str) for x in returned):
                raise OutputError(
                    f"the function must return a dict of arrays by name, not {returned!r}"
                )
            outputs = {name: _checked(name, x, len(samples)) for name, x in returned.items()}
        return ChunkOutputs(samples, outputs, journal)

    def _call_or_error(self, samples: np.ndarray) -> ChunkOutputs | Exception:
        return result_or_error(partial(self._call, samples))

    def solve(self, samples: np.ndarray) -> Iterator[Outcome]:
        backend = HOST if self.has_left_device else self.backend
        n_threads = threads_of(backend)
        sizes = self.cached("sizes", dict[str, int])
        while len(samples):
            width = self._width(backend, sizes.get("work"), len(samples))
            per_thread = ROUND_BYTES // (n_threads * width * sizes.get("outputs", ROUND_BYTES))
            count = n_threads * int(np.clip(per_thread, 1, LONGEST_ROUND))
            chunks = split(samples[: count * width], width)
            samples = samples[count * width :]
            results = map_chunks(backend, self._call_or_error, chunks, max_pending=count)
            for chunk, result in zip(chunks, results, strict=True):
                yield from self._traced(chunk, result, sizes)

    def _width(self, backend: Backend, bytes_each: int | None, n_left: int) -> int:
        """The samples of the next chunks: as many as fit, but so that all threads end together."""
        if bytes_each is None:
            return FIRST_WIDTH
        if backend is not HOST:
            return max(1, backend.working_bytes() // (DEVICE_SHARE * bytes_each))
        width = cached_width(bytes_each, FIRST_WIDTH)
        n_chunks = -(-n_left // (width * threads_of(backend))) * threads_of(backend)
        return FIRST_WIDTH * -(-n_left // (n_chunks * FIRST_WIDTH))

    def _traced(
        self, samples: np.ndarray, result: ChunkOutputs | Exception, sizes: dict[str, int]
    ) -> Iterator[Outcome]:
        """Yield a chunk's outcomes.

        If the function has raised, find the samples at fault by halves.
        """
        if isinstance(result, ChunkOutputs):
            self._require_like_first(result)
            sizes["outputs"] = 1 + sum(x[0].nbytes for x in result.outputs.values())
            given = sum(8 * int(np.prod(batch.shape[1:])) for batch in self.arrays)
            needed = max(result.journal.bytes_each, sizes["outputs"], 16 * given)
            sizes["work"] = max(needed, sizes.get("work", 0))
            yield from self._outcomes(result)
        elif isinstance(result, OutputError):
            raise result
        elif len(samples) == 1:
            yield Outcome.failure(int(samples[0]), result)
        else:
            for half in np.array_split(samples, 2):
                yield from self._traced(half, self._call_or_error(half), sizes)

    def _require_like_first(self, result: ChunkOutputs) -> None:
        """Raise if outputs change their names, or only seem to have a first axis of samples."""
        n = len(result.samples)

        def of_first() -> set[str]:
            if n > 1 and any(n in x.shape[1:] for x in result.outputs.values()):
                alone = self._call_or_error(result.samples[:1])
                if isinstance(alone, OutputError):
                    raise alone
            return set(result.outputs)

        names = self.cached("names", of_first)
        if names != set(result.outputs):
            raise OutputError(
                f"the function has returned {sorted(names)}, and now {sorted(result.outputs)}"
            )

    def _outcomes(self, found: ChunkOutputs) -> Iterator[Outcome]:
        """Yield the good samples together, and then each whose solve or output has failed."""
        journal = found.journal
        reasons = dict(journal.reasons)
        for name, values in found.outputs.items():
            is_lost = ~np.isfinite(values.reshape(len(values), -1)).any(axis=1)
            for i in np.flatnonzero(is_lost).tolist():
                reasons.setdefault(i, f"output {name!r} is not finite")
        good = np.delete(np.arange(len(found.samples)), list(reasons)) if reasons else slice(None)
        if len(reasons) < len(found.samples):
            errors = journal.residuals[good], journal.backward_errors[good]
            outputs = {name: values[good] for name, values in found.outputs.items()}
            yield Outcome(found.samples[good], "direct", *errors, outputs, journal.fallbacks)
        for i, reason in sorted(reasons.items()):
            yield Outcome.failure(int(found.samples[i]), SolveError(reason), journal.fallbacks)


def _checked(name: str, value: object, n_samples: int) -> np.ndarray:
    """An output on the host, with a first axis of samples."""
    if hasattr(value, "mesh"):
        raise OutputError(
            f"output {name!r} is a field: return its values at points, or its coefficients"
        )
    array = on_host([to_numpy(x) for x in value] if isinstance(value, list | tuple) else value)
    if array.dtype.kind not in "biufc":
        raise OutputError(f"output {name!r} must be an array of numbers, not {value!r}")
    if not array.ndim:
        raise OutputError(f"output {name!r} is one number, not one for each sample")
    if len(array) != n_samples:
        raise OutputError(
            f"output {name!r} must have a first axis of samples, but has shape {array.shape} for "
            f"{n_samples} samples"
        )
    return np.array(array, complex if array.dtype.kind == "c" else float, order="C")
