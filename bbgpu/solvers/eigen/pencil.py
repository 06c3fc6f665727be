"""The pencil K - λM, for one sample or for each sample of a chunk."""

import numpy as np

from bbgpu.core.caching import Cached
from bbgpu.forms.terms import ElementMatrices, Term
from bbgpu.forms.varying import scaled
from bbgpu.systems import properties
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import BlockMatrices, combined


class Pencil(Cached):
    """The operators K and M, and what kind of eigenproblem they make.

    A property that is true holds for all samples. `units` estimates the size of each sample's
    lowest eigenvalues, so that no tolerance depends on physical units.
    """

    def __init__(
        self,
        dofs: FreeDofs,
        stiffness: BlockMatrices,
        mass: BlockMatrices,
        *,
        symmetric: bool,
        sigmas: np.ndarray | None,
        repeats: int = 1,
        may_be_definite: bool = True,
    ) -> None:
        """`may_be_definite=False` spares the test of an M that is known to be indefinite."""
        self.dofs = dofs
        self.backend = dofs.backend
        self.symmetric = symmetric
        self.sigmas = sigmas
        self.repeats = repeats
        self.may_be_definite = may_be_definite
        self.stiffness = Operator(dofs, stiffness, symmetric, repeats=repeats)
        self.mass = Operator(dofs, mass, symmetric, bordered=False, repeats=repeats)
        self.samples = self.mass.samples
        self.sigma_sizes = np.zeros(self.samples) if sigmas is None else abs(sigmas)
        diagonal = [(i, j) for i, j in mass if i == j and (i, j) in stiffness]
        self.has_common_block = bool(diagonal)
        if diagonal:
            space = dofs.spaces[0]
            blocks = stiffness[diagonal[0]], mass[diagonal[0]]
            self.units = properties.spectral_units(*blocks, space.mesh, space.degree)
        else:
            self.units = np.where(self.sigma_sizes > 0, self.sigma_sizes, 1)

    @property
    def is_complex(self) -> bool:
        has_complex_shift = self.sigmas is not None and np.iscomplexobj(self.sigmas)
        return self.stiffness.is_complex or self.mass.is_complex or has_complex_shift

    @property
    def has_semidefinite_mass(self) -> bool:
        return self.may_be_definite and self.cached(
            "semidefinite", lambda: properties.is_semidefinite(self.mass.parts)
        )

    @property
    def is_hermitian(self) -> bool:
        """Whether K and M are Hermitian and M is semidefinite, so that eigenvalues are real."""

        def compute() -> bool:
            both = self.stiffness.parts, self.mass.parts
            if self.symmetric and not any(x.is_complex for parts in both for x in parts.values()):
                return True
            return all(map(properties.is_hermitian, both))

        return self.has_semidefinite_mass and self.cached("hermitian", compute)

    @property
    def is_bilinear(self) -> bool:
        """Whether its modes are orthogonal without conjugation, as in a complex symmetric one."""
        return self.mass.symmetric and not self.is_hermitian

    @property
    def equilibration(self) -> Equilibration:
        """That of K - λM, for a λ of the size of the eigenvalues that are sought."""
        return self.cached(
            "equilibration", lambda: self.shifted(-self.sigma_sizes - self.units).equilibration
        )

    def lower_bound(self) -> float | None:
        """Bound the eigenvalues of all samples from below, if possible. M must be semidefinite."""
        return properties.lower_bound(self.stiffness.parts, self.mass.parts)

    def shifted(
        self, shifts: complex | np.ndarray, *more: tuple[complex, BlockMatrices]
    ) -> Operator:
        """Form K - σM with a shift for each sample, plus any further weighted matrices."""
        if self.samples == 1:
            shifted_mass = (-np.asarray(shifts).item(), self.mass.parts)
        else:
            shifted_mass = (1, self._scaled_mass(-np.asarray(shifts)))
        parts = combined((1, self.stiffness.parts), shifted_mass, *more)
        return Operator(self.dofs, parts, self.symmetric, repeats=self.repeats)

    def _scaled_mass(self, factors: np.ndarray) -> BlockMatrices:
        backend = self.backend
        n = self.dofs.mesh.n_triangles
        row = backend.asarray(factors[None])
        result = {}
        for place, elements in self.mass.parts.items():
            terms = [(weight, scaled(backend, term, row, n)) for weight, term in elements.terms]
            result[place] = ElementMatrices(backend, terms, self.samples)
        return result

    def add_up_terms(self) -> None:
        """Replace each sum of many terms by its element matrices, for use at many shifts."""
        for operator in self.stiffness, self.mass:
            for place, x in operator.parts.items():
                if not x.suits_kernels:
                    term = Term(x.blocks, None, x.symmetric, derivatives=x.derivatives)
                    operator.parts[place] = ElementMatrices(self.backend, [(1, term)], x.samples)
