"""Terms that differ from sample to sample by more than a weight. They are made chunk by chunk."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar, cast

import numpy as np
from array_api_compat import array_namespace, device

from bbgpu.calculus.batched.summands import Scale, batches_in, length_of, replaced, rows_of
from bbgpu.calculus.coefficients import Evaluable
from bbgpu.calculus.integration import Domain
from bbgpu.core.batch import Batch, Chunk
from bbgpu.mesh import Mesh, MeshBatch
from bbgpu.spaces import Operand
from bbgpu_backends import Array, Backend, to_numpy

from .terms import Term

Piece = TypeVar("Piece", Term, Array)  # of a form, or of a load


@dataclass(frozen=True)
class Integral(Generic[Piece]):
    """An integral that can be taken for any samples of a batch of meshes, or of fields."""

    integrate: Callable[..., list[Piece]]  # takes the operands, a coefficient, a domain, an order
    operands: tuple[Operand, ...]
    coefficient: object
    domain: Domain
    order: int | None

    @property
    def batch(self) -> int | None:
        return self.domain.mesh.batch or length_of(self.coefficient)

    def on(self, mesh: Mesh, chunk: Chunk | None = None) -> list[Piece]:
        """Integrate on a mesh. Within a chunk, terms share their spaces and so their geometry."""
        memo = Chunk(np.zeros(0)) if chunk is None else chunk
        spaces = [
            memo.cached((id(u.space), mesh), partial(u.space.on_mesh, mesh)) for u in self.operands
        ]
        operands = [replace(u, space=V) for u, V in zip(self.operands, spaces, strict=True)]
        return self.integrate(
            *operands, self.coefficient, replace(self.domain, mesh=mesh), self.order
        )

    def on_chunk(self, chunk: Chunk) -> list[Piece]:
        own = replace(self, coefficient=rows_of(self.coefficient, chunk))
        with np.errstate(all="ignore"):  # a sample that is not finite fails when it is solved
            return own.on(self.domain.mesh.stack(chunk)[0], chunk)

    def picked(self, samples: int | np.ndarray) -> "Integral[Piece]":
        """The integral of one sample, or of several."""
        mesh = self.domain.mesh
        domain = (
            replace(self.domain, mesh=mesh[samples]) if isinstance(mesh, MeshBatch) else self.domain
        )
        coefficient = replaced(self.coefficient, lambda x: cast(Evaluable, x).picked(samples))
        return replace(self, coefficient=coefficient, domain=domain)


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
    """Pieces that differ by sample: through a scale, an integral that is taken late, or both.

    With an integral, `examples` are the pieces of one sample.
    """

    examples: Sequence[Piece]
    scale: Scale | None
    integral: Integral[Piece] | None = None
    mirror: "Varying | None" = None  # of which this is the transpose

    def __len__(self) -> int:
        return len(self.scale) if self.scale else (self.integral and self.integral.batch) or 0

    @property
    def mesh(self) -> MeshBatch | None:
        mesh = self.integral.domain.mesh if self.integral else None
        return mesh if isinstance(mesh, MeshBatch) else None

    @property
    def is_scaled_only(self) -> bool:
        return type(self) is Varying and self.integral is None

    def batches(self) -> list[Batch]:
        """The arrays from which its samples are made, but for those within an expression."""
        batches = [self.scale.batch] if self.scale else []
        return batches + ([self.mesh.own_points()] if self.mesh else [])

    def _of_sample(self, sample: int) -> Sequence[Piece]:
        if self.integral is None:
            return self.examples
        own = self.integral.picked(sample)
        return own.on(own.domain.mesh)

    @property
    def symmetric(self) -> bool:
        return all(isinstance(piece, Term) and piece.symmetric for piece in self.examples)

    def transposed(self: "Varying[Term]") -> "Varying[Term]":
        flipped = [piece.transposed() for piece in self.examples]
        integral = self.integral and replace(
            self.integral, integrate=partial(_transposed, self.integral.integrate)
        )
        return replace(self, examples=flipped, integral=integral, mirror=self)

    def rows(self, samples: np.ndarray) -> "Varying[Piece]":
        integral = self.integral and self.integral.picked(samples)
        scale = self.scale and self.scale.rows(samples)
        return replace(self, scale=scale, integral=integral, mirror=None)

    def one(self, sample: int, backend: Backend, n_triangles: int) -> Sequence[Piece]:
        """The pieces of one sample. Raises if its scale is not finite."""
        pieces = self._of_sample(sample)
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
        if self.integral:
            return chunk.cached(self, partial(self.integral.on_chunk, chunk))
        return self.examples

    def features(self, n_entries: int) -> list[np.ndarray]:
        """Arrays (samples, a few) that tell the samples apart."""
        features = [self.scale.batch.features(n_entries)] if self.scale else []
        for x in batches_in(self.integral.coefficient) if self.integral else ():
            features += cast(Evaluable, x).features(n_entries)
        return features + ([self.mesh.features(n_entries)] if self.mesh else [])


@dataclass(frozen=True, eq=False)
class Stacked(Varying[Piece]):
    """Pieces that have been made for all samples at once. `examples` hold them all."""

    samples: int = 1

    def __len__(self) -> int:
        return self.samples

    def _by_sample(self, piece: Piece) -> Array:
        """A piece's numbers as (entries, n_triangles, samples)."""
        numbers = numbers_of(piece)
        xp = array_namespace(numbers)
        flat = xp.reshape(numbers, (numbers.shape[0], -1)).mT
        return xp.reshape(flat, (flat.shape[0], -1, self.samples))

    def _taken(self, piece: Piece, samples: np.ndarray) -> Piece:
        numbers = self._by_sample(piece)
        xp = array_namespace(numbers)
        taken = xp.take(numbers, xp.asarray(samples, device=device(numbers)), axis=2)
        rows = xp.reshape(
            xp.reshape(taken, (taken.shape[0], -1)).mT, (-1, *numbers_of(piece).shape[1:])
        )
        return replace(piece, factors=rows, mirror=None) if isinstance(piece, Term) else rows

    def rows(self, samples: np.ndarray) -> "Varying[Piece]":
        examples = [self._taken(piece, samples) for piece in self.examples]
        return Stacked(examples, self.scale and self.scale.rows(samples), samples=len(samples))

    def _of_sample(self, sample: int) -> Sequence[Piece]:
        pieces = [self._taken(piece, np.array([sample])) for piece in self.examples]
        if not all(np.isfinite(to_numpy(numbers_of(piece))).all() for piece in pieces):
            raise ValueError("the coefficient is not finite")
        return pieces

    def unscaled(self, chunk: Chunk) -> Sequence[Piece]:
        if chunk.is_all(self.samples):
            return self.examples
        return [self._taken(piece, chunk.samples) for piece in self.examples]

    def batches(self) -> list[Batch]:
        arrays = [self._by_sample(piece) for piece in self.examples]
        return super().batches() + [
            Batch(array_namespace(x).permute_dims(x, (2, 1, 0))) for x in arrays
        ]

    def features(self, n_entries: int) -> list[np.ndarray]:
        return [batch.features(n_entries) for batch in self.batches()]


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
