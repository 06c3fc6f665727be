"""A space or one of its derivatives: what forms integrate and fields evaluate."""

from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from bbgpu import bernstein
from bbgpu.mesh.geometry import Matrix, Points
from bbgpu_backends import Array, Backend, Sparse

from . import elements, piola
from .elements import Polynomials

if TYPE_CHECKING:
    from .space import Space


@dataclass(frozen=True)
class Operand:
    """Reference polynomials, and the mapping that makes physical values of `shape` from them."""

    space: "Space"
    derivatives: tuple[str, ...]
    functions: Polynomials
    mapping: piola.Mapping
    shape: tuple[int, ...]

    def __repr__(self) -> str:
        opening = "".join(f"{name}(" for name in reversed(self.derivatives))
        return opening + repr(self.space) + ")" * len(self.derivatives)

    def push_forward(self, at: Points) -> Matrix:
        return piola.push_forward(self.mapping, self.space.mesh, at)

    def require_orientation(self) -> None:
        if self.mapping in (piola.CONTRAVARIANT, piola.DENSITY):
            self.space.mesh._require_orientation(
                self.derivatives[-1] if self.derivatives else "HDiv"
            )

    def on_edge(self, edge: int | None, as_vector: bool) -> "Operand":
        """On a boundary an H(curl) or H(div) function is its tangential or normal trace."""
        if edge is None or not self.has_vector_trace:
            return self
        if not as_vector:
            self.space.mesh._require_orientation("a tangential component")
        return replace(
            self,
            functions=elements.tangential(self.functions, edge),
            mapping=("edge trace", edge, self.mapping == piola.CONTRAVARIANT, as_vector),
            shape=self.shape if as_vector else (),
        )

    @property
    def has_vector_trace(self) -> bool:
        return not self.derivatives and self.mapping in (piola.COVARIANT, piola.CONTRAVARIANT)

    def broken(self, into: "Space | None" = None) -> Sparse:
        """D: the block diagonal matrix to the broken coefficients of `into`.

        By default that is the next space of the de Rham sequence, or for smooth and vector-valued
        spaces the Cartesian components in one degree less.
        """
        return self._broken(into or self._next_space(), self.space.backend)

    def _next_space(self) -> "Space":
        from .families import L2, HCurl, HDiv

        space, degree = self.space, self.functions.degree
        if not self.derivatives:
            return space
        if self.mapping in (piola.COVARIANT, piola.CONTRAVARIANT) and space.smoothness == 0:
            family = HCurl if self.mapping == piola.COVARIANT else HDiv
            return family(space.mesh, degree, trimmed=degree == 0, backend=space.backend)
        components = int(np.prod(self.shape))
        return L2(space.mesh, degree, components=components, backend=space.backend)

    def _broken(self, into: "Space", backend: Backend) -> Sparse:
        return backend.block_diagonal(self._blocks(into, backend))

    def _blocks(self, into: "Space", backend: Backend) -> Array:
        xp, mesh, target = backend.xp, self.space.mesh, into.operand
        if into.mesh is not mesh:
            raise ValueError(f"{self} and {into} are on different meshes")
        if np.prod(self.shape) != np.prod(target.shape):
            raise ValueError(f"{self} has values of shape {self.shape}, but {into} {target.shape}")
        self.require_orientation()
        pieces, leftover = _coordinates(self.functions, target.functions)
        n, size = mesh.n_triangles, pieces.shape[2:]
        if self.mapping == target.mapping:
            if abs(np.trace(leftover)).max() > 1e-9 * abs(self.functions.table).max():
                raise ValueError(f"the polynomials of {self} do not fit into {into}")
            return xp.tile(backend.asarray(np.trace(pieces)[None]), (n, 1, 1))
        densities = self.mapping == piola.DENSITY and target.mapping[0] == "scaled density"
        if abs(leftover).max() > 1e-9 * abs(self.functions.table).max() or (
            mesh.curved and not densities
        ):
            raise ValueError(f"the polynomials of {self} do not fit into {into}")
        at = mesh._geometry.at(bernstein.nodes(0), slice(0, n), backend)
        mine, theirs = (stacked(operand.push_forward(at), at)[0, ...] for operand in (self, target))
        change = backend.solve(theirs.mT @ theirs, theirs.mT @ mine)
        if float(backend.norm(theirs @ change - mine)) > 1e-6 * float(backend.norm(mine)):
            raise ValueError(f"the values of {self} are not tangent, as those of {into} are")
        table = backend.asarray(pieces.reshape(-1, size[0] * size[1]))
        return xp.reshape(xp.reshape(change, (n, -1)) @ table, (n, *size))


def spread(entry: Any, at: Points, shape: tuple[int, int] | None = None) -> Array:
    """A number or an array that is constant on triangles, at every point."""
    if isinstance(entry, int | float | complex):
        entry = at.backend.asarray(entry * 1.0)
    return at.backend.xp.broadcast_to(entry, shape or at.shape)


def stacked(matrix: Matrix, at: Points) -> Array:
    """Nested lists as one array (points, triangles, rows, columns)."""
    xp = at.backend.xp
    return xp.stack([xp.stack([spread(x, at) for x in row], axis=-1) for row in matrix], axis=-2)


@cache
def _coordinates(source: Polynomials, target: Polynomials) -> tuple[Array, Array]:
    """[b, a]: source component a, put in component b, in the target's basis; and what is left."""
    degree = max(source.degree, target.degree)
    mine, theirs = (bernstein.raise_degree(f.degree, degree) @ f.table for f in (source, target))
    basis = theirs.reshape(-1, theirs.shape[2])
    placed = np.einsum("bc,ank->bacnk", np.eye(len(theirs)), mine)
    placed = placed.reshape(*placed.shape[:2], len(basis), -1)
    pieces = np.linalg.pinv(basis) @ placed
    pieces[abs(pieces) < 1e-13 * abs(pieces).max()] = 0
    halves = np.round(2 * pieces) / 2
    pieces = np.where(abs(pieces - halves) < 1e-13 * abs(halves), halves, pieces)
    return pieces, placed - basis @ pieces
