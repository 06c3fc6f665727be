"""A batch of source problems, as the strategies see it."""

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.forms.algebra import at_sample
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import linear_solver
from bbgpu.solvers.direct.multifrontal import batched_factors
from bbgpu.solvers.direct.routes import Direct
from bbgpu.systems.factorization import Factorization, LinearSolution
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import System, local_loads
from bbgpu_backends import Origin, SolveError, SolverChain, to_numpy

from ..chunking import ChunkLayout
from ..outputs import Outputs
from ..strategies.problem import BatchProblem, ChunkSolution
from .affine import AffineStrategy, choose_affine_strategy
from .demands import Demands
from .equations import ChunkSystem, SourceEquations, chunk_report
from .reduced import SourceModel
from .solutions import SourceSolution, SourceSolutions, checksums

VECTORS = 20  # that a checked solve holds for each sample
LONGEST_ROUND = 18  # chunks for each thread, whose results are a few numbers
REJECTED = "a sample is not valid, is singular, or needs pivoting"


class SourceProblem(BatchProblem[SourceSolutions]):
    """Solves A x = b for each sample. Without `equations`, they share no unknowns and go alone."""

    fewest_in_chunks = 2

    def __init__(
        self,
        system: System,
        outputs: Outputs,
        equations: SourceEquations | None,
        demands: Demands,
        chain: SolverChain,
        n_samples: int,
    ) -> None:
        super().__init__(chain, n_samples)
        self.system = system
        self.outputs = outputs
        self.equations = equations
        self.demands = demands
        self.affine: AffineStrategy | None = None
        self.is_complex = False
        self._shared_factors: Factorization | None = None  # if all samples have one matrix
        self._plan: object = None  # of samples that are solved alone, if they can share one
        self._last_matrix: tuple[object, Factorization] | None = None

    @property
    def chunks_per_thread(self) -> int:  # type: ignore[override]
        return 2 if self.demands.wants_fields else LONGEST_ROUND

    # One sample

    def solve_sample(self, sample: int) -> SourceSolution:
        """Solve a sample as `solve` would, with the last one's plan and factors if they fit."""
        system = self.system
        if not system.is_affine:
            try:
                system = system.sample(sample)
            except ValueError as error:  # a folded triangle, a NaN or data that cannot be met
                raise SolveError(str(error)) from None
        matrix = self._matrix_key(sample)
        if self._last_matrix is None or self._last_matrix[0] != matrix:
            solver = linear_solver("auto", system)
            if self._plan is None or self.system.data_varies:
                self._plan = solver.plan(system.structure)
            spare = self._last_matrix[1] if self._last_matrix else None
            self._last_matrix = None
            factors = solver.factorize(self._plan, system, self.chain, sample, spare)
            self._last_matrix = matrix, factors
        loads = local_loads(system.loads, sample)
        return SourceSolution(*solve_loads(self._last_matrix[1], loads, system.structure))

    def _matrix_key(self, sample: int) -> object:
        """Something that is equal for two samples only if their matrices are."""
        block_form = self.system.block_form
        if not block_form.is_affine or self.system.rows_vary:
            return sample
        return [at_sample(w, sample) for a in block_form.forms.values() for w, _ in a.terms]

    def solve_one(self, sample: int) -> ChunkSolution[SourceSolutions]:
        solutions = self.measured(sample, self.solve_sample(sample))
        return ChunkSolution(np.array([sample]), np.ones(1, bool), solutions)

    def measured(self, sample: int, solution: SourceSolution) -> SourceSolutions:
        """Apply the outputs that are loads to a sample that was solved alone."""
        fields = self.system.block_form.fields(solution.local, None, sample)
        solutions = SourceSolutions.of_one(solution, self.outputs.of_loads(sample, fields))
        if self.demands.wants_checksums:
            return solutions._replace(checksums=self.checksum(solution.local))
        return solutions

    def checksum(self, local: LocalVectors) -> np.ndarray:
        """The checksum (1, 2) of one solution, as a chunk takes it from the free dofs."""
        backend = self.backend
        columns = [backend.xp.reshape(c, (-1, 1)) for _, c in sorted(local.items())]
        if self.equations:
            free = [backend.asarray(x.determining) for x in self.equations.dofs.null_spaces]
            columns = list(map(backend.take, columns, free))
        return checksums(backend, backend.joined(columns))

    # Chunks

    def plan_chunks(self, sample: int) -> ChunkLayout | None:
        """Lay out the chunks.

        If all samples have one matrix, factorize it: a chunk is then many loads.
        """
        if self.equations is None:
            return None
        operator = self.equations.operator(Chunk(np.array([sample]), self.backend))
        self.is_complex = operator.is_complex
        if not self.equations.has_one_matrix or not operator.size:
            return ChunkLayout.of(operator, VECTORS, is_wide=True)
        self._shared_factors = Direct().invert(operator, self.chain).probed()
        bytes_each = 128 * sum(V.n_broken for V in self.system.spaces)
        width = max(8, self.backend.working_bytes() // bytes_each)
        # The factors are for one thread at a time, and use the others themselves.
        return ChunkLayout(width, 1, 10 * operator.size, is_threaded=False)

    def _solve_system(self, system: ChunkSystem) -> tuple[LinearSolution, np.ndarray, Origin]:
        """Solve a chunk. Also returns which samples are ok, and who solved them."""
        if self._shared_factors is None:
            factors = batched_factors(system.operator, self.chain)
            solution = factors.solve(system.rhs)
            return solution, solution.ok, factors.inverse.origin
        xp = self.backend.xp
        is_finite = xp.all(xp.isfinite(system.rhs), axis=0)
        rhs = xp.where(is_finite, system.rhs, xp.zeros_like(system.rhs))
        solution = self._shared_factors.solve(rhs)
        return solution, to_numpy(is_finite), self._shared_factors.inverse.origin

    def solve_chunk(
        self, chunk: Chunk, n: int, wants_snapshots: bool
    ) -> ChunkSolution[SourceSolutions]:
        """Factorize and solve a chunk, and apply the outputs that are loads."""
        assert self.equations is not None
        backend = self.backend
        system = self.equations.chunk_system(chunk)
        solution, ok, origin = self._solve_system(system)
        x = solution.x
        outputs = {}
        for name in self.equations.functionals:
            weights, offsets = self.equations.functional(system, name)
            outputs[name] = to_numpy(backend.dots(weights, x)) + offsets
        solutions = SourceSolutions(
            chunk_report(origin, self.chain),
            np.asarray(solution.residuals),
            np.asarray(solution.backward_errors),
            outputs,
            system.coefficients(x) if self.demands.wants_fields else {},
            checksums=system.checksums(x) if self.demands.wants_checksums else None,
            inverse_norms=solution.inverse_norms,
        )
        ok = (ok & system.is_valid & solutions.have_finite_outputs())[:n]
        snapshots = None
        if wants_snapshots:
            snapshots = backend.take_columns(x, backend.asarray(np.flatnonzero(ok)))
        return ChunkSolution(chunk.samples[:n], ok, solutions, REJECTED, snapshots)

    # Small spaces

    def affine_strategy(self, method: str, expected: float) -> AffineStrategy | None:
        equations = self.equations
        if equations and equations.is_affine and equations.dofs.size:
            self.affine = choose_affine_strategy(
                equations, self.demands, self.chain, method, expected
            )
        return self.affine

    def reduced_model(self, is_forced: bool) -> SourceModel | None:
        assert self.equations is not None and self.layout is not None
        if self.equations.has_own_border:
            return None
        return SourceModel(self.equations, self.layout, self.demands, self.chain, self.is_complex)
