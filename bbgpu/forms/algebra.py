"""Forms and loads as sums Σ θᵢ Aᵢ, where each θᵢ is a number or an array of samples."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Generic, Self, TypeAlias

import numpy as np

from bbgpu.calculus.batched.summands import Scale
from bbgpu.calculus.coefficients import as_number, is_array
from bbgpu.core.batch import Batch, Chunk, SampleIndex, chosen_samples, on_host
from bbgpu.core.caching import Cached
from bbgpu.core.checks import batch_length
from bbgpu.core.spill import on_one_backend
from bbgpu.core.types import Numbers
from bbgpu.spaces import SpaceData
from bbgpu.spaces.data import contrasted, require_one_mesh

from .varying import Piece, Varying, numbers_of, scaled

Weight: TypeAlias = complex | np.ndarray


def at_sample(weight: Weight, sample: int) -> complex:
    """A weight in one sample, as a Python number, which does not change an array's precision."""
    return weight[sample].item() if isinstance(weight, np.ndarray) else weight


def weights_at(weight: Weight, samples: np.ndarray) -> np.ndarray:
    return (
        weight[samples] if isinstance(weight, np.ndarray) else np.full(len(samples), weight * 1.0)
    )


class AffineSum(Cached, Generic[Piece]):
    """The arithmetic that forms and loads share."""

    __array_ufunc__ = None  # so that array * form comes here, and is not done entry by entry
    terms: Sequence[tuple[Weight, Piece | Varying[Piece]]]
    spaces: tuple[SpaceData, ...]
    has_field_coefficient = False  # whether a field, or an expression of one, was integrated

    def with_terms(self, terms: Sequence[tuple[Weight, Piece | Varying[Piece]]]) -> Self:
        result = object.__new__(self.kind)
        result.spaces = self.spaces
        result.terms = terms
        result.has_field_coefficient = self.has_field_coefficient
        return result

    @property
    def kind(self) -> type[Self]:
        """The class of what is computed from it."""
        return type(self)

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

    @property
    def is_complex(self) -> bool:
        arrays: list[object] = []
        for weight, x in self.terms:
            pieces: Sequence[Piece] = x.examples if isinstance(x, Varying) else [x]
            arrays += [weight, *map(numbers_of, pieces)]
            if isinstance(x, Varying) and x.scale:
                arrays.append(x.scale.batch.array)
        return any("complex" in str(getattr(x, "dtype", type(x))) for x in arrays)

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
        result = self.with_terms(terms)
        result.spaces = spaces
        return result

    def sample(self, index: int) -> Self:
        """One sample of a batch; or itself, if it is not a batch."""
        return self if self.batch is None else self[index]

    def scaled_by(self, scale: Scale) -> Self:
        """Multiply by a number for each sample and triangle. No term may have one yet."""
        return self.with_terms(
            [
                (w, replace(x, scale=scale) if isinstance(x, Varying) else Varying([x], scale))
                for w, x in self.terms
            ]
        )

    def fixed_terms(self) -> list[tuple[Weight, Piece]]:
        return [(weight, x) for weight, x in self.terms if not isinstance(x, Varying)]

    def stacked(self, chunk: Chunk, fixed_too: bool = True) -> list[Piece]:
        """The weighted pieces of a chunk, in which each sample of a triangle is a triangle."""
        backend = self.spaces[0].backend
        n = self.spaces[0].mesh.n_triangles
        result = list[Piece]()
        for weight, x in self.terms:
            if isinstance(x, Varying) and x.scale is None and np.ndim(weight) == 0 and weight == 1:
                result += x.unscaled(chunk)
                continue
            factors = backend.asarray(weights_at(weight, chunk.samples)[None])
            if isinstance(x, Varying):
                factors = factors * x.scale.at(chunk.samples, backend) if x.scale else factors
                result += [scaled(backend, piece, factors, n) for piece in x.unscaled(chunk)]
            elif fixed_too:
                result.append(scaled(backend, x, factors, n))
        return result

    def single_terms(self) -> list[tuple[complex, Piece]]:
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
        if not isinstance(other, AffineSum) or other.kind is not self.kind:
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
        total = self.with_terms(list(merged.values()))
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
        if isinstance(factor, Batch) and len(factor.shape) == 1:
            by_sample = Scale(Batch(on_host(factor)), ())
            has_scale = any(isinstance(x, Varying) and x.scale for _, x in self.terms)
            if by_sample.weights() is None and not has_scale:  # so that a NaN fails alone
                batch_length([self.batch, len(factor)])
                return self.scaled_by(by_sample)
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
        return self.with_terms([(weight * scale, x) for weight, x in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numbers) -> Self:
        number = as_number(divisor)
        return self * (1 / (on_host(divisor) if number is None else number))
