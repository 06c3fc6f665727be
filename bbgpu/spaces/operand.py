"""A space or one of its derivatives: what forms integrate and fields evaluate."""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from bbgpu import bernstein
from bbgpu.bernstein import elements
from bbgpu.bernstein.elements import Polynomials
from bbgpu.calculus import piola
from bbgpu.mesh.geometry import Geometry, Matrix, Points
from bbgpu_backends import HOST, Array, Backend, Sparse

from .data import SpaceData, require_one_mesh


@dataclass(frozen=True)
class Operand:
    """Reference polynomials, and the mapping that makes physical values of `shape` from them."""

    space: SpaceData
    derivatives: tuple[str, ...]
    functions: Polynomials
    mapping: piola.Mapping
    shape: tuple[int, ...]

    @staticmethod
    def of(space: SpaceData) -> "Operand":
        return Operand(space, (), space.functions, space.mapping, space.shape)

    def __repr__(self) -> str:
        opening = "".join(f"{name}(" for name in reversed(self.derivatives))
        return opening + repr(self.space) + ")" * len(self.derivatives)

    def has_basis_of(self, other: "Operand") -> bool:
        """Whether coefficients mean the same in both, whatever else constrains them."""
        return self.mapping == other.mapping and self.functions.is_same(other.functions)

    def push_forward(self, at: Points) -> Matrix:
        return piola.push_forward(self.mapping, self.space.mesh, at)

    def values_at(
        self, triangles: np.ndarray, barycentric: np.ndarray, geometry: Geometry | None = None
    ) -> np.ndarray:
        """The local functions at points (3, n) of some triangles, as (n, components, k)."""
        at = Points(geometry or self.space.mesh.geometry, HOST, triangles, barycentric[:, None])
        reference = self.functions.values(barycentric).swapaxes(0, 1)
        return np.asarray(at.stacked(self.push_forward(at))[0] @ reference)

    def require_orientation(self) -> None:
        if self.mapping in (piola.CONTRAVARIANT, piola.DENSITY):
            self.space.mesh.require_orientation(
                self.derivatives[-1] if self.derivatives else "HDiv"
            )

    def on_edge(self, edge: int | None, as_vector: bool) -> "Operand":
        """The operand on a local edge: for H(curl) or H(div), its tangential or normal trace."""
        if edge is None or not self.has_vector_trace:
            return self
        if not as_vector:
            self.space.mesh.require_orientation("a tangential component")
        return replace(
            self,
            functions=elements.tangential(self.functions, edge),
            mapping=("edge trace", edge, self.mapping == piola.CONTRAVARIANT, as_vector),
            shape=self.shape if as_vector else (),
        )

    @property
    def has_vector_trace(self) -> bool:
        return not self.derivatives and self.mapping in (piola.COVARIANT, piola.CONTRAVARIANT)

    def broken(self, into: SpaceData | None = None) -> Sparse:
        """D: the block diagonal matrix to the broken coefficients of `into`.

        By default that is the next space of the de Rham sequence, or for smooth and vector-valued
        spaces the Cartesian components in one degree less.
        """
        target = self._next() if into is None else Operand.of(into)
        return self.space.backend.block_diagonal(self.blocks(target, self.space.backend))

    def _next(self) -> "Operand":
        degree = self.functions.degree
        if not self.derivatives:
            return self
        if self.mapping in (piola.COVARIANT, piola.CONTRAVARIANT) and self.space.smoothness == 0:
            return replace(self, functions=elements.nedelec(degree, degree == 0))
        return self.cartesian()

    def cartesian(self) -> "Operand":
        """The basis of L2 that holds its components."""
        n = math.prod(self.shape)
        mapping = ("scaled density" if self.space.mesh.curved else "value", n)
        return replace(
            self, functions=elements.scalar_copies(self.functions.degree, n), mapping=mapping
        )

    def blocks(
        self, target: "Operand", backend: Backend, geometry: Geometry | None = None
    ) -> Array:
        """The matrices (n_triangles, target's k, k) that express the operand in another basis.

        `geometry` replaces the mesh's own. Raises if the values do not lie in the target's span.
        """
        xp = backend.xp
        mesh = self.space.mesh
        into = target.space
        if into.mesh is not mesh:
            require_one_mesh(self.space, into)
        if math.prod(self.shape) != math.prod(target.shape):
            raise ValueError(f"{self} has values of shape {self.shape}, but {into} {target.shape}")
        self.require_orientation()
        pieces, leftover = _change_of_basis(self.functions, target.functions)
        n = mesh.n_triangles
        size = pieces.shape[2:]
        same = self.mapping == target.mapping
        densities = self.mapping == piola.DENSITY and target.mapping[0] == "scaled density"
        unrepresented = abs(np.trace(leftover) if same else leftover).max()
        if unrepresented > 1e-9 * abs(self.functions.table).max() or (
            mesh.curved and not (same or densities)
        ):
            where = "polynomial components on a curved mesh" if into is self.space else into
            raise ValueError(f"the values of {self} do not fit into {where}")
        if same:
            return xp.tile(backend.asarray(np.trace(pieces)[None]), (n, 1, 1))
        at = (geometry or mesh.geometry).at(bernstein.nodes(0), slice(0, n), backend)
        mine, theirs = (at.stacked(operand.push_forward(at))[0, ...] for operand in (self, target))
        change = backend.solve(theirs.mT @ theirs, theirs.mT @ mine)
        if float(backend.norm(theirs @ change - mine)) > 1e-6 * float(backend.norm(mine)):
            raise ValueError(f"the values of {self} are not tangent, as those of {into} are")
        table = backend.asarray(pieces.reshape(-1, size[0] * size[1]))
        return xp.reshape(xp.reshape(change, (n, -1)) @ table, (n, *size))


def as_operand(x: SpaceData | Operand) -> Operand:
    if isinstance(x, SpaceData):
        return Operand.of(x)
    if not isinstance(x, Operand):
        raise TypeError(f"expected a space or a derivative of one, not {type(x).__name__}")
    return x


@cache
def _change_of_basis(source: Polynomials, target: Polynomials) -> tuple[Array, Array]:
    """Expand source component a, put in component b, in the target's basis, as [b, a].

    Also returns what the target cannot represent.
    """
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
