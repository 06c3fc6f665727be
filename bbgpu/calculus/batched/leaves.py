"""The leaves by which batches enter expressions: arrays of numbers, and means over samples."""

import math
from typing import cast

import numpy as np

from bbgpu.core.batch import Batch
from bbgpu.core.caching import derived
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points
from bbgpu_backends import HOST, Array, Backend, to_numpy

from ..coefficients import Evaluable, Shapes, Tensor, parse
from ..evaluation import OnMesh

GROUP = 64  # samples that a mean evaluates at once


def shape_of(batch: Batch, shapes: Shapes, n: int) -> tuple[int, ...]:
    """The tensor shape of a batch's values, on a mesh of n triangles."""
    for shape in shapes:
        if batch.shape[1:] in (shape, (n, *shape)):
            return shape
    options = [str((len(batch), *lead, *shape)) for shape in shapes for lead in ((), (n,))]
    raise ValueError(
        f"a batch of shape {batch.shape} does not fit here: on {n} triangles it must have shape "
        f"{' or '.join(options)}, with samples first"
    )


class BatchValues(OnMesh):
    """A number or a tensor for each sample, or for each sample and triangle."""

    is_portable = True

    def __init__(self, numbers: Batch, shapes: Shapes, mesh: Mesh, backend: Backend) -> None:
        self.numbers = numbers
        self.batch = len(numbers)
        self.mesh = mesh
        self.backend = backend
        self.shape = shape_of(numbers, shapes, mesh.n_triangles)
        self.is_uniform = len(numbers.shape) == 1 + len(self.shape)

    def picked(self, samples: int | np.ndarray) -> Evaluable:
        if not isinstance(samples, int):
            return BatchValues(self.numbers.rows(samples), (self.shape,), self.mesh, self.backend)
        values = to_numpy(self.numbers.take(np.array([samples]), HOST))[0]
        values = values if self.is_uniform else np.moveaxis(values, 0, -1)
        return parse(values, (self.shape,), self.mesh, self.backend)

    def features(self, n_entries: int) -> list[np.ndarray]:
        return [self.numbers.features(n_entries)]

    def _table(self, backend: Backend) -> Array:
        """All numbers, as (components, triangles × samples). Chunks of triangles share them."""
        xp = backend.xp
        n = len(self.numbers)
        values = self.numbers.take(np.arange(n), backend)
        values = xp.reshape(values, (n, 1 if self.is_uniform else self.mesh.n_triangles, -1))
        by_component = xp.permute_dims(values, (2, 1, 0))
        shape = (by_component.shape[0], self.mesh.n_triangles, n)
        return xp.reshape(xp.broadcast_to(by_component, shape), (shape[0], -1))

    def values(self, at: Points) -> Tensor:
        backend = at.backend
        table = derived(self, backend, lambda: self._table(backend))
        rows = at.triangles
        own = table[:, rows] if isinstance(rows, slice) else backend.take_columns(table, rows)
        return Tensor(self.shape, [own[i : i + 1, :] for i in range(own.shape[0])])


class SampleMean(OnMesh):
    """The mean of some samples of a batch, at each point."""

    def __init__(self, batch: OnMesh, samples: np.ndarray) -> None:
        self.of = batch
        self.chosen = samples
        self.mesh = batch.mesh
        self.backend = batch.backend
        self.shape = batch.shape
        self.degree = batch.degree
        self.is_polynomial = batch.is_polynomial

    def to(self, backend: Backend) -> "SampleMean":
        return SampleMean(cast(OnMesh, self.of.to(backend)), self.chosen)

    def values(self, at: Points) -> Tensor:
        xp = at.backend.xp
        totals: list = [0] * math.prod(self.shape)
        for start in range(0, len(self.chosen), GROUP):
            samples = self.chosen[start : start + GROUP]
            every = at.for_samples(len(samples))
            for i, entry in enumerate(self.of.picked(samples).values(every).entries):
                by_sample = xp.reshape(every.spread(entry), (*at.shape, len(samples)))
                totals[i] = totals[i] + xp.sum(by_sample, axis=2)
        return Tensor(self.shape, [total / len(self.chosen) for total in totals])
