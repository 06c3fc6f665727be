"""The eigenproblems of a batch, one at a time or a chunk at once."""

from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.core.caching import Cached
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Numbers
from bbgpu.forms.terms import MOST_FACTORS, ElementMatrices, Term
from bbgpu.forms.varying import scaled
from bbgpu.solvers.eigen.pairs import Measure
from bbgpu.solvers.eigen.pencil import Pencil
from bbgpu.solvers.eigen.search import Eigensolver
from bbgpu.spaces import Conditions, Constraints, Report
from bbgpu.systems import properties
from bbgpu.systems.bloch import Bloch
from bbgpu.systems.chunks import BoundaryValues, valid_meshes
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import BlockMatrices, LocalVectors, combined
from bbgpu.systems.system import BlockForm, Forms, System
from bbgpu_backends import Array, SolverChain, to_numpy


class Spectrum(NamedTuple):
    """Some modes of one sample. The arrays with an entry for each are on the host."""

    sample: int
    values: np.ndarray
    residuals: np.ndarray
    backward_errors: np.ndarray
    local: LocalVectors
    report: Report  # but for the errors
    is_bilinear: bool  # normalized without conjugation, so that only their signs are free


class Pencils(Cached):
    """`signed` says that M is indefinite, but that the wanted modes can be counted all the same.

    They must then be real, and of positive norm. `from_below` says that sigma lies below them all.
    """

    signed = from_below = False

    def __init__(self, K: Forms, M: Forms, bc: Conditions, sigma: Numbers | None) -> None:
        self.stiffness = stiffness = BlockForm(K)
        self.mass = BlockForm(M, stiffness.spaces)
        self.backend = stiffness.backend
        self.system = System(stiffness, {}, stiffness.conditions(bc))
        self.sigma = None if sigma is None else np.array(to_numpy(sigma) * 1.0)
        if self.sigma is not None and (self.sigma.ndim > 1 or not np.isfinite(self.sigma).all()):
            raise ValueError("sigma must be a finite number, or one for each sample")
        sigmas = () if self.sigma is None else self.sigma.shape
        self.batch = batch_length([self.system.batch, self.mass.batch, *sigmas])
        self.forms = [*stiffness.forms.values(), *self.mass.forms.values()]

    @property
    def repeats(self) -> int:
        """About how many matrices will be factorized."""
        return self.batch or 1

    @property
    def chain(self) -> SolverChain:
        return self.cached("chain", lambda: SolverChain(self.backend))

    def constraints(self, sample: int) -> list[Constraints]:
        system = self.system
        return system.constraints_of(sample) if system.data_varies else system.structure

    def _dofs(self, sample: int) -> FreeDofs:
        constraints = self.constraints(sample)
        if any(c.rows().values.any() for c in constraints):
            raise ValueError("an eigenproblem needs conditions whose data is zero")
        return FreeDofs(constraints)

    # One sample

    def dofs_of(self, sample: int) -> FreeDofs:
        if self.system.data_varies:
            return self._dofs(sample)
        return self.cached("coordinates", lambda: self._dofs(0))

    def at(self, sample: int) -> Pencil:
        stiffness = self.stiffness
        mass = self.mass
        sigma = self.sigma
        shift = None if sigma is None else (sigma[sample] if sigma.ndim else sigma).item()
        parts = (stiffness.parts(sample), mass.parts(sample))
        symmetric = stiffness.symmetric
        dofs = self.dofs_of(sample)
        return Pencil(dofs, parts, symmetric and mass.symmetric, shift, self.batch or 1)

    def alone(self, sample: int, k: int, spare: int, method: str) -> tuple[Spectrum, Array]:
        """k modes, and up to `spare` more; and their coordinates."""
        pencil = self.at(sample)
        spare_factors = self.cached("factors", dict[str, Factorization])
        search = Eigensolver(pencil, self.chain, method)
        pairs, report, factors = search.find(k, spare, spare_factors.pop("last", None))
        if self.batch:
            spare_factors["last"] = factors
        values, residuals, errors = map(np.asarray, (pairs.values, *pairs[2:]))
        is_bilinear = pencil.mass.symmetric and not pencil.hermitian
        local = pencil.dofs.expand(pairs.vectors)
        return Spectrum(
            sample, values, residuals, errors, local, report, is_bilinear
        ), pairs.vectors

    # Chunks

    def shared(self) -> FreeDofs | Bloch | None:
        """What gives the coordinates of all samples, if there is such a thing."""

        def compute() -> FreeDofs | Bloch | None:
            system = self.system
            if not system.data_varies:
                return self.dofs_of(0)
            if any(map(BoundaryValues.are_needed, system.conditions)):
                return None
            if not system.rows_vary:
                return FreeDofs(system.structure)
            bloch = Bloch(system.spaces, system.conditions, self.batch or 1)
            return bloch if bloch.dofs else None

        return self.cached("shared", compute)


class ChunkPencil:
    def __init__(self, pencils: Pencils, chunk: Chunk, own: FreeDofs | None = None) -> None:
        """A chunk of one sample may have its `own` coordinates."""
        self.pencils = pencils
        self.chunk = chunk
        self.backend = pencils.backend
        shared = own or pencils.shared()
        system = pencils.system
        block_forms = pencils.stiffness, pencils.mass
        assert shared is not None
        self.dofs = shared.at(chunk) if isinstance(shared, Bloch) else shared
        self.symmetric = all(block_form.symmetric for block_form in block_forms)
        self.stiffness, self.mass = (
            self._operator(block_form.parts(chunk), bordered=block_form is block_forms[0])
            for block_form in block_forms
        )
        self.ok = valid_meshes(system, chunk)
        sigma = pencils.sigma
        space = self.dofs.spaces[0]
        self.sigmas = (
            None if sigma is None else np.broadcast_to(sigma, pencils.batch or 1)[chunk.samples]
        )
        self.reach = np.zeros(len(chunk)) if self.sigmas is None else abs(self.sigmas)
        self.units = np.where(self.reach > 0, self.reach, 1)
        for place in [
            (i, j) for i, j in self.mass.parts if i == j and (i, j) in self.stiffness.parts
        ][:1]:
            blocks = self.stiffness.parts[place], self.mass.parts[place]
            self.units = properties.spectral_units(*blocks, space.mesh, space.degree)

    def _operator(self, parts: BlockMatrices, bordered: bool = True) -> Operator:
        return Operator(self.dofs, parts, self.symmetric, bordered, self.pencils.repeats)

    def collapsed(self) -> "ChunkPencil":
        """Itself, with blocks of many terms added up once, for use at many shifts."""
        for operator in self.stiffness, self.mass:
            for place, x in operator.parts.items():
                if x.n_factors > MOST_FACTORS:
                    term = Term(x.blocks, None, x.symmetric, derivatives=x.derivatives)
                    operator.parts[place] = ElementMatrices(self.backend, [(1, term)], x.samples)
        return self

    def _flat(self, operator: Operator) -> BlockMatrices:
        """With each sample of a triangle as a triangle."""
        return {
            place: ElementMatrices(self.backend, x.terms) for place, x in operator.parts.items()
        }

    def is_hermitian(self) -> bool:
        operators = self.stiffness, self.mass
        if self.symmetric and not any(x.is_complex for a in operators for x in a.parts.values()):
            return True
        return all(properties.is_hermitian(self._flat(a)) for a in operators)

    def has_semidefinite_mass(self) -> bool:
        forms = self.pencils.mass.forms.items()
        if all(i == j and a.has_semidefinite_terms(self.chunk) for (i, j), a in forms):
            return True
        return properties.is_semidefinite(self._flat(self.mass))

    def lower_bound(self) -> float | None:
        """For all its samples. M must be semidefinite."""
        massive = {i for i, _ in self.mass.parts}
        if all(
            (i in massive) != (j in massive)  # a multiplier only raises the eigenvalues
            or (i == j and i in massive and a.has_semidefinite_terms(self.chunk))
            for (i, j), a in self.pencils.stiffness.forms.items()
        ):
            return 0.0
        return properties.lower_bound(self._flat(self.stiffness), self._flat(self.mass))

    def shifted(self, shifts: np.ndarray) -> Operator:
        backend = self.backend
        n = self.dofs.mesh.n_triangles
        factors = -shifts[None]
        mass = {
            place: ElementMatrices(
                backend,
                [(w, scaled(backend, term, backend.asarray(factors), n)) for w, term in x.terms],
                x.samples,
            )
            for place, x in self.mass.parts.items()
        }
        return self._operator(combined((1, self.stiffness.parts), (1, mass)))

    def measure(self, hermitian: bool) -> Measure:
        sizes = self.chunk.cached(
            "sizes", lambda: self.shifted(-self.reach - self.units).equilibration
        )
        return Measure(self.stiffness, self.mass, sizes, self.units, hermitian)
