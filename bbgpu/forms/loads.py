"""Linear functionals."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Self

import numpy as np

from bbgpu.calculus.coefficients import as_number
from bbgpu.calculus.expressions import Arithmetic
from bbgpu.core.batch import Batch, Chunk
from bbgpu.core.caching import derived
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Numbers
from bbgpu.spaces import Conditions, Constraints, Field, Operand, SpaceData
from bbgpu.spaces.data import require_one_mesh
from bbgpu_backends import Array, to_numpy

from .algebra import AffineSum, Weight, at_sample, weights_at
from .varying import Varying

GROUP_ENTRIES = 1 << 22  # broken coefficients of the samples that are worked on at once


def field_in(space: SpaceData, u: Field) -> Field:
    """Check that a field lies in a space, and bring it to its backend."""
    if not isinstance(u, Field):
        hint = "; project it, or make it the coefficient of a load" * isinstance(u, Arithmetic)
        raise TypeError(f"expected a field, not {type(u).__name__}{hint}")
    if space.mesh.batch and not u.mesh.batch:
        raise ValueError("on a batch of meshes, index the form or load for the field's sample")
    if space.has_spilled or u.space.has_spilled:
        u = u.to(space.backend)
    require_one_mesh(space, u.space)
    if not u.operand.has_basis_of(Operand.of(space)):
        raise ValueError(f"expected a field in {space}, not in {u.operand}")
    return u


def sample_groups(space: SpaceData, n_samples: int) -> list[Chunk]:
    """Cut samples into groups whose broken coefficients take bounded memory."""
    step = 8 * max(1, GROUP_ENTRIES // (8 * space.n_broken))
    starts = range(0, n_samples, step)
    return [Chunk(np.arange(i, min(i + step, n_samples)), space.backend) for i in starts]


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
        return reduce(add, (vector * weight for weight, vector in self.single_terms()))

    def broken(self) -> Array:
        return self.space.backend.xp.reshape(self.blocks, (-1,))

    def assemble(self, bc: Conditions = None) -> Array:
        """Zᵀ f. Nonzero boundary data is not moved into it; `solve` does that."""
        backend = self.space.backend
        basis = Constraints(self.space, bc).null_space().on(backend)
        return backend.apply(backend.adjoint(basis), self.space.dofmap().scatter(self.blocks))

    def __call__(self, u: Field) -> Weight:
        """Apply the load to a field. If either is a batch, it gives a number for each sample."""
        backend = self.space.backend
        xp = backend.xp
        u = field_in(self.space, u)
        n = batch_length([self.batch, u.batch])
        columns = u.data.conforming()
        if self.is_affine and columns is None and not u.batch:
            values = u.local()[:, :, 0]
            return sum(w * to_numpy(xp.sum(x * values))[()] for w, x in self.fixed_terms())
        if self.batch is None and columns is not None:
            products = to_numpy(backend.matmul(self.conforming().mT, columns))[0]
            return products if n else products[0]
        totals = []
        for chunk in sample_groups(self.space, n or 1):
            own = u.picked(chunk.samples) if not chunk.is_all(n or 1) else u
            if columns is None:
                totals.append(xp.sum(self.local(chunk) * own.local(), axis=(0, 1)))
            else:
                totals.append(xp.sum(self.conforming(chunk) * own.data.array, axis=0))
        return to_numpy(backend.joined(totals))

    def _assembled(self, vector: Array) -> Array:
        """Zᵀ of a fixed term, as a column. It is kept, since a load often stands in a loop."""
        dofmap = self.space.dofmap()
        return derived(vector, "assembled", lambda: dofmap.scatter(vector[:, :, None]))

    def conforming(self, chunk: Chunk | None = None) -> Array:
        """Zᵀ f on all conforming unknowns: one column, or for a batch one for each of a chunk."""
        backend = self.space.backend
        if self.batch is None:
            terms = [(at_sample(w, 0), self._assembled(x)) for w, x in self.fixed_terms()]
            return self.cached("conforming", lambda: reduce(add, (x * w for w, x in terms)))
        assert chunk is not None
        columns = [
            self._assembled(x) * backend.asarray(weights_at(w, chunk.samples))
            for w, x in self.fixed_terms()
        ]
        local = self.local(chunk, fixed_too=False)
        if local is not None:
            columns.append(self.space.dofmap().summed(backend.xp.permute_dims(local, (1, 0, 2))))
        return reduce(add, columns)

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


class AssembledLoad(Load):
    """A load that is known on the conforming unknowns, as a(u) is. A solver needs no more.

    Its element vectors are made only if they are asked for, from a sum of recipes.
    """

    MOST_RECIPES = 16  # each keeps a field alive

    def __init__(
        self,
        space: SpaceData,
        columns: Array,
        batch: int | None,
        recipes: list[tuple[complex, Callable[[], Load]]],
    ) -> None:
        self.spaces = (space,)
        self.columns = columns
        self.recipes = recipes
        self._batch = batch

    @property
    def kind(self) -> type[Self]:
        return Load  # type: ignore[return-value]

    @property
    def batch(self) -> int | None:
        return self._batch

    @property
    def is_affine(self) -> bool:
        return self._batch is None

    @property
    def terms(self) -> Sequence[tuple[Weight, Array | Varying[Array]]]:  # type: ignore[override]
        def compute() -> Load:
            return reduce(Load.__add__, (recipe() * weight for weight, recipe in self.recipes))

        return self.cached("plain", compute).terms

    def conforming(self, chunk: Chunk | None = None) -> Array:
        if chunk is None or not self._batch:
            return self.columns
        return self.space.backend.take_samples(self.columns, chunk.samples)

    def __add__(self, other: Load | int) -> Load:  # type: ignore[override]
        if not isinstance(other, Load) or other.space is not self.space:
            return Load.__add__(self, other)
        theirs = (
            other.recipes if isinstance(other, AssembledLoad) else [(1, partial(_itself, other))]
        )
        if len(self.recipes) + len(theirs) > self.MOST_RECIPES:
            return Load.__add__(self, other)
        n = batch_length([self._batch, other.batch])
        chunk = Chunk(np.arange(n), self.space.backend) if n and other.batch else None
        columns = self.columns + other.conforming(chunk)
        return AssembledLoad(self.space, columns, n, self.recipes + theirs)

    __radd__ = __add__  # type: ignore[assignment]

    def __mul__(self, factor: Numbers | Batch) -> Load:  # type: ignore[override]
        number = as_number(factor)
        if number is None:
            return super().__mul__(factor)
        recipes = [(weight * number, recipe) for weight, recipe in self.recipes]
        return AssembledLoad(self.space, self.columns * number, self._batch, recipes)

    __rmul__ = __mul__  # type: ignore[assignment]


def _itself(load: Load) -> Load:
    return load
