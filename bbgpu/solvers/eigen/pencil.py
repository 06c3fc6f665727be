"""The pencil K - λM: what kind it is, and the check of its eigenpairs."""

import numpy as np
import scipy.linalg

from bbgpu.core.caching import Cached
from bbgpu.systems import properties
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import BlockMatrices, combined
from bbgpu_backends import Array, to_numpy

from .pairs import Eigenpairs, Measure


class Pencil(Cached):
    def __init__(
        self,
        dofs: FreeDofs,
        parts: tuple[BlockMatrices, BlockMatrices],
        symmetric: bool,
        sigma: complex | None,
        repeats: int = 1,
    ) -> None:
        self.dofs = dofs
        self.backend = dofs.backend
        self.sigma = sigma
        stiffness, mass = parts
        self.repeats = repeats
        self.stiffness = Operator(dofs, stiffness, symmetric, repeats=repeats)
        self.mass = Operator(dofs, mass, symmetric, bordered=False, repeats=repeats)
        self.symmetric = symmetric
        self.has_semidefinite_mass = properties.is_semidefinite(mass)
        self.hermitian = self.has_semidefinite_mass and all(map(properties.is_hermitian, parts))
        self.diagonal = [place for place in mass if place in stiffness and place[0] == place[1]]
        self.unit = abs(sigma or 1.0)
        space = dofs.spaces[0]
        for place in self.diagonal[:1]:
            blocks = stiffness[place], mass[place]
            self.unit = float(properties.spectral_units(*blocks, space.mesh, space.degree)[0])

    @property
    def equilibration(self) -> Equilibration:
        """Of K - λM among the eigenvalues that are sought."""
        return self.cached(
            "sizes", lambda: self.shifted(-abs(self.sigma or 0.0) - self.unit).equilibration
        )

    def shifted(self, shift: complex, *more: tuple[complex, BlockMatrices]) -> Operator:
        parts = combined((1, self.stiffness.parts), (-shift, self.mass.parts), *more)
        return Operator(self.dofs, parts, self.symmetric, repeats=self.repeats)

    def measured(self, vectors: Array, values: Array) -> Eigenpairs:
        """Normalized and in order, with their true residuals."""
        if np.iscomplexobj(values) and not values.imag.any() and not self.is_complex:
            vectors = self.backend.real(vectors)
            values = values.real
        units = np.array([self.unit])
        measure = Measure(self.stiffness, self.mass, self.equilibration, units, self.hermitian)
        pairs = measure(vectors, np.asarray(values))[0]
        return self.chosen(pairs, np.argsort(pairs.values, kind="stable"))

    @property
    def is_complex(self) -> bool:
        return self.stiffness.is_complex or self.mass.is_complex or isinstance(self.sigma, complex)

    def dense_pairs(self, stiffness: Array, mass: Array) -> tuple[Array, Array]:
        """Of this pencil projected on a small basis."""
        return (scipy.linalg.eigh if self.hermitian else scipy.linalg.eig)(stiffness, mass)

    def within(self, basis: Array) -> Eigenpairs:
        """The Ritz pairs in the span of some columns."""
        backend = self.backend
        forms = (self.stiffness, self.mass)
        values, vectors = self.dense_pairs(
            *(to_numpy(backend.conj(basis).mT @ a.apply(basis)) for a in forms)
        )
        return self.measured(backend.matmul(basis, backend.asarray(vectors)), values)

    def chosen(self, pairs: Eigenpairs, chosen: Array) -> Eigenpairs:
        vectors = self.backend.take_columns(pairs.vectors, self.backend.asarray(chosen))
        return Eigenpairs(
            pairs.values[chosen], vectors, pairs.residuals[chosen], pairs.backward_errors[chosen]
        )
