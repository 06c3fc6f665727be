"""Essential boundary conditions, as one-sided edge functionals."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
import scipy.sparse

from bbgpu.calculus import piola
from bbgpu.calculus.batched.summands import length_of, resolved, rows_of, sample_of, split
from bbgpu.calculus.coefficients import Coefficient, as_number, conformed
from bbgpu.calculus.integration import Domain, Patch
from bbgpu.constraints.rows import Rows, row_norms
from bbgpu.core.batch import Chunk
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Selection
from bbgpu.mesh import Mesh
from bbgpu.mesh.geometry import Points, Vector, dot
from bbgpu.mesh.straightening import Copies
from bbgpu_backends import HOST, to_numpy

from .data import SpaceData
from .functionals import normal_derivative, trace_rows
from .interpolation import fit_data, fit_on_edges, own_trace, trace_shapes


class Condition(ABC):
    """An essential condition, which a space turns into rows on its broken coefficients."""

    # Data is approximated in the space; other conditions hold exactly.
    has_data = True

    @abstractmethod
    def rows(self, space: SpaceData) -> Rows: ...

    @property
    def batch(self) -> int | None:
        return None

    def sample(self, index: int, space: SpaceData) -> "Condition":
        """The condition for one sample of a batch."""
        return self

    def without_data(self) -> "Condition":
        return self

    def places(self) -> list[Selection | None]:
        return []

    def copies(self, mesh: Mesh) -> tuple[Copies, ...]:
        """The pairs of edges that the condition joins, if it is periodic."""
        return ()


Conditions: TypeAlias = Condition | Sequence["Conditions"] | None
"""One condition, a list of them, or None. A mixed problem takes one such for each unknown."""


def as_conditions(bc: Conditions) -> list[Condition]:
    if isinstance(bc, list | tuple):
        return [condition for item in bc for condition in as_conditions(item)]
    if bc is not None and not isinstance(bc, Condition):
        raise TypeError(f"bc takes conditions such as Dirichlet(), not {bc!r}")
    return [] if bc is None else [bc]


def homogeneous(bc: Conditions) -> list[Condition]:
    """The conditions without their data, for another space of the same de Rham sequence."""
    return [condition.without_data() for condition in as_conditions(bc)]


def conditions_batch(bc: Conditions) -> int | None:
    return batch_length(condition.batch for condition in as_conditions(bc))


def require_trace(space: SpaceData, condition: Condition) -> None:
    if not space.has_trace:
        raise ValueError(f"{space} has no trace, so {type(condition).__name__} does not apply")


def _edges(space: SpaceData, on: Selection | None) -> Domain:
    return Domain.of(space.mesh, boundary=True if on is None else on)


def _value_rows(space: SpaceData, value: Coefficient, domain: Domain) -> Rows:
    """The rows that prescribe a space's trace on some edges,
    with the data fitted to polynomials.
    """
    assert domain.edges is not None
    matrix = trace_rows(space, space.mesh.topology.sides[domain.edges, 0])
    edges = np.repeat(domain.edges, matrix.shape[0] // max(len(domain.edges), 1))
    if not len(edges) or as_number(value) == 0:
        return Rows(matrix, edges=edges)
    trace = partial(own_trace, space, domain, "the boundary value")
    sides, values, slack, size = fit_data(
        space, value, trace_shapes(space), domain, space.degree, trace
    )
    if not space.layout.rim:
        values = values @ space.smooth_components(0, *space.frames(sides)).mT
    slack += space.straightened().shift * size
    return Rows(matrix, values.ravel(), edges=edges, slack=slack, magnitude=size)


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """Prescribes the space's own trace: the value, or the tangential or normal component.

    Where two conditions meet at a point, the later one wins.

    Parameters
    ----------
    value : coefficient
        For H(curl) and H(div), a vector whose trace is taken, or that component itself
        (counterclockwise, outward). In a vector H1 space, None leaves a component free.
    on : selection, optional
        A name, a tag, a predicate or a list of them. By default the whole boundary.

    Raises
    ------
    SolveError
        When it is used, if conditions conflict along an edge. That error is also a ValueError.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> u = bb.solve(bb.stiffness(V), 0, [bb.Dirichlet(0, "left"), bb.Dirichlet(2, "right")])
    >>> print(f"{u(0.25, 0.5):.3f}")
    0.500
    """

    value: Coefficient | Sequence[Coefficient | None] = 0
    on: Selection | None = None

    def rows(self, space: SpaceData) -> Rows:
        require_trace(space, self)
        rows = _value_rows(space, self._whole_value(), _edges(space, self.on))
        held = self._held(space, len(rows))
        return rows if held.all() else rows[held]

    def _free(self) -> list[bool]:
        return [x is None for x in self.value] if isinstance(self.value, tuple | list) else []

    def _whole_value(self) -> Coefficient:
        """The value, with zeros for the free components."""
        if not any(self._free()):
            return cast(Coefficient, self.value)
        entries = tuple(0 if x is None else x for x in cast(Sequence, self.value))
        return 0 if all(as_number(x) == 0 for x in entries) else entries

    def _held(self, space: SpaceData, n_rows: int) -> np.ndarray:
        """Mark, among the rows of all components, those of the prescribed ones."""
        free = self._free()
        if not any(free):
            return np.ones(n_rows, bool)
        if space.has_vector_trace or not space.layout.rim or space.shape != (len(free),):
            raise ValueError(
                f"None leaves free one of {len(free)} Cartesian components, which {space} does "
                f"not have on its boundary"
            )
        return ~np.tile(free, n_rows // len(free))

    @property
    def is_zero(self) -> bool:
        value = self._whole_value()
        return isinstance(value, int | float) and value == 0

    @property
    def batch(self) -> int | None:
        return length_of(self.value)

    def sample(self, index: int, space: SpaceData) -> Condition:
        whole = resolved(self.value, space.mesh, space.backend)
        value = sample_of(whole, index, trace_shapes(space), space.mesh.n_triangles)
        return Dirichlet(cast(Coefficient, value), self.on)

    def without_data(self) -> Condition:
        free = self._free()
        return Dirichlet(tuple(None if x else 0 for x in free) if any(free) else 0, self.on)

    def places(self) -> list[Selection | None]:
        return [self.on]

    def values(self, space: SpaceData, samples: np.ndarray) -> np.ndarray:
        """The values of `rows`, as a column for each sample.

        The mesh holds all samples, or just one.
        """
        domain = _edges(space, self.on)
        shapes = trace_shapes(space)
        total = np.zeros((1, 1, 1))
        assert domain.edges is not None
        whole = resolved(self._whole_value(), space.mesh, space.backend)
        chunk = Chunk(samples, space.backend)
        for value, scale in split(whole, shapes, space.mesh.n_triangles, 0):
            if len(domain.edges) and as_number(value) != 0:
                own = space
                if length_of(value) and not space.mesh.batch:
                    own = space.on_mesh(space.mesh.stack(chunk)[0])
                edges = replace(domain, mesh=own.mesh)
                trace = partial(own_trace, own, edges, "the boundary value")
                data = cast(Coefficient, rows_of(value, chunk))
                fitted = fit_data(own, data, shapes, edges, space.degree, trace)
                part = fitted.coefficients.reshape(len(domain.edges), own.mesh.geometry.samples, -1)
                factors = np.ones((1, 1)) if scale is None else to_numpy(scale.at(samples, HOST))
                total = (
                    total + part * factors[fitted.sides // 3 if len(factors) > 1 else 0, :, None]
                )
        shape = len(domain.edges), len(samples), space.layout.traces.shape[1]
        columns = np.broadcast_to(total, shape).swapaxes(1, 2).reshape(-1, len(samples))
        return columns[self._held(space, len(columns))]


@dataclass(frozen=True, eq=False)
class Clamped(Condition):
    """Prescribes the value and the normal derivative, on a smooth space.

    Parameters
    ----------
    value : coefficient
    normal_derivative : coefficient
        The outward derivative, or a gradient that gives it.
    on : selection, optional
        A name, a tag, a predicate or a list of them. By default the whole boundary.

    Raises
    ------
    ValueError
        When it is used, if the space is not smooth or no smooth function can meet the data.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(4), 5, smoothness=1)
    >>> print(f"{bb.solve(bb.mass(bb.hess(V)), bb.load(V, 1), bb.Clamped())(0.5, 0.5):.6f}")
    0.001265
    """

    value: Coefficient = 0
    normal_derivative: Coefficient = 0
    on: Selection | None = None

    @property
    def batch(self) -> int | None:
        return length_of((self.value, self.normal_derivative))

    def sample(self, index: int, space: SpaceData) -> Condition:
        shapes = (space.shape, (*space.shape, 2))
        n = space.mesh.n_triangles
        value, slope = (
            cast(Coefficient, sample_of(resolved(x, space.mesh, space.backend), index, shapes, n))
            for x in (self.value, self.normal_derivative)
        )
        return Clamped(value, slope, self.on)

    def without_data(self) -> Condition:
        return Clamped(on=self.on)

    def places(self) -> list[Selection | None]:
        return [self.on]

    def rows(self, space: SpaceData) -> Rows:
        """The rows for the value and for the normal derivative,
        the latter scaled to unit length.
        """
        if space.smoothness < 1:
            raise ValueError(f"Clamped needs a space with smoothness 1 or more, not {space}")
        mesh = space.mesh
        n = space.components
        domain = _edges(space, self.on)
        assert domain.edges is not None
        sides = mesh.topology.sides[domain.edges, 0]
        outward = -space.frames(sides)[1] * mesh.topology.senses(mesh.orientation, sides)[:, None]
        each_component = np.broadcast_to(np.eye(n), (len(sides), n, n))
        matrix = normal_derivative(space, sides, outward, 1, each_component)
        # As unit rows, these have the units of the values beside which they are judged.
        scale = 1 / row_norms(matrix)
        matrix = scipy.sparse.diags_array(scale) @ matrix
        edges = np.repeat(domain.edges, n * space.degree)
        slopes = Rows(matrix, edges=edges)
        if len(sides) and as_number(self.normal_derivative) != 0:
            patches = domain.patches(
                space.backend, self.normal_derivative, ((*space.shape, 2), space.shape)
            )
            fitted = fit_on_edges(space, patches, space.degree - 1, partial(_slope, space, domain))
            size = scale.max() * fitted.magnitude
            slack = scale.max() * fitted.error + space.straightened().shift * size
            values = scale * fitted.coefficients.ravel()
            slopes = Rows(matrix, values, edges=edges, slack=slack, magnitude=size)
        return Rows.join([_value_rows(space, self.value, domain), slopes], space.n_broken)


def _slope(space: SpaceData, domain: Domain, patch: Patch, at: Points) -> Vector:
    assert patch.edge is not None
    value = patch.coefficient.values(at)
    if value.shape != (*space.shape, 2):
        domain.require_one_side()
        return conformed(value, space.shape, "the normal derivative").entries
    direction = piola.edge_direction(space.mesh, at, patch.edge, outward=True)
    return [dot(value.entries[2 * i : 2 * i + 2], direction) for i in range(space.components)]
