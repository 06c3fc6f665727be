"""Arrays whose first axis is samples."""

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np
from array_api_compat import array_namespace, device
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from bbgpu_backends import HOST, Array, Backend, to_numpy

from .caching import Cached
from .checks import batch_length, check_sample_count
from .copies import copied_data
from .types import Numbers

LARGEST_COPY = 1 << 24  # bytes: the 16 MB that `batch` promises


SampleIndex: TypeAlias = int | slice | Sequence[int] | Array
"""One sample; or several, by a slice, by their numbers or by a mask."""


def chosen_samples(index: SampleIndex, n_samples: int) -> int | np.ndarray:
    """The sample that an index chooses, or an array of several."""
    given = index if isinstance(index, slice) else to_numpy(index)
    if isinstance(given, np.ndarray) and given.size and given.dtype.kind not in "biu":
        raise TypeError(f"samples are chosen by integers, a slice or a mask, not by {index!r}")
    if isinstance(given, np.ndarray) and not given.ndim:
        return range(n_samples)[int(given)]
    samples = np.arange(n_samples)[given if isinstance(given, slice) or given.size else slice(0)]
    if samples.ndim != 1 or not len(samples):
        raise IndexError(f"a batch needs one or more samples in a row, not shape {samples.shape}")
    return samples


class Batch(NDArrayOperatorsMixin):
    """An array whose first axis is samples.

    If it is large, it is the user's, and is read in pieces.
    """

    __hash__ = object.__hash__
    truth: bool | None = True  # of `==` and `!=` it goes by identity, and `<` has none

    def __init__(self, array: Array) -> None:
        self.array = array
        self.shape = tuple(array.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<batch of {len(self)} samples of shape {self.shape[1:]}>"

    def __bool__(self) -> bool:
        if self.truth is None:
            raise TypeError("a comparison of a batch has a value in each sample: use np.where")
        return self.truth

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(to_numpy(self.array), dtype, copy=copy)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: object, **options: object
    ) -> object:
        """Apply a ufunc in each sample. A field among the inputs makes an expression instead."""
        if method != "__call__":  # a reduction, such as a maximum
            return getattr(ufunc, method)(*map(on_host, inputs), **options)
        if options.keys() - {"out"} or ufunc.nout != 1 or any(hasattr(x, "mesh") for x in inputs):
            return NotImplemented
        if ufunc is np.matmul and all(isinstance(x, Batch | np.ndarray) for x in inputs):
            return _matrix_product(*inputs)
        result = combined(ufunc, inputs)
        if ufunc in (np.equal, np.not_equal):
            result.truth = (inputs[0] is inputs[1]) == (ufunc is np.equal)
        elif ufunc in (np.less, np.less_equal, np.greater, np.greater_equal):
            result.truth = None
        return result

    def __array_function__(
        self, function: Callable, types: tuple, args: tuple, options: dict[str, object]
    ) -> object:
        if any(hasattr(x, "mesh") for x in args):
            return NotImplemented
        if function in (np.where, np.clip) and len(args) == 3 and not options:
            return combined(function, args)
        return inspect.unwrap(function)(*args, **options)

    @property
    def real(self) -> "Batch":
        return combined(np.real, [self])

    @property
    def imag(self) -> "Batch":
        return combined(np.imag, [self])

    def conj(self) -> "Batch":
        return combined(np.conjugate, [self])

    def __getitem__(self, index: SampleIndex | tuple) -> "Batch | Array":
        """The array of one sample, or a batch of several. Further indices apply to each sample."""
        first, *others = index if isinstance(index, tuple) else (index,)
        samples = chosen_samples(slice(None) if first is Ellipsis else first, len(self))
        if first is Ellipsis:
            others = [first, *others]
        if isinstance(samples, int):
            return self.array[(samples, *(others or [...]))]
        rows = self.rows(samples)
        return Batch(rows.array[(slice(None), *others)]) if others else rows

    def rows(self, samples: np.ndarray) -> "Batch":
        """A batch of some samples. If they are evenly spaced, it shares this one's memory."""
        steps = np.diff(samples, prepend=samples[0] - 1)[-max(len(samples) - 1, 1) :]
        step = int(steps[0])
        if step and (steps == step).all():
            stop = int(samples[-1]) + (1 if step > 0 else -1)
            return Batch(self.array[int(samples[0]) : None if stop < 0 else stop : step, ...])
        if isinstance(self.array, np.ndarray):
            return Batch(np.asarray(self.array[samples]))
        xp = array_namespace(self.array)
        return Batch(xp.take(self.array, xp.asarray(samples, device=device(self.array)), axis=0))

    def take(self, samples: np.ndarray, backend: Backend) -> Array:
        """Copy some samples to a backend, in double precision."""
        if isinstance(self.array, np.ndarray) or backend is HOST:
            part = backend.asarray(np.asarray(to_numpy(self.array)[samples]))
        else:
            part = backend.take(self.array, backend.asarray(samples))
        return backend.cast(
            part, backend.xp.complex128 if backend.is_complex(part) else backend.xp.float64
        )

    def checksums(self, samples: np.ndarray) -> np.ndarray:
        """A number for each sample, which any change of its bits changes."""
        values = np.ascontiguousarray(self.take(samples, HOST)).reshape(len(samples), -1)
        words = values.view(np.uint32)
        return words @ (np.arange(words.shape[1], dtype=np.uint32) * np.uint32(2654435762) + 1)

    def features(self, n_entries: int) -> np.ndarray:
        """The same few entries of every sample, as (samples, at most n_entries) on the host."""
        size = int(np.prod(self.shape[1:]))
        chosen = np.sort(np.random.default_rng(0).choice(size, min(size, n_entries), replace=False))
        rows = (piece.reshape(len(piece), -1) for piece in self.pieces())
        return np.vstack([x if size <= n_entries else x[:, chosen] for x in rows])

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield the whole array on the host, a few samples at a time."""
        for chunk in HOST.chunks(len(self), 16 * int(np.prod(self.shape[1:]))):
            yield to_numpy(self.array[chunk, ...])


class Formula(Batch):
    """A function of batches and other coefficients, which waits for a mesh to give it a meaning.

    Its numbers are worked out only if they are asked for, by NumPy's rules within each sample.
    """

    def __init__(self, function: Callable, operands: Sequence[object]) -> None:
        self.function = function
        self.operands = list(operands)
        self.length = batch_length(len(x) for x in operands if isinstance(x, Batch)) or 0

    def __len__(self) -> int:
        return self.length

    def __repr__(self) -> str:
        return f"<batch of {len(self)} samples, by {self.function.__name__}>"

    @cached_property
    def array(self) -> Array:  # type: ignore[override]
        arrays = [x.array if isinstance(x, Batch) else cast(Array, x) for x in self.operands]
        if not all(np.isscalar(x) or x is None or on_host(x).dtype.kind in "biufc" for x in arrays):
            raise ValueError("this batch holds a function or a dict, and is only a coefficient")
        are_batches = [isinstance(x, Batch) for x in self.operands]
        rank = max(np.ndim(x) - is_batch for x, is_batch in zip(arrays, are_batches, strict=True))
        for i in np.flatnonzero(are_batches).tolist():
            arrays[i] = arrays[i][(slice(None), *[None] * (rank + 1 - arrays[i].ndim), ...)]
        with np.errstate(all="ignore"):  # a sample that is not finite fails when it is solved
            return cast(Array, self.function(*arrays))

    @cached_property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return len(self), *self.rows(np.zeros(1, int)).array.shape[1:]

    def rows(self, samples: np.ndarray) -> Batch:
        operands = [x.rows(samples) if isinstance(x, Batch) else x for x in self.operands]
        return Formula(self.function, operands)


def combined(function: Callable, operands: Sequence[object]) -> Batch:
    """Apply a function in each sample: at once if that is cheap and needs no mesh, else later."""
    formula = Formula(function, copied_data(list(operands)))
    batches = [x for x in operands if isinstance(x, Batch)]
    are_plain = all(type(x) is Batch or np.isscalar(x) or x is None for x in operands)
    if not are_plain or len({x.shape[1:] for x in batches} - {()}) > 1:
        return formula
    is_small = all(8 * math.prod(x.shape) <= LARGEST_COPY for x in batches)
    return Batch(formula.array) if is_small else formula


def _matrix_product(left: object, right: object) -> Batch:
    """left @ right in each sample, as for a random field from its modes."""
    a, b = (x.array if isinstance(x, Batch) else cast(Array, x) for x in (left, right))
    if not isinstance(right, Batch):
        return Batch(a @ b)
    is_row = a.ndim == 1 + isinstance(left, Batch)
    product = (a[..., None, :] if is_row else a) @ (b[..., None] if b.ndim == 2 else b)
    product = product[..., 0, :] if is_row else product
    return Batch(product[..., 0] if b.ndim == 2 else product)


class Chunk(Cached):
    """Samples that are worked on together, and what has been worked out for them."""

    def __init__(self, samples: np.ndarray, backend: Backend = HOST) -> None:
        self.samples = samples
        self.backend = backend

    def is_all(self, n_samples: int) -> bool:
        """Whether it holds all of so many samples, in order."""
        return len(self) == n_samples and self.cached(
            "in order", lambda: bool((self.samples == np.arange(n_samples)).all())
        )

    def __len__(self) -> int:
        return len(self.samples)


def batch(array: Numbers) -> Batch:
    """Say that the first axis of an array is samples.

    An array of up to 16 MB is copied. A larger or memory-mapped one is read in chunks, and must
    not change while a sweep runs.

    Parameters
    ----------
    array : array
        As a coefficient or boundary value, also in a tuple or a dict by region: `(samples,)` or
        `(samples, n_triangles)`, each with tensor axes after it. For `mesh.moved`:
        `(samples, n_vertices, dimension)`.

    Returns
    -------
    Batch
        What is made from it is a batch too, for `sweep` and `eigs`. It takes any index,
        and joins in arithmetic with numbers, coefficients, fields and other batches.

    Raises
    ------
    ValueError
        If the array has no first axis, no numbers, no samples or more than 100,000,000.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 2)
    >>> kappa = np.outer([1, 2, 4], np.ones(V.mesh.n_triangles))
    >>> f, ends = bb.load(V, 1), bb.Dirichlet(on=["left", "right"])
    >>> result = bb.sweep(bb.stiffness(V, bb.batch(kappa)), f, ends, outputs={"mean": f})
    >>> (1 / result.outputs["mean"]).round(6).tolist()
    [12.0, 24.0, 48.0]
    """
    if isinstance(array, Batch):
        return array
    check_sample_count(len(array) if isinstance(array, range) else 0)
    given = cast(Array, array) if hasattr(array, "dtype") else np.asarray(array)
    if not given.ndim or not given.shape[0] or getattr(given.dtype, "kind", "f") not in "biufc":
        raise ValueError(
            f"a batch is an array of numbers with one or more samples along its first axis, not "
            f"one of shape {tuple(given.shape)} and type {given.dtype}"
        )
    check_sample_count(given.shape[0])
    if type(given) is np.ndarray:
        return Batch(_copy_if_small(given))
    return Batch(given)


def _copy_if_small(array: np.ndarray) -> np.ndarray:
    """Copy an array if it is small. Of a broadcast view, only the distinct entries count."""
    if array.nbytes <= LARGEST_COPY:
        return array.copy()
    distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    if distinct.nbytes <= LARGEST_COPY:
        return np.broadcast_to(distinct.copy(), array.shape)
    return array


def on_host(given: object) -> np.ndarray:
    """The numbers of a batch, or of anything that makes an array."""
    check_sample_count(len(given) if isinstance(given, range) else 0)
    numbers = to_numpy(given.array if isinstance(given, Batch) else given)
    check_sample_count(len(numbers) if numbers.ndim else 0)
    return numbers
