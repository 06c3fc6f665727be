"""Forms and loads as sums Σ θᵢ Aᵢ, where each θᵢ is a number or an array of samples."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from bbgpu.spaces import Field, Space
from bbgpu.spaces.coefficients import as_number, is_array
from bbgpu_backends import Array, Sparse, to_numpy

from .assembly import Assembler
from .restriction import reduced_matrix
from .terms import ElementMatrices


def require_one_mesh(first: Space, second: Space) -> None:
    if first.mesh is not second.mesh:
        raise ValueError(f"{first} and {second} are on different meshes")
    if first.backend is not second.backend:
        raise ValueError(f"{first} is on {first.backend}, but {second} on {second.backend}")


def batch_length(lengths: Iterable[int | None]) -> int | None:
    """The common length of some batches, or None if nothing is a batch."""
    distinct = sorted({n for n in lengths if n is not None})
    if len(distinct) > 1:
        raise ValueError(f"batches have different lengths: {' and '.join(map(str, distinct))}")
    return distinct[0] if distinct else None


def plain(weight: Any) -> complex:
    """A NumPy scalar as a Python number, which does not change an array's precision."""
    return weight.item() if isinstance(weight, np.generic) else weight


class Affine:
    """The arithmetic that forms and loads share."""

    __array_ufunc__ = None  # so that array * form comes here, and is not done entry by entry
    terms: list[tuple[Any, Any]]
    spaces: tuple[Space, ...]

    def _with(self, terms: list[tuple[Any, Any]]) -> Self:
        result = object.__new__(type(self))
        result.spaces, result.terms = self.spaces, terms
        return result

    @property
    def batch(self) -> int | None:
        """The number of samples, or None if this is not a batch."""
        return batch_length(len(w) if np.ndim(w) else None for w, _ in self.terms)

    def __getitem__(self, sample: int | slice) -> Self:
        """One sample of a batch, or several."""
        if self.batch is None:
            raise TypeError(f"this {type(self).__name__.lower()} is not a batch")
        return self._with([(plain(w[sample]) if np.ndim(w) else w, x) for w, x in self.terms])

    def _require_single(self) -> None:
        if self.batch is not None:
            raise ValueError(
                f"this is a batch of {self.batch}: index it for one sample, or sweep it"
            )

    def __repr__(self) -> str:
        batch = "" if self.batch is None else f", batch of {self.batch}"
        return f"<{type(self).__name__} on {' × '.join(map(repr, self.spaces))}{batch}>"

    def __add__(self, other: Any) -> Self:
        if as_number(other) == 0:  # as the start of sum()
            return self
        if type(other) is not type(self):
            return NotImplemented
        for mine, theirs in zip(self.spaces, other.spaces, strict=True):
            require_one_mesh(mine, theirs)
            if not mine._is_same(theirs):
                raise ValueError(f"cannot add terms on different spaces: {mine} and {theirs}")
        batch_length([self.batch, other.batch])
        merged: dict[int, tuple[Any, Any]] = {}
        for weight, x in self.terms + other.terms:
            merged[id(x)] = (weight + merged[id(x)][0] if id(x) in merged else weight, x)
        return self._with(list(merged.values()))

    __radd__ = __add__

    def __neg__(self) -> Self:
        return self * -1

    def __sub__(self, other: Any) -> Self:
        return self + -other

    def __rsub__(self, other: Any) -> Self:
        return -self + other

    def __mul__(self, factor: Any) -> Self:
        scale: Any = as_number(factor)
        if scale is None:
            if not (is_array(factor) or isinstance(factor, list | tuple | range)):
                return NotImplemented
            scale = to_numpy(factor)
            if scale.ndim != 1 or not len(scale) or scale.dtype.kind not in "biufc":
                raise ValueError(f"a batch is a 1-D array of numbers, not of shape {scale.shape}")
            if not np.isfinite(scale).all():
                raise ValueError(f"sample {np.isfinite(scale).argmin()} of the batch is not finite")
            batch_length([self.batch, len(scale)])
            scale = scale.astype(np.result_type(scale, float))
        return self._with([(weight * scale, x) for weight, x in self.terms])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Self:
        return self * (1 / (as_number(divisor) if np.isscalar(divisor) else to_numpy(divisor)))  # type: ignore[operator]


def _coefficients_in(space: Space, u: Field) -> Array:
    if not isinstance(u, Field):
        raise TypeError(f"expected a field, not {type(u).__name__}")
    require_one_mesh(space, u.space)
    if u.operand.functions is not space._functions or u.operand.mapping != space._mapping:
        raise ValueError(f"expected a field in {space}, not in {u.operand}")
    return u.coefficients


class Load(Affine):
    """A linear functional. `load(u)` applies it to a field, unconjugated."""

    def __init__(self, space: Space, terms: list[tuple[Any, Array]]) -> None:
        self.spaces, self.terms = (space,), terms

    @property
    def space(self) -> Space:
        return self.spaces[0]

    @property
    def blocks(self) -> Array:
        """(n_triangles, k)."""
        self._require_single()
        return sum(vector if weight == 1 else vector * weight for weight, vector in self.terms)

    def broken(self) -> Array:
        return self.space.backend.xp.reshape(self.blocks, (-1,))

    def assemble(self, bc: Any = None) -> Array:
        """Zᵀ f. Nonzero boundary data is not moved into it; `solve` does that."""
        backend = self.space.backend
        basis = self.space._reduction(bc).explicit().null_space.on(backend)
        return backend.apply(backend.adjoint(basis), self.space._numbering().scatter(self.blocks))

    def __call__(self, u: Field) -> Any:
        xp, values = self.space.backend.xp, _coefficients_in(self.space, u)
        return sum(weight * to_numpy(xp.sum(x * values))[()] for weight, x in self.terms)


class Form(Affine):
    """A bilinear form with rows for the test space. `a(u)` is a load, and `a(u, v)` a number."""

    def __init__(self, trial: Space, test: Space, terms: list[tuple[Any, Any]]) -> None:
        self.spaces, self.terms = (trial, test), terms

    @property
    def trial(self) -> Space:
        return self.spaces[0]

    @property
    def test(self) -> Space:
        return self.spaces[1]

    @property
    def T(self) -> "Form":
        """With trial and test exchanged."""
        return Form(self.test, self.trial, [(w, term.transposed()) for w, term in self.terms])

    def _elements(self) -> ElementMatrices:
        self._require_single()
        return ElementMatrices(self.test.backend, self.terms)

    @property
    def blocks(self) -> Array:
        """(n_triangles, k_test, k_trial), computed at each access."""
        return self._elements().blocks

    def broken(self) -> Sparse:
        return self.test.backend.block_diagonal(self.blocks)

    def assemble(self, bc: Any = None, *, out: Sparse = None) -> Sparse:
        """The conforming CSR matrix ZᵀAZ (ZᴴAZ under a Bloch phase), without duplicate entries.

        `out` is an earlier result on the same space, whose memory is used again. Between different
        spaces, `bc` applies to each that has a trace.
        """
        elements, spaces = self._elements(), [self.test, self.trial]
        if self.test._is_same(self.trial):
            if bc is None and self.test._is_numbered:
                return Assembler.of(self.test._numbering()).matrix(elements, out)
            null_spaces = 2 * [self.test._reduction(bc).explicit().null_space]
        else:
            traced = [bc if V._has_trace else None for V in spaces]
            null_spaces = [
                V._reduction(b).explicit().null_space for V, b in zip(spaces, traced, strict=True)
            ]
        if out is not None:
            raise ValueError("out= needs a square form on a de Rham space, and no bc")
        return reduced_matrix(elements, *null_spaces, shared=False)

    def __call__(self, u: Field, v: Field | None = None) -> Any:
        backend, local = self.test.backend, _coefficients_in(self.trial, u)[:, :, None]
        applied = [
            (w, ElementMatrices(backend, [(1, term)]).apply(local)[:, :, 0])
            for w, term in self.terms
        ]
        return Load(self.test, applied) if v is None else Load(self.test, applied)(v)
