"""A matrix on the free dofs, applied triangle by triangle or assembled."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bbgpu.forms.sparse.restriction import reduced_matrix
from bbgpu.spaces import Constraints
from bbgpu_backends import Array, Sparse

from .assembled import AssembledChunk
from .dofs import FreeDofs, constraint_residual, lifts
from .equations import FieldEquations
from .equilibration import Bounds, Equilibration, balance, local_sizes
from .parts import BlockMatrices, LocalVectors, adjoint_parts, apply_parts

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels


class Operator(FieldEquations):
    """ZᴴAZ, and with `bordered` the long rows around it."""

    sparse: Sparse | None = None
    assembled_chunk: AssembledChunk | None = None

    def __init__(
        self,
        dofs: FreeDofs,
        parts: BlockMatrices,
        symmetric: bool,
        bordered: bool = True,
        repeats: int = 1,
    ) -> None:
        """The job holds about `repeats` such matrices, which decides whether to compile."""
        self.dofs = dofs
        self.parts = parts
        self.backend = dofs.backend
        self.size = dofs.size
        self.samples = next((elements.samples for elements in parts.values()), 1)
        self.symmetric = symmetric and dofs.is_real
        self.bordered = bordered and dofs.n_border > 0
        self.has_symmetric_parts = symmetric
        self.kernels = self.backend.kernels(repeats * dofs.work)

    @property
    def has_diagonal(self) -> bool:
        return all((i, i) in self.parts for i in range(len(self.dofs.spaces)))

    @property
    def is_complex(self) -> bool:
        return not self.dofs.is_real or any(e.is_complex for e in self.parts.values())

    @property
    def is_semidefinite(self) -> bool:
        """Whether it is real and symmetric, and its terms alone show that it is."""
        return (
            self.symmetric
            and not (self.is_complex or self.bordered)
            and all(i == j and e.has_semidefinite_terms for (i, j), e in self.parts.items())
        )

    @property
    def is_compiled(self) -> bool:
        """Whether a kernel applies it, which is faster than a sparse matrix."""
        return bool(self.kernels) and all(e.suits_kernels for e in self.parts.values())

    def apply(self, x: Array) -> Array:
        if self.sparse is not None:
            return self.backend.apply(self.sparse, x)
        if self.assembled_chunk and x.shape[1]:
            return self.assembled_chunk.apply(x)
        dofs = self.dofs
        if self.kernels and self.is_compiled and x.shape[1]:
            result = self._compiled_product(self.kernels, x)
        else:
            result = dofs.restrict(apply_parts(self.parts, dofs.expand(x)))
        return result + dofs.apply_border(x) if self.bordered else result

    def _compiled_product(self, kernels: "Kernels", x: Array) -> Array:
        """Compute ZᴴAZ x by the kernel, which forms each element matrix from its factors as it
        goes.
        """
        dofs = self.dofs
        m = x.shape[1]
        images = dict[int, Array]()
        # Beside a complex matrix, a real one has only the samples that fill a complex vector.
        is_complex = self.is_complex or (
            self.samples > 1 and self.samples % kernels.lanes(float) > 0
        )
        if self.backend.is_complex(x) and not is_complex:
            both = self._compiled_product(kernels, np.hstack([x.real, x.imag]))
            return both[:, :m] + 1j * both[:, m:]
        dtype = complex if is_complex else float
        for (i, j), elements in self.parts.items():
            test = dofs.expansion(i)
            trial = dofs.expansion(j)
            factors, reference = elements.factored()
            columns = trial.to_table(x[dofs.offsets[j] : dofs.offsets[j + 1], :])
            tables = (test.table, trial.table)
            factors = self.backend.cast(factors, dtype)
            image = test.from_table(
                kernels.product(tables, test.n_listed, factors, reference, columns)
            )
            images[i] = images[i] + image if i in images else image
        return dofs.stacked(images)

    def adjoint(self) -> "Operator":
        parts = adjoint_parts(self.parts)
        other = Operator(self.dofs, parts, self.has_symmetric_parts, self.bordered)
        return other.replaced(kernels=self.kernels)

    def assembled(self) -> "Operator":
        """The same operator, applied as a sparse matrix, which is faster if done often."""
        if self.samples == 1:
            return self.replaced(sparse=self.matrix())
        dtype = complex if self.is_complex else float
        chunk = self.kernels and AssembledChunk.of(self.dofs, self.parts, self.kernels, dtype)
        return self.replaced(assembled_chunk=chunk)

    def matrix(self, ordered: bool = False) -> Sparse:
        """Assemble the sparse matrix of one sample; if `ordered`, in nested dissection order."""
        backend = self.backend
        dofs = self.dofs
        null_spaces = dofs.null_spaces
        n = dofs.size
        if len(null_spaces) == 1 and not dofs.n_border and self.parts:
            order = dofs.order() if ordered else None
            return reduced_matrix(self.parts[0, 0], null_spaces[0], null_spaces[0], order=order)
        sizes = [null_space.size for null_space in null_spaces] + [dofs.n_border]
        slots = [i for i, size in enumerate(sizes) if size]
        grid = [
            [
                reduced_matrix(self.parts[i, j], null_spaces[i], null_spaces[j])
                if (i, j) in self.parts
                else backend.sparse((sizes[i], sizes[j]))
                for j in slots
            ]
            for i in slots
        ]
        matrix = backend.block(grid)
        if self.bordered:
            matrix = matrix + dofs.border
        if ordered:
            shuffle = backend.selection(backend.cast(dofs.permutation()[0], backend.xp.int32), n)
            matrix = backend.product(shuffle, backend.product(matrix, backend.adjoint(shuffle)))
        return matrix

    # Loads and fields

    def rhs(self, loads: LocalVectors, data: Sequence[Constraints] | None) -> Array:
        rhs = self.dofs.restrict(loads)
        if data and lifts(data):
            rhs = rhs - self.lifted(data)
        return rhs + self.dofs.border_load(data) if data and self.bordered else rhs

    def lifted(self, data: Sequence[Constraints]) -> Array:
        """What the boundary data takes from the right-hand side."""
        return self.dofs.restrict(apply_parts(self.parts, lifts(data)))

    def coefficients(self, x: Array, data: Sequence[Constraints] | None) -> LocalVectors:
        return self.dofs.coefficients(x, data)

    def constraint_residual(
        self, x: Array, coefficients: LocalVectors, data: Sequence[Constraints]
    ) -> float:
        return constraint_residual(data, coefficients)

    # Equilibration

    def noise(self) -> Array:
        return self.dofs.cached(("noise", self.size), super().noise)

    def _compiled_bounds(self) -> np.ndarray | None:
        """The row sums of |A| by the product kernel, or None unless Z merely selects from one
        space.
        """
        is_plain = len(self.offsets) == 2 and self.dofs.null_spaces[0].is_selection
        if not (self.kernels and is_plain and self.parts):
            return None
        elements = self.parts[0, 0]
        if not elements.suits_kernels:
            return None
        factors, reference = elements.factored()
        tables = self.dofs.expansion(0).table, np.zeros((factors.shape[1], 1), np.int32)
        sums = abs(reference).sum(axis=2, keepdims=True)
        ones = np.ones((1, factors.shape[2]))
        bounds = self.kernels.product(tables, self.size, factors, sums, ones, of_moduli=True)
        return np.ascontiguousarray(bounds.real)

    def compute_equilibration(self) -> Equilibration:
        """Scale each unknown by the root of its estimated pivot, after balancing the equations."""
        backend = self.backend
        dofs = self.dofs
        bounds = self._compiled_bounds()
        if bounds is not None:
            scale = np.sqrt(bounds)
            scale[scale == 0] = 1
            np.reciprocal(scale, out=scale)
            return Equilibration(backend, scale, scale, self.offsets, [bounds], self.kernels)
        local = {place: elements.row_bounds() for place, elements in self.parts.items()}
        factors = balance(backend, local, len(dofs.spaces))
        pivots = {
            i: dofs.expansion(i).scatter_sizes(sizes, power=2)
            for i, sizes in local_sizes(backend, local, factors).items()
        }
        right = backend.safe_divisor(dofs.stacked(pivots)) ** -0.5
        left = (
            right if self.symmetric or len(factors) == 1 else backend.xp.asarray(right, copy=True)
        )
        for (start, stop), factor in zip(pairwise(dofs.offsets), factors, strict=True):
            if left is not right:
                left[start:stop, :] *= backend.asarray(factor)
        if dofs.n_border:
            moduli = backend.moduli(dofs.border)
            start = dofs.offsets[-1]
            sums = [backend.apply(moduli, scale)[start:, :] for scale in (left, right)]
            right[start:, :] = 1.0 / sums[0]
            left[start:, :] = 1.0 / sums[1]
        return Equilibration(
            backend, left, right, self.offsets, self.bounds(local, pivots), self.kernels
        )

    @property
    def offsets(self) -> list[int]:
        return self.dofs.offsets + [self.size] * (self.dofs.n_border > 0)

    def bounds(
        self, local: Bounds | None = None, pivots: LocalVectors | None = None
    ) -> list[Array]:
        """For each unknown, the sums of |A| over its columns, before any terms cancel."""
        backend = self.backend
        dofs = self.dofs
        if pivots and len(self.offsets) == 2 and dofs.null_spaces[0].is_selection:
            return [pivots[0]]
        local = local or {place: elements.row_bounds() for place, elements in self.parts.items()}
        result = []
        for j, (start, stop) in enumerate(pairwise(self.offsets)):
            sums = dofs.stacked(
                {
                    i: dofs.expansion(i).scatter_sizes(rows * dofs.expansion(j).reach(), power=1)
                    for (i, trial), rows in local.items()
                    if trial == j
                }
            )
            if self.bordered:
                own = backend.zeros((self.size, 1))
                own[start:stop, :] = 1.0
                sums = sums + backend.apply(backend.moduli(dofs.border), own)
            result.append(sums)
        return result
