"""A matrix on the reduced coordinates, applied triangle by triangle or assembled."""

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from bbgpu.forms.restriction import reduced_matrix
from bbgpu.forms.terms import MOST_FACTORS
from bbgpu.spaces import Constraints
from bbgpu_backends import Array, Sparse

from .coordinates import Coordinates, constraint_residual, lifts
from .equations import FieldEquations
from .parts import Local, Parts, adjoint_parts, apply_parts
from .sizes import Bounds, Sizes, balance, local_sizes

if TYPE_CHECKING:
    from bbgpu_backends.kernels.interface import Kernels


class Operator(FieldEquations):
    """ZᴴAZ, and with `bordered` the long rows around it."""

    sparse: Sparse | None = None

    def __init__(
        self,
        coordinates: Coordinates,
        parts: Parts,
        symmetric: bool,
        bordered: bool = True,
        repeats: int = 1,
    ) -> None:
        """The job holds about `repeats` such matrices, which decides whether to compile."""
        self.coordinates = coordinates
        self.parts = parts
        self.backend = coordinates.backend
        self.size = coordinates.size
        self.symmetric = symmetric and coordinates.is_real
        self.bordered = bordered and coordinates.n_border > 0
        self.has_symmetric_parts = symmetric
        self.kernels = self.backend.kernels(repeats * coordinates.work)

    @property
    def has_diagonal(self) -> bool:
        return all((i, i) in self.parts for i in range(len(self.coordinates.spaces)))

    @property
    def is_complex(self) -> bool:
        return not self.coordinates.is_real or any(e.is_complex for e in self.parts.values())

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
        return bool(self.kernels) and all(e.n_factors <= MOST_FACTORS for e in self.parts.values())

    def apply(self, x: Array) -> Array:
        if self.sparse is not None:
            return self.backend.apply(self.sparse, x)
        coordinates = self.coordinates
        if self.kernels and self.is_compiled and x.shape[1]:
            result = self._compiled_product(self.kernels, x)
        else:
            result = coordinates.restrict(apply_parts(self.parts, coordinates.expand(x)))
        return result + self.backend.apply(coordinates.border, x) if self.bordered else result

    def _compiled_product(self, kernels: "Kernels", x: Array) -> Array:
        coordinates = self.coordinates
        m = x.shape[1]
        images = dict[int, Array]()
        # Beside a complex matrix, a real one has only the samples that fill a complex vector.
        samples = next((elements.samples for elements in self.parts.values()), 1)
        is_complex = self.is_complex or samples not in (1, kernels.lanes(float))
        if self.backend.is_complex(x) and not is_complex:
            both = self._compiled_product(kernels, np.hstack([x.real, x.imag]))
            return both[:, :m] + 1j * both[:, m:]
        dtype = complex if is_complex else float
        for (i, j), elements in self.parts.items():
            test = coordinates.expansion(i)
            trial = coordinates.expansion(j)
            factors, reference = elements.factored()
            columns = trial.to_table(x[coordinates.offsets[j] : coordinates.offsets[j + 1], :])
            tables = (test.table, trial.table)
            factors = self.backend.cast(factors, dtype)
            image = test.from_table(
                kernels.product(tables, test.n_listed, factors, reference, columns)
            )
            images[i] = images[i] + image if i in images else image
        return coordinates.stacked(images)

    def adjoint(self) -> "Operator":
        parts = adjoint_parts(self.parts)
        other = Operator(self.coordinates, parts, self.has_symmetric_parts, self.bordered)
        return other.replaced(kernels=self.kernels)

    def assembled(self) -> "Operator":
        """The same, applied as a sparse matrix, which is faster if done often."""
        return self.replaced(sparse=self.matrix())

    def matrix(self, ordered: bool = False) -> Sparse:
        backend = self.backend
        coordinates = self.coordinates
        null_spaces = coordinates.null_spaces
        n = coordinates.size
        if len(null_spaces) == 1 and not coordinates.n_border and self.parts:
            order = coordinates.order() if ordered else None
            return reduced_matrix(self.parts[0, 0], null_spaces[0], null_spaces[0], order=order)
        sizes = [null_space.size for null_space in null_spaces] + [coordinates.n_border]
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
            matrix = matrix + coordinates.border
        if ordered:
            shuffle = backend.selection(
                backend.cast(coordinates.permutation()[0], backend.xp.int32), n
            )
            matrix = backend.product(shuffle, backend.product(matrix, backend.adjoint(shuffle)))
        return matrix

    # Loads and fields

    def rhs(self, loads: Local, data: Sequence[Constraints] | None) -> Array:
        rhs = self.coordinates.restrict(loads)
        if data and lifts(data):
            rhs = rhs - self.lifted(data)
        return rhs + self.coordinates.border_load(data) if data and self.bordered else rhs

    def lifted(self, data: Sequence[Constraints]) -> Array:
        """What the boundary data takes from the right-hand side."""
        return self.coordinates.restrict(apply_parts(self.parts, lifts(data)))

    def coefficients(self, x: Array, data: Sequence[Constraints] | None) -> Local:
        return self.coordinates.coefficients(x, data)

    def constraint_residual(
        self, x: Array, coefficients: Local, data: Sequence[Constraints]
    ) -> float:
        return constraint_residual(data, coefficients)

    # Sizes

    def noise(self) -> Array:
        return self.coordinates.cached(("noise", self.size), super().noise)

    def _compiled_bounds(self) -> np.ndarray | None:
        """Of one unknown with nothing but fixed values. Row sums are a product too: with ones."""
        is_plain = len(self.offsets) == 2 and self.coordinates.null_spaces[0].is_selection
        if not (self.kernels and is_plain and self.parts):
            return None
        elements = self.parts[0, 0]
        if elements.n_factors > MOST_FACTORS:
            return None
        factors, reference = elements.factored()
        tables = self.coordinates.expansion(0).table, np.zeros((factors.shape[1], 1), np.int32)
        moduli = np.abs(factors).astype(factors.dtype, copy=False)
        sums = abs(reference).sum(axis=2, keepdims=True)
        ones = np.ones((1, factors.shape[2]))
        return np.ascontiguousarray(
            self.kernels.product(tables, self.size, moduli, sums, ones).real
        )

    def errors(self, rhs: Array, x: Array) -> tuple[np.ndarray, Array]:
        """Relative residuals and backward errors, which take no equilibration."""
        bounds = self._compiled_bounds()
        if bounds is None:
            sizes = self.sizes
        else:
            sizes = Sizes(self.backend, bounds, bounds, self.offsets, [bounds], self.kernels)
        misfit = sizes.misfit(rhs, x, self.apply(x))
        return misfit.relative, misfit.backward_errors

    def measure(self) -> Sizes:
        backend = self.backend
        coordinates = self.coordinates
        bounds = self._compiled_bounds()
        if bounds is not None:
            scale = np.sqrt(bounds)
            scale[scale == 0] = 1
            np.reciprocal(scale, out=scale)
            return Sizes(backend, scale, scale, self.offsets, [bounds], self.kernels)
        local = {place: elements.row_bounds() for place, elements in self.parts.items()}
        factors = balance(backend, local, len(coordinates.spaces))
        pivots = {
            i: coordinates.expansion(i).scatter_sizes(sizes, power=2)
            for i, sizes in local_sizes(backend, local, factors).items()
        }
        right = backend.nonzero(coordinates.stacked(pivots)) ** -0.5
        left = (
            right if self.symmetric or len(factors) == 1 else backend.xp.asarray(right, copy=True)
        )
        for (start, stop), factor in zip(pairwise(coordinates.offsets), factors, strict=True):
            if left is not right:
                left[start:stop, :] *= backend.asarray(factor)
        if coordinates.n_border:
            moduli = backend.moduli(coordinates.border)
            start = coordinates.offsets[-1]
            sums = [backend.apply(moduli, scale)[start:, :] for scale in (left, right)]
            right[start:, :] = 1.0 / sums[0]
            left[start:, :] = 1.0 / sums[1]
        return Sizes(backend, left, right, self.offsets, self.bounds(local, pivots), self.kernels)

    @property
    def offsets(self) -> list[int]:
        return self.coordinates.offsets + [self.size] * (self.coordinates.n_border > 0)

    def bounds(self, local: Bounds | None = None, pivots: Local | None = None) -> list[Array]:
        """For each unknown, the sums of |A| over its columns, before any terms cancel."""
        backend = self.backend
        coordinates = self.coordinates
        if pivots and len(self.offsets) == 2 and coordinates.null_spaces[0].is_selection:
            return [pivots[0]]
        local = local or {place: elements.row_bounds() for place, elements in self.parts.items()}
        result = []
        for j, (start, stop) in enumerate(pairwise(self.offsets)):
            sums = coordinates.stacked(
                {
                    i: coordinates.expansion(i).scatter_sizes(
                        rows * coordinates.expansion(j).reach(), power=1
                    )
                    for (i, trial), rows in local.items()
                    if trial == j
                }
            )
            if self.bordered:
                own = backend.zeros((self.size, 1))
                own[start:stop, :] = 1.0
                sums = sums + backend.apply(backend.moduli(coordinates.border), own)
            result.append(sums)
        return result
