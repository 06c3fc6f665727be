"""Local bases on the reference triangle, ordered by vertices, edges and interior."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from bbgpu_backends import Array

from .basis import EDGES, basis, dimension, indices, layer
from .operators import derivative, product
from .quadrature import triangle_rule

# A triangle's entities are its vertices, the edges opposite them, and its interior.
FIRST_EDGE = 3
INTERIOR = 6
N_ENTITIES = 7
GRADIENTS = np.array([[-1.0, -1.0], [1.0, 0.0], [0.0, 1.0]])  # of the barycentric coordinates
TANGENTS = np.diff(np.eye(3)[EDGES, 1:], axis=1)[:, 0]


class Layout(NamedTuple):
    """How many basis functions belong to each vertex, to each edge and to the interior."""

    vertex: int
    edge: int
    interior: int

    @property
    def rim(self) -> int:
        return 3 * (self.vertex + self.edge)

    @property
    def size(self) -> int:
        return self.rim + self.interior

    def in_blocks(self, block: int, interior: bool = True) -> "Layout":
        """The layout that has one function for each run of `block` functions."""
        return Layout(self.vertex // block, self.edge // block, interior * self.interior // block)

    def on_vertex(self, vertex: int) -> np.ndarray:
        return np.flatnonzero(self.entities == vertex)

    def on_edge(self, edge: int) -> np.ndarray:
        return np.flatnonzero(self.entities == FIRST_EDGE + edge)

    @property
    def inside(self) -> np.ndarray:
        return np.arange(self.rim, self.size)

    @property
    def entities(self) -> np.ndarray:
        return np.repeat(
            np.arange(N_ENTITIES), [self.vertex] * 3 + [self.edge] * 3 + [self.interior]
        )

    @property
    def traces(self) -> np.ndarray:
        """The functions (3, n) with a trace on each edge, in order along it."""
        return np.array(
            [
                np.concatenate([self.on_vertex(first), self.on_edge(edge), self.on_vertex(last)])
                for edge, (first, last) in enumerate(EDGES)
            ]
        )


@dataclass(frozen=True, eq=False)
class Polynomials:
    """k functions as Bernstein coefficients (reference components, n, k). Hashed by identity."""

    degree: int
    table: np.ndarray

    def is_same(self, other: "Polynomials") -> bool:
        """Whether both are the same functions, even if one has been pickled."""
        return self is other or np.array_equal(self.table, other.table)

    def values(self, barycentric: Array) -> np.ndarray:
        """Evaluate at barycentric points, as (reference components, points, k)."""
        return np.asarray(basis(self.degree, barycentric)).T @ self.table


@cache
def scalar_copies(degree: int, components: int) -> Polynomials:
    """The Bernstein basis for each component. The components of a domain point are neighbours."""
    n = dimension(degree)
    return Polynomials(degree, np.eye(n * components).reshape(n, components, -1).swapaxes(0, 1))


@cache
def orthogonal(degree: int) -> Polynomials:
    """An L2-orthonormal basis of a degree, whose first function is constant."""
    points, weights = triangle_rule(2 * degree)
    table = np.eye(dimension(degree))
    table[:, 0] = 1
    values = np.asarray(basis(degree, points)).T @ table
    root = np.linalg.cholesky(values.T @ (weights[:, None] * values))
    return Polynomials(degree, np.linalg.solve(root, table.T).T[None])


def continuous_layout(degree: int, components: int) -> Layout:
    return Layout(
        components,
        components * (degree - 1),
        components * dimension(degree - 3) if degree > 2 else 0,
    )


@cache
def nedelec(degree: int, trimmed: bool) -> Polynomials:
    """The Nédélec basis of the second kind, or if `trimmed` of the first.

    Function j of an edge has the tangential trace b_j(t) dt there, and none on the other edges.
    """
    along = layer(degree)
    points = indices(degree)
    unit = np.eye(len(points))
    if trimmed:
        positions, weights = product(degree, 1)
        raised = np.eye(dimension(degree + 1))[positions] * weights[:, :, None]
        # B_α (λ_i ∇λ_j - λ_j ∇λ_i), as (edge, α, component, coefficient)
        whitney = np.array(
            [
                raised[:, i, None] * GRADIENTS[j, :, None]
                - raised[:, j, None] * GRADIENTS[i, :, None]
                for i, j in EDGES
            ]
        )
        functions = [whitney[edge, along[edge]] for edge in range(3)]
        functions += [whitney[edge, points[:, edge] > 0] for edge in (1, 2)]
        return Polynomials(degree + 1, np.concatenate(functions).transpose(1, 2, 0))
    functions = []
    for edge, (i, j) in enumerate(EDGES):
        directions = np.tile((GRADIENTS[j] - GRADIENTS[i]) / 2, (degree + 1, 1))
        directions[0] = GRADIENTS[j]
        directions[-1] = -GRADIENTS[i]
        functions.append(directions[:, :, None] * unit[along[edge], None])
    functions += [GRADIENTS[edge, :, None] * unit[along[edge, 1:-1], None] for edge in range(3)]
    functions += [GRADIENTS[axis, :, None] * unit[3 * degree :, None] for axis in (1, 2)]
    return Polynomials(degree, np.concatenate(functions).transpose(1, 2, 0))


@cache
def gradient(functions: Polynomials) -> Polynomials:
    table = derivative(functions.degree) @ functions.table[:, None]
    return Polynomials(max(functions.degree - 1, 0), table.reshape(-1, *table.shape[2:]))


@cache
def reference_curl(functions: Polynomials, sign: int) -> Polynomials:
    slopes = gradient(functions)
    return Polynomials(slopes.degree, sign * (slopes.table[2:3] - slopes.table[1:2]))


@cache
def tangential(functions: Polynomials, edge: int) -> Polynomials:
    return Polynomials(functions.degree, np.tensordot(TANGENTS[edge], functions.table, 1)[None])
