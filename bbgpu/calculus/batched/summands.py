"""Coefficients that hold batches, as sums of ordinary coefficients times a number for each sample.

A tensor's components are summands of their own. So an integral is taken for each sample only if
a batch of fields, or a nonlinear function of a batch, is part of the coefficient.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple, cast

import numpy as np

from bbgpu.core.batch import Batch, Chunk, Formula
from bbgpu.core.checks import batch_length
from bbgpu.mesh import Mesh
from bbgpu_backends import HOST, Array, Backend, to_numpy

from ..coefficients import Coefficient, Constant, Evaluable, Shapes, inner_shapes
from ..expressions import with_expressions
from .leaves import shape_of
from .separation import separated


@dataclass(frozen=True)
class Scale:
    """One component of a batch: a number for each sample, or for each sample and triangle."""

    batch: Batch
    component: tuple[int, ...]

    def __len__(self) -> int:
        return len(self.batch)

    def rows(self, samples: np.ndarray) -> "Scale":
        return Scale(self.batch.rows(samples), self.component)

    @property
    def is_uniform(self) -> bool:
        return len(self.batch.shape) == 1 + len(self.component)

    def at(self, samples: np.ndarray, backend: Backend) -> Array:
        """The values of some samples, as (n_triangles or 1, samples)."""
        values = self.batch.take(samples, backend)
        for index in reversed(self.component):
            values = values[..., index]
        if self.is_uniform:
            return values[None, :]
        xp = backend.xp
        # Stored in this order, so that products with them need not be copied again.
        return xp.reshape(xp.reshape(values.mT, (-1,)), (values.shape[1], -1))

    def weights(self) -> np.ndarray | None:
        """One finite number for each sample, or None if it varies over the mesh or is not
        finite.
        """
        if not self.is_uniform:
            return None
        values = to_numpy(self.at(np.arange(len(self)), HOST))[0]
        return values if np.isfinite(values).all() else None


class Summand(NamedTuple):
    """An ordinary coefficient, times a scale that differs by sample, or times one.

    Without a scale, the coefficient may also be a batch of fields or expressions.
    """

    coefficient: object
    scale: Scale | None


def batches_in(value: object) -> Iterator[Batch | Evaluable]:
    """Yield the batches of numbers, of fields and of expressions within a coefficient."""
    if isinstance(value, Batch) or (isinstance(value, Evaluable) and value.batch):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from batches_in(entry) if not isinstance(entry, int | float) else ()


def length_of(value: object) -> int | None:
    return batch_length(len(x) if isinstance(x, Batch) else x.batch for x in batches_in(value))


def replaced(value: object, change: Callable[[Batch | Evaluable], object]) -> object:
    """The coefficient with something else for each of its batches."""
    if length_of(value) is None:
        return value
    if isinstance(value, Batch | Evaluable):
        return change(value)
    if isinstance(value, Mapping):
        return {name: replaced(entry, change) for name, entry in value.items()}
    assert isinstance(value, tuple | list)
    return tuple(replaced(entry, change) for entry in value)


def sample_of(value: object, sample: int, shapes: Shapes, n: int) -> object:
    """The ordinary coefficient that a batched one is in one sample."""

    def pick(batch: Batch | Evaluable) -> object:
        if isinstance(batch, Evaluable):
            return batch.picked(sample)
        values = to_numpy(batch.take(np.array([sample]), HOST))[0]
        anywhere = shapes + inner_shapes(shapes) + ((),)
        return (
            np.moveaxis(values, 0, -1)
            if values.ndim > len(shape_of(batch, anywhere, n))
            else values
        )

    return replaced(value, pick)


def resolved(value: object, mesh: Mesh, backend: Backend) -> object:
    """Give the formulas within a coefficient their meaning on a mesh."""
    if not any(isinstance(x, Formula) for x in batches_in(value)):
        return value
    return with_expressions(cast(Coefficient, value), mesh, backend, Formula)


def rows_of(value: object, chunk: Chunk) -> object:
    """A coefficient of batched fields or expressions, for the samples of a chunk."""
    if chunk.is_all(length_of(value) or 0):
        return value
    return replaced(value, lambda x: cast(Evaluable, x).picked(chunk.samples))


def split(value: object, shapes: Shapes, n: int, elsewhere: object) -> list[Summand]:
    """Write a coefficient as a sum of summands.

    `elsewhere` is a summand's value on others' regions.
    """
    if length_of(value) is None:
        return [Summand(value, None)]
    if isinstance(value, Batch):
        return _components(value, shape_of(value, shapes, n))
    if isinstance(value, Evaluable):
        terms = separated(value) or [(None, value)]
        return [
            Summand(
                x.number if isinstance(x, Constant) else x,
                None if scalars is None else Scale(scalars, ()),
            )
            for scalars, x in terms
        ]
    if isinstance(value, Mapping):
        pieces = {name: split(entry, shapes, n, elsewhere) for name, entry in value.items()}
        blank = dict.fromkeys(value, elsewhere)
        unscaled = {name: [c for c, scale in parts if not scale] for name, parts in pieces.items()}
        fixed = {name: reduce(add, parts) for name, parts in unscaled.items() if parts}
        varying = [
            Summand(blank | {name: c}, s) for name, parts in pieces.items() for c, s in parts if s
        ]
        return [Summand(blank | fixed, None)] * bool(fixed) + varying
    assert isinstance(value, tuple | list)
    inner = inner_shapes(shapes)
    entries = [split(entry, inner, n, elsewhere) for entry in value]
    zero = np.zeros(inner[0]) if inner[0] else 0
    rest = tuple(reduce(add, [c for c, scale in parts if not scale] or [zero]) for parts in entries)
    return [Summand(rest, None)] + [
        Summand(tuple(c if j == i else zero for j in range(len(value))), scale)
        for i, parts in enumerate(entries)
        for c, scale in parts
        if scale
    ]


def _components(batch: Batch, shape: tuple[int, ...]) -> list[Summand]:
    """One summand for each component that is not zero.

    A symmetric tensor's mirrored ones share one.
    """
    if not shape:
        return [Summand(1, Scale(batch, ()))]
    is_used = np.zeros(shape, bool)
    symmetric = len(shape) == 2 and shape[0] == shape[1]
    for piece in batch.pieces():
        is_used |= (piece != 0).reshape(-1, *shape).any(axis=0)
        symmetric = symmetric and np.array_equal(piece, piece.mT, equal_nan=True)
    summands = []
    used = np.argwhere(np.tril(is_used) if symmetric else is_used).tolist()
    for component in map(tuple, used or [[0] * len(shape)]):
        unit = np.zeros(shape)
        unit[component] = unit[component[::-1] if symmetric else component] = 1
        summands.append(Summand(unit, Scale(batch, component)))
    return summands
