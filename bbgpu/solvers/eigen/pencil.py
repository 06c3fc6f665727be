"""The pencil K - λM: what kind it is, and the check of its eigenpairs."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from bbgpu.core.caching import Cached
from bbgpu.systems import properties
from bbgpu.systems.coordinates import Coordinates
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import Parts, combined
from bbgpu.systems.sizes import Sizes
from bbgpu_backends import Array, to_numpy


class Scales(NamedTuple):
    unit: float  # about the size of the lowest eigenvalues
    sizes: Sizes  # of K - λM among the eigenvalues that are sought


class Pairs(NamedTuple):
    values: Array  # on the host, ascending
    vectors: Array  # coordinates, as columns
    residuals: Array
    backward_errors: Array


class Pencil(Cached):
    def __init__(
        self,
        coordinates: Coordinates,
        parts: tuple[Parts, Parts],
        symmetric: bool,
        sigma: complex | None,
        scales: Scales | None = None,
    ) -> None:
        """`scales` may be those of a pencil that is much like this one."""
        self.coordinates, self.backend, self.sigma = coordinates, coordinates.backend, sigma
        stiffness, mass = parts
        self.stiffness = Operator(coordinates, stiffness, symmetric)
        self.mass = Operator(coordinates, mass, symmetric, bordered=False)
        self.symmetric, self.has_semidefinite_mass = symmetric, properties.is_semidefinite(mass)
        self.hermitian = self.has_semidefinite_mass and all(map(properties.is_hermitian, parts))
        self.diagonal = [place for place in mass if place in stiffness and place[0] == place[1]]
        self.scales = scales or self._scales()
        self.unit, self.sizes = self.scales

    def _scales(self) -> Scales:
        unit, space = abs(self.sigma or 1.0), self.coordinates.spaces[0]
        for place in self.diagonal[:1]:
            blocks = self.stiffness.parts[place], self.mass.parts[place]
            unit = properties.spectral_unit(*blocks, space.mesh, space.degree)
        return Scales(unit, self.shifted(-abs(self.sigma or 0.0) - unit).sizes)

    def shifted(self, shift: complex, *more: tuple[complex, Parts]) -> Operator:
        parts = combined((1, self.stiffness.parts), (-shift, self.mass.parts), *more)
        return Operator(self.coordinates, parts, self.symmetric)

    def measured(self, vectors: Array, values: Array) -> Pairs:
        """Normalized and in order, with their true residuals."""
        backend, xp, norm = self.backend, self.backend.xp, self.backend.norm
        if np.iscomplexobj(values) and not values.imag.any() and not self.is_complex:
            vectors, values = backend.real(vectors), values.real
        weighted = self.mass.apply(vectors)
        change = backend.asarray(self._normalization(vectors, weighted, values))
        vectors, weighted = vectors @ change, weighted @ change
        images = self.stiffness.apply(vectors)
        if self.hermitian:
            values = to_numpy(xp.sum(backend.conj(vectors) * images, axis=0)).real
        weighted = weighted * backend.asarray(abs(values) + self.unit)
        defects = images - weighted * backend.asarray(values / (abs(values) + self.unit))
        residuals = norm(self.sizes.left * defects, 0) / norm(self.sizes.left * weighted, 0)
        errors = self.sizes.backward_errors(weighted, vectors, defects)
        pairs = Pairs(values, vectors, to_numpy(residuals), errors)
        return self.chosen(pairs, np.argsort(values, kind="stable"))

    @property
    def is_complex(self) -> bool:
        return self.stiffness.is_complex or self.mass.is_complex or isinstance(self.sigma, complex)

    def dense_pairs(self, stiffness: Array, mass: Array) -> tuple[Array, Array]:
        """Of this pencil projected on a small basis."""
        return (scipy.linalg.eigh if self.hermitian else scipy.linalg.eig)(stiffness, mass)

    def within(self, basis: Array) -> Pairs:
        """The Ritz pairs in the span of some columns."""
        backend, forms = self.backend, (self.stiffness, self.mass)
        values, vectors = self.dense_pairs(
            *(to_numpy(backend.conj(basis).mT @ a.apply(basis)) for a in forms)
        )
        return self.measured(backend.matmul(basis, backend.asarray(vectors)), values)

    def chosen(self, pairs: Pairs, chosen: Array) -> Pairs:
        vectors = self.backend.take_columns(pairs.vectors, self.backend.asarray(chosen))
        return Pairs(
            pairs.values[chosen], vectors, pairs.residuals[chosen], pairs.backward_errors[chosen]
        )

    def _normalization(self, vectors: Array, weighted: Array, values: Array) -> Array:
        """The matrix that gives the vectors unit norm in M."""
        backend, xp = self.backend, self.backend.xp
        moduli = abs(to_numpy(xp.sum(backend.conj(vectors) * weighted, axis=0)))
        if self.mass.symmetric and not self.hermitian and backend.is_complex(vectors):
            # A complex symmetric problem has its own, unconjugated, orthogonality.
            copies = abs(values[:, None] - values) <= 1e-9 * (abs(values) + self.unit)
            gram = to_numpy(vectors.mT @ weighted) * copies
            if np.linalg.cond(gram / np.sqrt(np.outer(moduli, moduli))) < 1e6:
                # Older SciPy gives the root in extended precision.
                return np.linalg.inv(scipy.linalg.sqrtm(gram).astype(complex)) * copies
        places = backend.cast(xp.argmax(xp.abs(vectors), axis=0), xp.int64)
        peaks = to_numpy(backend.take(vectors, places)).diagonal()
        return np.diag(np.sign(peaks).conj() / np.sqrt(moduli))
