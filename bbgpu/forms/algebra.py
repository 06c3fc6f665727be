"""Forms and loads as sums Σ θᵢ Aᵢ, where each θᵢ is a number or an array of samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Generic, Self, TypeAlias, overload

import numpy as np

from bbgpu.calculus.batches import Scale
from bbgpu.calculus.coefficients import as_number, is_array
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.core.batch import Batch, Chunk, SampleIndex, chosen_samples, on_host
from bbgpu.core.checks import batch_length
from bbgpu.core.spill import on_one_backend, spilling
from bbgpu.core.types import Numbers
from bbgpu.spaces import Conditions, Constraints, Field, Operand, SpaceData
from bbgpu.spaces.data import contrasted, require_one_mesh
from bbgpu_backends import Array, Sparse, to_numpy

from .assembly import Assembler
from .restriction import reduced_matrix
from .terms import ElementMatrices, Term
from .varying import Piece, Varying, scaled

Weight: TypeAlias = complex | np.ndarray


def at_sample(weight: Weight, sample: int) -> complex:
    """A weight in one sample, as a Python number, which does not change an array's precision."""
    return weight[sample].item() if isinstance(weight, np.ndarray) else weight


def weights_at(weight: Weight, samples: np.ndarray) -> np.ndarray:
    return (
        weight[samples] if isinstance(weight, np.ndarray) else np.full(len(samples), weight * 1.0)
    )


class AffineSum(Generic[Piece]):
    """The arithmetic that forms and loads share."""

    __array_ufunc__ = None  # so that array * form comes here, and is not done entry by entry
    terms: Sequence[tuple[Weight, Piece | Varying[Piece]]]
    spaces: tuple[SpaceData, ...]
    has_field_coefficient = False  # whether a field, or an expression of one, was integrated

    def _with(self, terms: Sequence[tuple[Weight, Piece | Varying[Piece]]]) -> Self:
        result = object.__new__(type(self))
        result.spaces = self.spaces
        result.terms = terms
        result.has_field_coefficient = self.has_field_coefficient
        return result

    @property
    def batch(self) -> int | None:
        """The number of samples, or None if this is not a batch."""
        return batch_length(
            [len(w) for w, _ in self.terms if isinstance(w, np.ndarray)]
            + [len(x) for _, x in self.terms if isinstance(x, Varying)]
        )

    @property
    def is_affine(self) -> bool:
        """Whether its samples differ only by the weights of its terms."""
        return not any(isinstance(x, Varying) for _, x in self.terms)

    def __getitem__(self, index: SampleIndex) -> Self:
        """One sample of a batch, or several."""
        n = self.batch
        if n is None:
            raise TypeError(f"this {type(self).__name__.lower()} is not a batch")
        chosen = chosen_samples(index, n)
        spaces = tuple(V.sample(chosen) for V in self.spaces)
        terms = list[tuple[Weight, Piece | Varying[Piece]]]()
        for weight, x in self.terms:
            if not isinstance(chosen, int):
                own = weight[chosen] if isinstance(weight, np.ndarray) else weight
                terms.append((own, x.rows(chosen) if isinstance(x, Varying) else x))
            elif isinstance(x, Varying):
                pieces = x.one(chosen, spaces[0].backend, spaces[0].mesh.n_triangles)
                terms += [(at_sample(weight, chosen), piece) for piece in pieces]
            else:
                terms.append((at_sample(weight, chosen), x))
        result = self._with(terms)
        result.spaces = spaces
        return result

    def sample(self, index: int) -> Self:
        """One sample of a batch; or itself, if it is not a batch."""
        return self if self.batch is None else self[index]

    def scaled_by(self, scale: Scale) -> Self:
        """Multiply by a number for each sample and triangle. No term may have one yet."""
        return self._with(
            [
                (w, replace(x, scale=scale) if isinstance(x, Varying) else Varying([x], scale))
                for w, x in self.terms
            ]
        )

    def fixed_terms(self) -> list[tuple[Weight, Piece]]:
        return [(weight, x) for weight, x in self.terms if not isinstance(x, Varying)]

    def stacked(self, chunk: Chunk, fixed_too: bool = True) -> list[Piece]:
        """The weighted pieces of a chunk, in which each sample of a triangle counts as a
        triangle.
        """
        backend = self.spaces[0].backend
        n = self.spaces[0].mesh.n_triangles
        result = list[Piece]()
        for weight, x in self.terms:
            factors = backend.asarray(weights_at(weight, chunk.samples)[None])
            if isinstance(x, Varying) and x.scale is None and np.ndim(weight) == 0 and weight == 1:
                result += x.unscaled(chunk)
            elif isinstance(x, Varying):
                factors = factors * x.scale.at(chunk.samples, backend) if x.scale else factors
                result += [scaled(backend, piece, factors, n) for piece in x.unscaled(chunk)]
            elif fixed_too:
                result.append(scaled(backend, x, factors, n))
        return result

    def _single(self) -> list[tuple[complex, Piece]]:
        if self.batch is not None:
            raise ValueError(
                f"this is a batch of {self.batch}: index it for one sample, or sweep it"
            )
        return [(at_sample(weight, 0), x) for weight, x in self.fixed_terms()]

    def __repr__(self) -> str:
        batch = "" if self.batch is None else f", batch of {self.batch}"
        return f"<{type(self).__name__} on {' × '.join(map(repr, self.spaces))}{batch}>"

    def __add__(self, other: Self | int) -> Self:
        """Join the terms of two sums on the same spaces. The weights of a shared term are added."""
        if as_number(other) == 0:  # as the start of sum()
            return self
        if isinstance(other, int) or type(other) is not type(self):
            return NotImplemented
        both = on_one_backend((self, other))
        if both[0] is not self:
            return both[0] + both[1]
        for mine, theirs in zip(self.spaces, other.spaces, strict=True):
            require_one_mesh(mine, theirs)
            if mine != theirs:
                raise ValueError(
                    "cannot add terms on different spaces, {} and {}: make all of them on the one "
                    "that is meant".format(*contrasted(mine, theirs))
                )
        batch_length([self.batch, other.batch])
        merged = {id(x): (weight, x) for weight, x in self.terms}
        for weight, x in other.terms:
            merged[id(x)] = (weight + merged[id(x)][0] if id(x) in merged else weight, x)
        total = self._with(list(merged.values()))
        total.has_field_coefficient |= other.has_field_coefficient
        return total

    __radd__ = __add__

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Self | int) -> Self:
        return self + -other

    def __rsub__(self, other: Self | int) -> Self:
        return -self + other

    def __mul__(self, factor: Numbers | Batch) -> Self:
        """Scale the weights by a number, or by an array with one for each sample."""
        factor = factor.array if isinstance(factor, Batch) else factor
        scale: Weight | None = as_number(factor)
        if scale is None:
            if not (is_array(factor) or isinstance(factor, list | tuple | range)):
                return NotImplemented
            scale = on_host(factor)
            if scale.ndim != 1 or not len(scale) or scale.dtype.kind not in "biufc":
                raise ValueError(f"a batch is a 1-D array of numbers, not of shape {scale.shape}")
            if not np.isfinite(scale).all():
                raise ValueError(f"sample {np.isfinite(scale).argmin()} of the batch is not finite")
            batch_length([self.batch, len(scale)])
            scale = scale.astype(np.result_type(scale, float))
        return self._with([(weight * scale, x) for weight, x in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numbers) -> Self:
        number = as_number(divisor)
        return self * (1 / (on_host(divisor) if number is None else number))


def _coefficients_in(space: SpaceData, u: Field) -> Array:
    if not isinstance(u, Field):
        hint = "; project it, or make it the coefficient of a load" * isinstance(u, Arithmetic)
        raise TypeError(f"expected a field, not {type(u).__name__}{hint}")
    if space.mesh.batch:
        raise ValueError("on a batch of meshes, index the form or load for the field's sample")
    if space.has_spilled or u.space.has_spilled:
        u = u.to(space.backend)
    require_one_mesh(space, u.space)
    if not u.operand.has_basis_of(Operand.of(space)):
        raise ValueError(f"expected a field in {space}, not in {u.operand}")
    return u.coefficients


class Load(AffineSum[Array]):
    """A linear functional. `load(u)` applies it to a field, unconjugated."""

    def __init__(
        self, space: SpaceData, terms: Sequence[tuple[Weight, Array | Varying[Array]]]
    ) -> None:
        self.spaces = (space,)
        self.terms = terms

    @property
    def space(self) -> SpaceData:
        return self.spaces[0]

    @property
    def blocks(self) -> Array:
        """The element vectors (n_triangles, k)."""
        return reduce(add, (vector * weight for weight, vector in self._single()))

    def broken(self) -> Array:
        return self.space.backend.xp.reshape(self.blocks, (-1,))

    def assemble(self, bc: Conditions = None) -> Array:
        """Zᵀ f. Nonzero boundary data is not moved into it; `solve` does that."""
        backend = self.space.backend
        basis = Constraints(self.space, bc).null_space().on(backend)
        return backend.apply(backend.adjoint(basis), self.space.dofmap().scatter(self.blocks))

    def __call__(self, u: Field) -> Weight:
        """Apply the load to a field. A batch gives one number for each sample."""
        backend = self.space.backend
        values = _coefficients_in(self.space, u)

        def applied(x: Array | Varying[Array]) -> Weight:
            if not isinstance(x, Varying):
                return to_numpy(backend.xp.sum(x * values))[()]
            scale = x.scale
            shares = backend.xp.sum(reduce(add, x.examples) * values, axis=1)[:, None]
            assert scale is not None
            samples = np.arange(len(x))
            return np.concatenate(
                [
                    to_numpy(backend.xp.sum(scale.at(samples[chunk], backend) * shares, axis=0))
                    for chunk in backend.chunks(len(x), 16 * shares.shape[0])
                ]
            )

        return sum(weight * applied(x) for weight, x in self.terms)

    def local(self, chunk: Chunk, fixed_too: bool = True) -> Array | None:
        """The element vectors (n_triangles, k, samples) of a chunk, or None if it has no such
        terms.
        """
        xp = self.space.backend.xp
        pieces = self.stacked(chunk, fixed_too)
        if not pieces:
            return None
        columns = xp.reshape(reduce(add, pieces).mT, (self.space.layout.size, -1, len(chunk)))
        return xp.permute_dims(columns, (1, 0, 2))


class Form(AffineSum[Term]):
    """A bilinear form with rows for the test space. `a(u)` is a load, and `a(u, v)` a number."""

    def __init__(
        self,
        trial: SpaceData,
        test: SpaceData,
        terms: Sequence[tuple[Weight, Term | Varying[Term]]],
    ) -> None:
        self.spaces = (trial, test)
        self.terms = terms

    @property
    def trial(self) -> SpaceData:
        return self.spaces[0]

    @property
    def test(self) -> SpaceData:
        return self.spaces[1]

    @property
    def T(self) -> "Form":
        """The form with trial and test exchanged."""
        transpose = self._with([(weight, term.transposed()) for weight, term in self.terms])
        transpose.spaces = (self.test, self.trial)
        return transpose

    def has_semidefinite_terms(self, chunk: Chunk) -> bool:
        """Whether its terms alone show that the Hermitian part is semidefinite in a chunk's
        samples.
        """
        backend = self.test.backend
        for weight, x in self.terms:
            factors = backend.asarray(weights_at(weight, chunk.samples)[None])
            if isinstance(x, Varying) and x.scale:
                factors = factors * x.scale.at(chunk.samples, backend)
            pieces = x.unscaled(chunk) if isinstance(x, Varying) else [x]
            if not all(piece.semidefinite for piece in pieces):
                return False
            if not bool(backend.xp.all(backend.real(factors) >= 0)):
                return False
        return True

    def elements(self, chunk: Chunk | None = None) -> ElementMatrices:
        if chunk is not None:
            return ElementMatrices(
                self.test.backend, [(1, x) for x in self.stacked(chunk)], len(chunk)
            )
        return ElementMatrices(self.test.backend, self._single())

    @property
    def blocks(self) -> Array:
        """The element matrices (n_triangles, k_test, k_trial), computed at each access."""
        blocks = self.elements().blocks
        is_stored = any(blocks is term.factors for _, term in self.fixed_terms())
        return self.test.backend.xp.asarray(blocks, copy=True) if is_stored else blocks

    def broken(self) -> Sparse:
        return self.test.backend.block_diagonal(self.blocks)

    @spilling
    def assemble(self, bc: Conditions = None, *, out: Sparse | None = None) -> Sparse:
        """The conforming CSR matrix ZᵀAZ (ZᴴAZ under a Bloch phase), without duplicate entries.

        `out` is an earlier result on the same space, whose memory is used again. Between different
        spaces, `bc` applies to each that has a trace.
        """
        elements = self.elements()
        if self.test == self.trial:
            if bc is None and self.test.is_numbered:
                return Assembler.of(self.test.dofmap()).matrix(elements, out)
            test = Constraints(self.test, bc).null_space()
            trial = test
        else:
            trial, test = (
                Constraints(V, bc if V.has_trace else None).null_space() for V in self.spaces
            )
        if out is not None:
            raise ValueError("out= needs a square form on a de Rham space, and no bc")
        return reduced_matrix(elements, test, trial, shared=False)

    @overload
    def __call__(self, u: Field) -> Load: ...
    @overload
    def __call__(self, u: Field, v: Field) -> Weight: ...
    def __call__(self, u: Field, v: Field | None = None) -> Load | Weight:
        """Apply the element matrices to u, which gives a load, and that to v if it is given."""
        backend = self.test.backend
        local = _coefficients_in(self.trial, u)[:, :, None]

        def image(terms: Sequence[Term]) -> Array:
            return ElementMatrices(backend, [(1, term) for term in terms]).apply(local)[:, :, 0]

        applied: list[tuple[Weight, Array | Varying[Array]]]
        if self.batch is None:
            applied = [(1, self.elements().apply(local)[:, :, 0])]
        else:
            applied = [
                (w, Varying([image(x.examples)], x.scale) if isinstance(x, Varying) else image([x]))
                for w, x in self.terms
            ]
        return Load(self.test, applied) if v is None else Load(self.test, applied)(v)

    def per_triangle(self, u: Field, v: Field) -> np.ndarray:
        """The shares of a(u, v), on the host. That of an edge goes to the triangle that sees it."""
        shares = self(u).blocks * _coefficients_in(self.test, v)
        return to_numpy(self.test.backend.xp.sum(shares, axis=1))
