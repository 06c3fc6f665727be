"""Where an integral runs: triangles or edges, in patches that each have one simple coefficient."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bbgpu import bernstein
from bbgpu.core.types import Selection
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, Vector, dot, is_zero
from bbgpu_backends import Array, Backend, to_numpy

from .coefficients import ELSEWHERE, Evaluable, PerTriangle, Shapes, as_number, parse, region_owners

ONE_VALUE = 1e-9  # the relative jump across an edge that counts as roundoff


@dataclass
class Patch:
    """Triangles, or one local edge of each, on which a coefficient has a single formula."""

    mesh: Mesh
    backend: Backend
    coefficient: Evaluable
    triangles: np.ndarray | None  # on the host; None is all of them
    edge: int | None  # the local edge of each triangle, for an integral over edges

    def rule(self, order: int) -> tuple[np.ndarray, np.ndarray]:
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
        first = 0 if self.triangles is None else int(self.triangles[0]) * self.mesh.geometry.samples
        count = self.mesh.geometry.samples if self.mesh.unstacked else 1
        at = self.mesh.geometry.at(self.rule(6)[0], slice(first, first + count), self.backend)
        return at.on_edge(self.edge)

    def rows(self) -> tuple[np.ndarray | None, int]:
        """The triangles and the number of all, each counted once for each sample."""
        samples = self.mesh.geometry.samples
        rows = self.triangles
        if rows is not None and samples > 1:
            rows = (rows[:, None] * samples + np.arange(samples)).ravel()
        return rows, self.mesh.n_triangles * samples

    def evaluate(
        self,
        compute: Callable[[Points], Array],
        points: Array,
        doubles: int,
        by_column: bool = False,
    ) -> Array:
        """compute(at) -> (triangles, ...) over the patch, with about `doubles` of work for each."""
        backend = self.backend
        geometry = self.mesh.geometry
        barycentric = backend.asarray(points[:, :, None].copy())
        rows, n = self.rows()
        chosen = None if rows is None else backend.asarray(rows)
        shared: dict[int, Array] = {}

        def on_chunk(chunk: slice) -> Array:
            triangles = chunk if chosen is None else chosen[chunk]
            return compute(
                Points(geometry, backend, triangles, barycentric, shared).on_edge(self.edge)
            )

        return backend.fill(
            on_chunk, n if rows is None else len(rows), 8 * doubles, by_column, geometry.samples
        )

    def everywhere(self, values: Array) -> Array:
        """Rows for the patch's triangles, extended by zeros to the whole mesh."""
        backend = self.backend
        rows, n = self.rows()
        if rows is None:
            return values
        source = np.full(n, len(rows))
        source[rows] = np.arange(len(rows))
        padded = backend.xp.concat([values, backend.zeros((1, *values.shape[1:]), values.dtype)])
        return backend.take(padded, backend.asarray(source))


@dataclass(frozen=True)
class Domain:
    """Triangles, or edges as seen from those triangles."""

    mesh: Mesh
    inside: Array  # a mask of triangles
    edges: Array | None = None
    side: int = 0  # from which an edge between two of the triangles is seen

    @staticmethod
    def of(
        mesh: Mesh, region: Selection | None = None, boundary: Selection | None = None
    ) -> "Domain":
        own = mesh.unstacked or mesh
        inside = np.full(mesh.n_triangles, region is None)
        if region is not None:
            inside[own.select_triangles(region)] = True
        return Domain(mesh, inside, None if boundary is None else own.select_edges(boundary))

    def both_sides(self) -> list["Domain"]:
        """The edges between two of the triangles, from one side and from the other; or nothing."""
        if self.edges is None:
            return []
        first, second = self.mesh.topology.neighbours[self.edges].T
        edges = self.edges[(first != second) & self.inside[first] & self.inside[second]]
        return [replace(self, edges=edges, side=side) for side in (0, 1) if len(edges)]

    def require_one_side(self) -> None:
        if self.both_sides():
            raise ValueError(
                "a tangential or normal component has no sign on an interior line: give a vector, "
                "or for an integral the region= from which the line is seen"
            )

    def patches(self, backend: Backend, coefficient: object, shapes: Shapes) -> list[Patch]:
        """Cut the domain into patches, by local edge and by the regions of a dict."""
        mesh = self.mesh
        inside = self.inside
        masks: dict[int | None, Array] = {None: inside}
        if self.edges is not None:
            preferred, other = np.roll(mesh.topology.sides[self.edges].T, self.side, axis=0)
            sides = np.where(inside[preferred // 3], preferred, other)
            chosen = np.zeros((mesh.n_triangles, 3), bool)
            chosen.ravel()[sides] = inside[sides // 3]
            masks = dict(enumerate(chosen.T))
            inside = np.asarray(chosen.any(axis=1))
        pieces = [(coefficient, inside)]
        if isinstance(coefficient, Mapping):
            pieces = _by_region(coefficient, mesh, backend, inside)
        result = []
        for value, where in pieces:
            parsed = parse(value, shapes, mesh, backend)
            for edge, mask in masks.items():
                both = mask & where
                if both.any():
                    triangles = None if both.all() else np.flatnonzero(both)
                    result.append(Patch(mesh, backend, parsed, triangles, edge))
        return result


def _by_region(
    values: Mapping, mesh: Mesh, backend: Backend, needed: Array
) -> list[tuple[object, Array]]:
    """Split a dict by region into pairs of a coefficient and the mask of its triangles."""
    owner = region_owners(mesh, values, needed, "the coefficient")
    numbers = [as_number(value) for value in values.values()]
    pieces: list[tuple[object, Array]] = [
        (value, owner == index)
        for index, (value, number) in enumerate(zip(values.values(), numbers, strict=True))
        if value is not ELSEWHERE and (number is None or is_zero(number))
    ]
    # The numbers share one patch, so that many regions cost no more than one.
    table = np.array([number or 0.0 for number in numbers] + [0.0])
    if table.any():
        pieces.append((PerTriangle(mesh, backend.asarray(table[owner])), table[owner] != 0))
    return pieces


class EdgeSamples(NamedTuple):
    """Values along edges, on the host and in the order of the edges."""

    sides: np.ndarray
    values: Array  # (edges × samples, points, components)
    magnitude: float  # of the data. On the edges it may be only roundoff, as sin(πx) is


def sample_edges(
    patches: list[Patch],
    t: np.ndarray,
    trace: Callable[[Patch, Points], Vector],
    look_inside: bool = True,
) -> EdgeSamples:
    """Evaluate trace(patch, at) at the parameters t along each edge of some patches."""
    sides = []
    samples = []
    magnitude = 0.0
    for patch in patches:
        assert patch.edge is not None
        values = partial(_by_triangle, trace, patch)
        points = bernstein.edge_points(patch.edge, t)
        samples.append(to_numpy(patch.evaluate(values, points, 16 * len(t))))
        every = np.arange(patch.mesh.n_triangles)
        sides.append(3 * (every if patch.triangles is None else patch.triangles) + patch.edge)
        if look_inside and patch.coefficient.degree:
            with np.errstate(all="ignore"), suppress(ValueError):  # it need not be defined inside
                inside = to_numpy(patch.evaluate(values, bernstein.nodes(0), 16))
                magnitude = max(magnitude, np.fmax.reduce(abs(inside), None))
    order = np.argsort(patches[0].mesh.topology.cell_edges.ravel()[np.concatenate(sides)])
    sampled = np.concatenate(samples)
    sampled = sampled.reshape(len(order), -1)[order].reshape(sampled.shape)
    return EdgeSamples(
        np.concatenate(sides)[order], sampled, max(magnitude, np.fmax.reduce(abs(sampled), None))
    )


def _by_triangle(trace: Callable[[Patch, Points], Vector], patch: Patch, at: Points) -> Array:
    return at.backend.joined([at.spread(x).mT[:, :, None] for x in trace(patch, at)], axis=2)


def require_one_value(first: Array, second: Array, size: float, slack: float = 0.0) -> None:
    """Raise if the values seen from the two sides of an interior line differ."""
    if (abs(first - second) > (ONE_VALUE + slack) * size).any():
        raise ValueError(
            "this has two values on an interior line, one from each side: for an integral, give "
            "the region= from which the line is seen"
        )
