"""Bilinear forms."""

from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import overload

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.core.checks import batch_length
from bbgpu.core.spill import spilling
from bbgpu.spaces import Conditions, Constraints, Field, SpaceData
from bbgpu_backends import Array, Sparse, to_numpy

from .algebra import AffineSum, Weight, weights_at
from .loads import AssembledLoad, Load, field_in, sample_groups
from .products import element_product, sparse_product
from .sparse.assembly import Assembler
from .sparse.restriction import reduced_matrix
from .terms import ElementMatrices, Term
from .varying import Stacked, Varying

LARGEST_SPARSE = 15  # local functions, up to which a CSR matrix multiplies faster than blocks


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
        transpose = self.with_terms([(weight, term.transposed()) for weight, term in self.terms])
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
        return ElementMatrices(self.test.backend, self.single_terms())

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
        u = field_in(self.trial, u)
        n = batch_length([self.batch, u.batch])
        columns = self._conforming_image(u)
        if columns is None:
            load = self._image(u)
        else:
            kept = Field.of(u.operand, u.data, u.batch)  # which no later change of u reaches
            load = AssembledLoad(self.test, columns, n, [(1, partial(self._image, kept))])
        return load if v is None else load(v)

    def _conforming_image(self, u: Field) -> Array | None:
        """Zᵀ A u, if u is known by its conforming coefficients and the product is worth making."""
        backend = self.test.backend
        x = u.data.conforming()
        if x is None or (self.batch and not u.batch) or self.test.dtype != np.float64:
            return None
        test = self.test.dofmap()
        trial = self.trial.dofmap()
        if self.batch:
            groups = self.cached("groups", lambda: sample_groups(self.test, x.shape[1]))
            images = []
            for chunk in groups:
                # A single group is kept, for a form that stands in a loop.
                make = partial(self.elements, chunk)
                elements = self.cached("elements", make) if len(groups) == 1 else make()
                images.append(
                    element_product(elements, test, trial, backend.take_samples(x, chunk.samples))
                )
            return backend.joined(images, axis=1)
        uses = self.cached("uses", count)
        if test is not trial or test.layout.size > LARGEST_SPARSE or not (next(uses) or u.batch):
            return test.scatter(self.elements().apply(trial.gather(x))) if u.batch else None
        matrix = self.cached("matrix", lambda: Assembler.of(test).matrix(self.elements()))
        return sparse_product(backend, matrix, x)

    def _image(self, u: Field) -> Load:
        """The element vectors of a(u, ·). Terms that only weights or a scale change stay so."""
        backend = self.test.backend
        xp = backend.xp
        local = u.local()
        n = batch_length([self.batch, u.batch])
        if n is None:
            return Load(self.test, [(1, self.elements().apply(local)[:, :, 0])])

        def image(terms: Sequence[Term]) -> Array:
            return ElementMatrices(backend, [(1, term) for term in terms]).apply(local)[:, :, 0]

        if not u.batch and all(isinstance(x, Term) or x.is_scaled_only for _, x in self.terms):
            applied: list[tuple[Weight, Array | Varying[Array]]] = [
                (w, Varying([image(x.examples)], x.scale) if isinstance(x, Varying) else image([x]))
                for w, x in self.terms
            ]
            return Load(self.test, applied)
        images = []
        for chunk in sample_groups(self.test, n):
            own = (
                backend.take_samples(local, chunk.samples)
                if u.batch
                else backend.repeated(local, len(chunk))
            )
            images.append(self.elements(chunk if self.batch else None).apply(own))
        by_column = xp.permute_dims(backend.joined(images, axis=2), (1, 0, 2))
        vectors = xp.reshape(by_column, (by_column.shape[0], -1)).mT
        return Load(self.test, [(1, Stacked([vectors], None, samples=n))])

    def per_triangle(self, u: Field, v: Field) -> np.ndarray:
        """The shares of a(u, v), on the host. That of an edge goes to the triangle that sees it."""
        backend = self.test.backend
        image = self._image(field_in(self.trial, u))
        v = field_in(self.test, v)
        n = batch_length([image.batch, v.batch])
        local = image.local(Chunk(np.arange(image.batch or 1), backend))
        shares = to_numpy(backend.xp.sum(local * v.local(), axis=1)).T
        return shares if n else shares[0]
