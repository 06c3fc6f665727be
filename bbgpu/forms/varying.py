"""Terms that differ from sample to sample by more than a weight. They are made chunk by chunk."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from array_api_compat import array_namespace

from bbgpu.calculus.batches import Scale
from bbgpu.calculus.integration import Domain
from bbgpu.core.batch import Chunk
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.spaces import Operand
from bbgpu_backends import Array, Backend, to_numpy

from .terms import Term

Piece = TypeVar("Piece", Term, Array)  # of a form, or of a load


@dataclass(frozen=True)
class Integral(Generic[Piece]):
    """An integral that can be taken on any sample of a batch of meshes."""

    integrate: Callable[..., list[Piece]]  # takes the operands, a coefficient, a domain, an order
    operands: tuple[Operand, ...]
    coefficient: object
    domain: Domain
    order: int | None

    def on(self, mesh: Mesh, chunk: Chunk | None = None) -> list[Piece]:
        """Integrate on a mesh.

        Within a chunk, terms share their spaces and so their cached geometry.
        """
        memo = Chunk(np.zeros(0)) if chunk is None else chunk
        spaces = [
            memo.cached((id(u.space), mesh), partial(u.space.on_mesh, mesh)) for u in self.operands
        ]
        operands = [replace(u, space=V) for u, V in zip(self.operands, spaces, strict=True)]
        return self.integrate(
            *operands, self.coefficient, replace(self.domain, mesh=mesh), self.order
        )


def scaled(backend: Backend, piece: Piece, factors: Array, n_triangles: int) -> Piece:
    """Multiply a piece, for one sample or for each, by factors (n_triangles or 1, samples)."""
    if isinstance(piece, Term):
        return replace(
            piece,
            factors=scaled(backend, piece.factors, factors, n_triangles),
            semidefinite=False,
            mirror=None,
        )
    xp = backend.xp
    width: tuple[int, ...] = piece.shape[1:]
    if piece.dtype in (xp.float32, xp.complex64):
        factors = backend.cast(factors, xp.complex64 if backend.is_complex(factors) else xp.float32)
    if len(width) == 1:  # these are stored by column
        return xp.reshape(
            xp.reshape(piece.mT, (*width, n_triangles, -1)) * factors, (*width, -1)
        ).mT
    return xp.reshape(
        xp.reshape(piece, (n_triangles, -1, *width)) * factors[:, :, None, None], (-1, *width)
    )


@dataclass(frozen=True, eq=False)
class Varying(Generic[Piece]):
    """Pieces that differ by sample: through a scale, a batch of meshes, or both.

    On a batch of meshes, `examples` are the pieces on its first mesh.
    """

    examples: Sequence[Piece]
    scale: Scale | None
    integral: Integral[Piece] | None = None
    mesh: MeshBatch | None = None
    mirror: "Varying | None" = None  # of which this is the transpose

    def __len__(self) -> int:
        return len(self.scale or self.mesh or ())

    @property
    def symmetric(self) -> bool:
        return all(isinstance(piece, Term) and piece.symmetric for piece in self.examples)

    def transposed(self: "Varying[Term]") -> "Varying[Term]":
        flipped = [piece.transposed() for piece in self.examples]
        integral = self.integral and replace(
            self.integral, integrate=partial(_transposed, self.integral.integrate)
        )
        return Varying(flipped, self.scale, integral, self.mesh, self)

    def rows(self, samples: np.ndarray) -> "Varying[Piece]":
        mesh = self.mesh and self.mesh.rows(samples)
        return replace(self, scale=self.scale and self.scale.rows(samples), mesh=mesh, mirror=None)

    def one(self, sample: int, backend: Backend, n_triangles: int) -> Sequence[Piece]:
        """The pieces of one sample. Raises if its scale is not finite."""
        pieces = (
            self.integral.on(self.mesh[sample]) if self.integral and self.mesh else self.examples
        )
        if self.scale is None:
            return pieces
        factors = self.scale.at(np.array([sample]), backend)
        finite = np.isfinite(to_numpy(factors)[:, 0])
        if not finite.all():
            place = "" if self.scale.is_uniform else f" on triangle {finite.argmin()}"
            raise ValueError(f"the coefficient is not finite{place}")
        result = [scaled(backend, piece, factors, n_triangles) for piece in pieces]
        if backend.is_complex(factors) or bool(backend.xp.any(factors < 0)):
            return result
        return [
            replace(new, semidefinite=old.semidefinite)
            if isinstance(new, Term) and isinstance(old, Term)
            else new
            for new, old in zip(result, pieces, strict=True)
        ]

    def unscaled(self, chunk: Chunk) -> Sequence[Piece]:
        if self.integral and self.mesh:
            return chunk.cached(self, partial(self.integral.on, self.mesh.stack(chunk)[0], chunk))
        return self.examples

    def features(self, n_entries: int) -> list[np.ndarray]:
        """Arrays (samples, a few) that tell the samples apart."""
        features = [self.scale.batch.features(n_entries)] if self.scale else []
        return features + ([self.mesh.features(n_entries)] if self.mesh else [])


@dataclass(frozen=True, eq=False)
class Listed(Varying[Piece]):
    """A piece that has been made for each sample. All have one shape, and one reference."""

    pieces: Sequence[Piece] = ()

    def __len__(self) -> int:
        return len(self.pieces)

    def one(self, sample: int, backend: Backend, n_triangles: int) -> Sequence[Piece]:
        return [self.pieces[sample]]

    def unscaled(self, chunk: Chunk) -> Sequence[Piece]:
        """Stack the pieces of a chunk's samples, so that those of a triangle are neighbours."""
        first = self.pieces[0]
        arrays = [numbers_of(self.pieces[i]) for i in chunk.samples.tolist()]
        xp = array_namespace(*arrays)
        width: tuple[int, ...] = arrays[0].shape[1:]
        dtype = xp.result_type(*arrays)
        arrays = [xp.astype(x, dtype, copy=False) for x in arrays]
        if len(width) == 1:  # these are stored by column
            stack = xp.reshape(xp.stack([x.mT for x in arrays], axis=2), (*width, -1)).mT
        else:
            stack = xp.reshape(xp.stack(arrays, axis=1), (-1, *width))
        if isinstance(first, Term):
            return [replace(first, factors=stack, semidefinite=False, mirror=None)]
        return [stack]

    def features(self, n_entries: int) -> list[np.ndarray]:
        step = max(1, math.prod(numbers_of(self.pieces[0]).shape) // n_entries) | 1
        return [np.stack([to_numpy(numbers_of(x)[::step, ...]).ravel() for x in self.pieces])]


def numbers_of(piece: Term | Array) -> Array:
    return piece.factors if isinstance(piece, Term) else piece


def _transposed(integrate: Callable[..., list[Term]], *arguments: object) -> list[Term]:
    return [term.transposed() for term in integrate(*arguments)]
