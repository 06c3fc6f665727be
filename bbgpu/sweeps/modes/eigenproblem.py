"""The eigenproblems of a batch, one at a time or a chunk at once."""

from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk, on_host
from bbgpu.core.caching import Cached
from bbgpu.core.checks import batch_length
from bbgpu.core.types import Numbers
from bbgpu.solvers.eigen.pencil import Pencil
from bbgpu.solvers.eigen.solver import Eigensolver
from bbgpu.spaces import Conditions, Constraints, Report
from bbgpu.systems.bloch import Bloch
from bbgpu.systems.chunks import BoundaryValues
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import BlockForm, Forms, System
from bbgpu_backends import Array, SolverChain

from ..strategies.problem import ChunkSolution


class Spectrum(NamedTuple):
    """Some modes of one sample. The arrays with an entry for each are on the host."""

    sample: int
    values: np.ndarray
    residuals: np.ndarray
    backward_errors: np.ndarray
    local: LocalVectors
    report: Report  # but for the errors
    is_bilinear: bool  # normalized without conjugation, so that only their signs are free


class SampleModes(NamedTuple):
    """The wanted modes of one sample, and all accurate pairs that were found with them."""

    spectrum: Spectrum
    vectors: Array | None = None  # on the free degrees of freedom, as columns
    values: np.ndarray | None = None


ModesBySample = dict[int, SampleModes]


def chunk_solution(
    samples: np.ndarray, found: ModesBySample, cause: str = ""
) -> ChunkSolution[ModesBySample]:
    """Mark as ok the samples whose modes were found."""
    return ChunkSolution(samples, np.isin(samples, list(found)), found, cause)


class Eigenproblem(Cached):
    """The forms K and M, the conditions and the shifts of one eigenproblem or of a batch.

    A subclass may set `signed`: M is indefinite, but the wanted modes are real and of positive
    norm, so that they can be counted all the same. `from_below` says that sigma lies below them
    all.
    """

    signed = False
    from_below = False

    def __init__(self, K: Forms, M: Forms, bc: Conditions, sigma: Numbers | None) -> None:
        stiffness = BlockForm(K)
        self.stiffness = stiffness
        self.mass = BlockForm(M, stiffness.spaces)
        self.backend = stiffness.backend
        self.system = System(stiffness, {}, stiffness.conditions(bc))
        self.sigma = None if sigma is None else np.array(on_host(sigma) * 1.0)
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

    def dofs_of(self, sample: int) -> FreeDofs:
        if self.system.data_varies:
            return self._dofs(sample)
        return self.cached("dofs", lambda: self._dofs(0))

    def pencil(self, samples: int | Chunk, dofs: FreeDofs, may_be_definite: bool = True) -> Pencil:
        """Form K and M of one sample, or of a chunk, on the given degrees of freedom."""
        indices = samples.samples if isinstance(samples, Chunk) else [samples]
        sigmas = None
        if self.sigma is not None:
            sigmas = np.broadcast_to(self.sigma, self.batch or 1)[indices]
        matrices = []
        for block_form in self.stiffness, self.mass:
            parts = block_form.parts(samples)
            matrices.append(parts)
            if isinstance(samples, Chunk) and may_be_definite:
                for place, a in block_form.forms.items():
                    parts[place].is_known_semidefinite = a.has_semidefinite_terms(samples)
        return Pencil(
            dofs,
            *matrices,
            symmetric=self.stiffness.symmetric and self.mass.symmetric,
            sigmas=sigmas,
            repeats=self.repeats,
            may_be_definite=may_be_definite,
        )

    def solve_sample(self, sample: int, k: int, spare: int, method: str) -> SampleModes:
        """Find k modes of one sample, and up to `spare` more if its space has them."""
        pencil = self.pencil(sample, self.dofs_of(sample))
        previous = self.cached("factors", dict[str, Factorization])
        solver = Eigensolver(pencil, self.chain, method)
        pairs, report, factors = solver.find(k, spare, previous.pop("last", None))
        if self.batch:
            previous["last"] = factors
        local = pencil.dofs.expand(pairs.vectors)
        numbers = pairs.values, pairs.residuals, pairs.backward_errors
        spectrum = Spectrum(sample, *numbers, local, report, pencil.is_bilinear)
        return SampleModes(spectrum, pairs.vectors, pairs.values)

    def chunk_pencil(self, chunk: Chunk, may_be_definite: bool = True) -> Pencil:
        """Form K and M of a chunk. The samples must have `shared` degrees of freedom."""
        shared = self.shared()
        assert shared is not None
        dofs = shared.at(chunk) if isinstance(shared, Bloch) else shared
        return self.pencil(chunk, dofs, may_be_definite)

    def shared(self) -> FreeDofs | Bloch | None:
        """The free dofs that serve all samples, perhaps with Bloch phases; or None."""

        def compute() -> FreeDofs | Bloch | None:
            system = self.system
            if not system.data_varies:
                return self.dofs_of(0)
            has_row_loads = any(V.row_loads for V in system.spaces)
            if has_row_loads or any(map(BoundaryValues.are_needed, system.conditions)):
                return None
            if not system.rows_vary:
                return FreeDofs(system.structure)
            bloch = Bloch(system.spaces, system.conditions, self.batch or 1)
            return bloch if bloch.dofs else None

        return self.cached("shared", compute)
