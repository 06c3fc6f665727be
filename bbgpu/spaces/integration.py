"""Where an integral runs: triangles or edges, in patches that each have one simple coefficient."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, dot
from bbgpu_backends import Array, Backend

from .coefficients import Coefficient, PerTriangle, as_number


@dataclass
class Patch:
    mesh: Mesh
    backend: Backend
    coefficient: Coefficient
    triangles: Array | None  # on the host; None is all of them
    edge: int | None  # the local edge of each triangle, for an integral over edges

    def rule(self, order: int) -> tuple[Array, Array]:
        if self.edge is None:
            return bernstein.triangle_rule(order)
        t, weights = bernstein.edge_rule(order)
        return bernstein.edge_points(self.edge, t), weights

    def measure(self, at: Points) -> Array:
        if self.edge is None:
            return at.measure
        along = at.along(self.edge)
        return self.backend.xp.sqrt(dot(along, along))

    def sample(self) -> Points:
        """A few points on the first triangle, from which to learn shapes."""
        first = 0 if self.triangles is None else int(self.triangles[0])
        return self.mesh._geometry.at(self.rule(6)[0], slice(first, first + 1), self.backend)

    def evaluate(
        self,
        compute: Callable[[Points], Array],
        points: Array,
        doubles: int,
        by_column: bool = False,
    ) -> Array:
        """compute(at) -> (triangles, ...) over the patch, with about `doubles` of work for each."""
        backend, geometry = self.backend, self.mesh._geometry
        barycentric = backend.asarray(points[:, :, None].copy())
        chosen = None if self.triangles is None else backend.asarray(self.triangles)
        shared: dict[Any, Any] = {}

        def on_chunk(chunk: slice) -> Array:
            triangles = chunk if chosen is None else chosen[chunk]
            return compute(Points(geometry, backend, triangles, barycentric, shared))

        n = self.mesh.n_triangles if chosen is None else chosen.shape[0]
        return backend.fill(on_chunk, n, 8 * doubles, by_column)

    def everywhere(self, values: Array) -> Array:
        """Rows for the patch's triangles, extended by zeros to the whole mesh."""
        if self.triangles is None:
            return values
        backend = self.backend
        source = np.full(self.mesh.n_triangles, len(self.triangles))
        source[self.triangles] = np.arange(len(self.triangles))
        padded = backend.xp.concat([values, backend.zeros((1, *values.shape[1:]), values.dtype)])
        return backend.take(padded, backend.asarray(source))


def patches(
    mesh: Mesh,
    backend: Backend,
    coefficient: Any,
    region: Any = None,
    edges: Array | None = None,
    scalar: bool = True,
) -> list[Patch]:
    """Cover a region, or `edges` as seen from that region."""
    inside: Array = np.ones(mesh.n_triangles, bool)
    if region is not None:
        inside[:] = False
        inside[mesh.select_triangles(region)] = True
    masks: dict[int | None, Array] = {None: inside}
    if edges is not None:
        first, second = mesh._topology.sides[edges].T
        sides = np.where(inside[first // 3], first, second)
        chosen = np.zeros((mesh.n_triangles, 3), bool)
        chosen.ravel()[sides] = inside[sides // 3]
        masks, inside = dict(enumerate(chosen.T)), chosen.any(axis=1)
    pieces: list[tuple[Any, Array]] = [(coefficient, inside)]
    if isinstance(coefficient, Mapping):
        pieces = _by_region(coefficient, mesh, backend, inside)
    result = []
    for value, where in pieces:
        parsed = Coefficient(value, mesh, backend, scalar)
        for edge, mask in masks.items():
            if (both := mask & where).any():
                triangles = None if both.all() else np.flatnonzero(both)
                result.append(Patch(mesh, backend, parsed, triangles, edge))
    return result


def _by_region(
    values: Mapping, mesh: Mesh, backend: Backend, needed: Array
) -> list[tuple[Any, Array]]:
    names, given = list(values), list(values.values())
    owner = np.full(mesh.n_triangles, -1)
    for index, name in enumerate(names):
        triangles = mesh.select_triangles(name)
        for earlier in np.unique(owner[triangles[needed[triangles]]]):
            if earlier >= 0 and not np.array_equal(given[earlier], given[index]):
                raise ValueError(
                    f"regions {names[earlier]!r} and {name!r} overlap but have different values"
                )
        owner[triangles] = index
    if (missing := needed & (owner < 0)).any():
        lacking = [name for name, part in mesh.regions.items() if missing[part].any()]
        raise ValueError(
            f"the coefficient has no value on {np.count_nonzero(missing)} triangles, such as "
            f"{missing.argmax()}" + (f", in the regions {lacking}" if lacking else "")
        )
    numbers = [as_number(value) for value in given]
    pieces = [
        (value, owner == index)
        for index, (value, number) in enumerate(zip(given, numbers, strict=True))
        if number is None or (isinstance(number, int) and number == 0)
    ]
    # The numbers share one patch, so that many regions cost no more than one.
    table = np.array([number or 0.0 for number in numbers] + [0.0])
    if table.any():
        pieces.append((PerTriangle(mesh, backend.asarray(table[owner])), table[owner] != 0))
    return pieces
