"""A dict by region as one coefficient, which evaluates each of its values only where it holds."""

from collections.abc import Mapping

import numpy as np

from bbgpu.core.checks import batch_length
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points
from bbgpu_backends import Backend, to_numpy

from .coefficients import (
    Evaluable,
    PerTriangle,
    Shapes,
    Tensor,
    as_number,
    conformed,
    parse,
    region_owners,
)


class ByRegion(Evaluable):
    """A coefficient that is another one on each region."""

    def __init__(
        self, mesh: Mesh, owner: np.ndarray, parts: list[Evaluable], backend: Backend
    ) -> None:
        """`owner` has the part of each triangle, or -1."""
        self.mesh = mesh
        self.owner = owner
        self.parts = parts
        self.degree = max(part.degree for part in parts)
        self.is_polynomial = all(part.is_polynomial for part in parts)
        self.batch = batch_length(part.batch for part in parts)
        self.backend = backend
        firsts = [int((owner == i).argmax()) for i in range(len(parts))]
        geometry = getattr(mesh, "first", mesh).geometry
        samples = (geometry.at(np.full((3, 5), 1 / 3), slice(t, t + 1), backend) for t in firsts)
        shapes = [
            part.known_shape() or (() if part.batch else part.values(at).shape)
            for part, at in zip(parts, samples, strict=True)
        ]
        self.shape = max(shapes, key=len)

    def known_shape(self) -> tuple[int, ...]:
        return self.shape

    def to(self, backend: Backend) -> "ByRegion":
        return ByRegion(self.mesh, self.owner, [part.to(backend) for part in self.parts], backend)

    def picked(self, samples: int | np.ndarray) -> "ByRegion":
        if not self.batch:
            return self
        parts = [part.picked(samples) for part in self.parts]
        return ByRegion(self.mesh, self.owner, parts, self.backend)

    def values(self, at: Points) -> Tensor:
        """Evaluate each part on its own triangles, and put the results back in order."""
        backend = at.backend
        triangles = to_numpy(at.indices()) // at.geometry.samples
        owner = self.owner[triangles]
        if owner.min() < 0:
            raise ValueError(
                f"a dict by region has no value on triangle {triangles[owner.argmin()]}"
            )
        pieces = []
        for index in np.unique(owner).tolist():
            own = at.subset(backend.asarray(np.flatnonzero(owner == index)))
            tensor = conformed(self.parts[index].values(own), self.shape, "a region's value")
            pieces.append([own.spread(entry) for entry in tensor.entries])
        back = backend.asarray(np.argsort(np.argsort(owner, kind="stable")))
        joined = (backend.joined(alike, axis=1) for alike in zip(*pieces, strict=True))
        return Tensor(self.shape, [backend.take_columns(x, back) for x in joined])


def by_region(values: Mapping, shapes: Shapes, mesh: Mesh, backend: Backend) -> Evaluable:
    """Convert a dict by region. It may leave out triangles on which it is never evaluated."""
    covered = np.isin(np.arange(mesh.n_triangles), mesh.select_triangles(list(values)))
    owner = np.asarray(region_owners(mesh, values, covered, "the dict"))
    numbers = [as_number(value) for value in values.values()]
    if covered.all() and None not in numbers:
        return PerTriangle(mesh, backend.asarray(np.array(numbers)[owner] * 1.0))
    return ByRegion(
        mesh, owner, [parse(x, shapes, mesh, backend) for x in values.values()], backend
    )
