"""Essential boundary conditions, as one-sided edge functionals."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from bbgpu.mesh.geometry import Points, dot
from bbgpu_backends import Array

from . import piola
from .coefficients import Tensor, as_number, conformed
from .functionals import Rows, frames, normal_derivative, row_norms, trace_rows
from .interpolation import fit_on_edges, trace_data
from .space import Space


class Condition(ABC):
    # Data is approximated in the space; other conditions hold exactly.
    has_data = True

    @abstractmethod
    def rows(self, space: Space) -> Rows: ...

    def samples(self) -> "list[Condition] | None":
        """The conditions of a batch, or None for a single one."""
        return None


def as_conditions(bc: Any) -> list[Condition]:
    """None, one condition or a list of them, as a list."""
    if isinstance(bc, list | tuple):
        return [condition for item in bc for condition in as_conditions(item)]
    if bc is not None and not isinstance(bc, Condition):
        raise TypeError(f"bc takes conditions such as Dirichlet(), not {bc!r}")
    return [] if bc is None else [bc]


def require_trace(space: Space, condition: Condition) -> None:
    if not space._has_trace:
        raise ValueError(f"{space} has no trace, so {type(condition).__name__} does not apply")


def _value_rows(space: Space, value: Any, edges: Array) -> Rows:
    sides = space.mesh._topology.sides[edges]
    rows = Rows(trace_rows(space, sides[:, 0]))
    if len(edges):
        rows.edges = np.repeat(edges, len(rows) // len(edges))
        if as_number(value) != 0:
            fitted = trace_data(space, value, edges)
            rows.values = fitted.coefficients.ravel()
            rows.slack, rows.magnitude = fitted.error, fitted.magnitude
    return rows


@dataclass(frozen=True, eq=False)
class Dirichlet(Condition):
    """Prescribes the space's own trace: the value, or the tangential or normal component.

    For H(curl) and H(div), `value` is a vector whose trace is taken, or that component itself
    (counterclockwise, outward). `on` is a name, a tag, a list of them or a predicate; None is the
    whole boundary.
    """

    value: Any = 0
    on: Any = None

    def rows(self, space: Space) -> Rows:
        require_trace(space, self)
        return _value_rows(space, self.value, space.mesh.select_edges(self.on))


@dataclass(frozen=True, eq=False)
class Clamped(Condition):
    """Prescribes the value, and the outward normal derivative or a gradient that gives it."""

    value: Any = 0
    normal_derivative: Any = 0
    on: Any = None

    def rows(self, space: Space) -> Rows:
        if space.smoothness < 1:
            raise ValueError(f"Clamped needs a space with smoothness 1 or more, not {space}")
        mesh, n = space.mesh, space.components
        edges = mesh.select_edges(self.on)
        sides = mesh._topology.sides[edges, 0]
        outward = -frames(mesh, sides)[1] * mesh._topology.senses(mesh._orientation, sides)[:, None]
        each_component = np.broadcast_to(np.eye(n), (len(edges), n, n))
        matrix = normal_derivative(space, sides, outward, 1, each_component)
        # As unit rows, these have the units of the values beside which they are judged.
        scale = 1 / row_norms(matrix)
        slopes = Rows(
            scipy.sparse.diags_array(scale) @ matrix, edges=np.repeat(edges, n * space.degree)
        )

        def slope(value: Tensor, at: Points, edge: int) -> list[Array]:
            if value.shape != (*space.shape, 2):
                return conformed(value, space.shape, "the normal derivative").entries
            direction = piola.edge_direction(mesh, at, edge, outward=True)
            return [dot(value.entries[2 * i : 2 * i + 2], direction) for i in range(n)]

        if len(edges) and as_number(self.normal_derivative) != 0:
            fitted = fit_on_edges(
                space, self.normal_derivative, edges, space.degree - 1, slope, False
            )
            slopes.values = scale * fitted.coefficients.ravel()
            slopes.slack, slopes.magnitude = (
                scale.max() * fitted.error,
                scale.max() * fitted.magnitude,
            )
        return Rows.join([_value_rows(space, self.value, edges), slopes], space.n_broken)
