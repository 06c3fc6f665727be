"""A matrix on the reduced coordinates, applied triangle by triangle or assembled."""

from bbgpu.forms.restriction import reduced_matrix
from bbgpu.forms.terms import ElementMatrices
from bbgpu_backends import Array, Sparse

from .coordinates import Coordinates
from .problem import Parts


def apply_parts(parts: Parts, local: dict[int, Array]) -> dict[int, Array]:
    result: dict[int, Array] = {}
    for (i, j), elements in parts.items():
        if j in local:
            product = elements.apply(local[j])
            result[i] = result[i] + product if i in result else product
    return result


def combined(*weighted: tuple[complex, Parts]) -> Parts:
    """Σ weight × parts."""
    terms: dict[tuple[int, int], list] = {}
    for weight, parts in weighted:
        for place, elements in parts.items():
            backend = elements.backend
            terms.setdefault(place, []).extend((weight * w, term) for w, term in elements.terms)
    return {place: ElementMatrices(backend, summands) for place, summands in terms.items()}


class Operator:
    def __init__(
        self, coordinates: Coordinates, parts: Parts, symmetric: bool, bordered: bool = True
    ) -> None:
        self.coordinates, self.parts, self.backend = coordinates, parts, coordinates.backend
        self.symmetric = symmetric and coordinates.is_real
        self.bordered = bordered and coordinates.n_border > 0
        self._matrix: Sparse = None

    @property
    def has_diagonal(self) -> bool:
        return all((i, i) in self.parts for i in range(len(self.coordinates.spaces)))

    @property
    def is_complex(self) -> bool:
        complex128 = self.backend.xp.complex128
        return not self.coordinates.is_real or any(
            e.dtype == complex128 for e in self.parts.values()
        )

    @property
    def is_semidefinite(self) -> bool:
        """Whether it is real and symmetric, and its terms alone show that it is."""
        return (
            self.symmetric
            and not (self.is_complex or self.bordered)
            and all(i == j and e.has_semidefinite_terms for (i, j), e in self.parts.items())
        )

    def apply(self, x: Array) -> Array:
        if self._matrix is not None:
            return self.backend.apply(self._matrix, x)
        coordinates = self.coordinates
        result = coordinates.restrict(apply_parts(self.parts, coordinates.expand(x)))
        return result + self.backend.apply(coordinates.border, x) if self.bordered else result

    def lifted(self) -> Array:
        """What the boundary data takes from the right-hand side."""
        return self.coordinates.restrict(apply_parts(self.parts, self.coordinates.lifts()))

    def assembled(self) -> "Operator":
        """Itself, from now on applied as a sparse matrix, which is faster if done often."""
        if self._matrix is None:
            self._matrix = self.matrix()
        return self

    def matrix(self, ordered: bool = False) -> Sparse:
        backend, coordinates = self.backend, self.coordinates
        null_spaces, n = coordinates.null_spaces, coordinates.size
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

    def scale(self) -> Array:
        """A column d such that diag(d) A diag(d) has rows of about unit size. One space only."""
        backend, xp, coordinates = self.backend, self.backend.xp, self.coordinates
        expansion, bounds = coordinates.expansion(0), self.parts[0, 0].row_bounds()[:, :, None]
        if (basis := expansion.basis) is None:
            sums = expansion.scatter(bounds)
        else:
            squares = backend.with_values(basis, xp.abs(backend.parts(basis)[0]) ** 2)
            sums = backend.apply(backend.adjoint(squares), expansion.numbering.scatter(bounds))
        return xp.where(sums > 0, sums, xp.ones_like(sums)) ** -0.5
