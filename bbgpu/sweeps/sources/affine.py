"""Source problems that are sums of a few fixed terms, solved by small dense systems."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bbgpu.systems.affine import AffineSystem
from bbgpu_backends import Array, Origin, SolverChain, to_numpy

from ..chunking import split
from ..errors import result_or_error
from ..reduced import dense
from ..reduced.basis import ReducedBasis, ReducedSolutions
from ..reduced.costs import Costs
from ..reduced.selection import SampleSelector
from ..strategies.choice import FEWEST_FOR_REDUCED
from ..strategies.problem import NOISE, ChunkSolution, Strategy, Workload
from .demands import MISSED, Demands
from .equations import SourceEquations, chunk_report
from .solutions import SourceSolution, SourceSolutions, field_errors

FEW_DIRECT = 3  # samples with doubtful outputs, which are cheaper to factorize than to train for
TIGHTER = 1e-3  # with more of them, the basis gains these digits


class AffineStrategy(Strategy[SourceSolutions]):
    """Solves in a greedy reduced basis, or densely in all unknowns if these are few.

    The terms are projected once, so the outputs that are loads cost nothing for each unknown.
    """

    def __init__(
        self,
        equations: SourceEquations,
        affine: AffineSystem,
        solver: dense.DenseSolver | ReducedBasis,
        demands: Demands,
    ) -> None:
        self.affine = affine
        self.solver = solver
        self.demands = demands
        self.backend = affine.backend
        self.name = "reduced" if isinstance(solver, ReducedBasis) else "dense"
        self.functionals = {name: affine.functional(x) for name, x in equations.outputs.items()}

    def solve(
        self, samples: np.ndarray, workload: Workload
    ) -> Iterator[ChunkSolution[SourceSolutions]]:
        """Solve all samples, and then again in a larger basis those whose outputs are in doubt."""
        training = workload.pool
        for tolerance in self.demands.rtol, max(TIGHTER * self.demands.rtol, NOISE):
            if isinstance(self.solver, ReducedBasis):
                self.solver.train(training, tolerance)
            rows = {name: self._output_rows(x[1]) for name, x in self.functionals.items()}
            doubtful = [samples[:0]]
            for group in self._groups(samples):
                found = result_or_error(partial(self.solver.solve, group))
                if isinstance(found, Exception):
                    yield ChunkSolution.rejected(group, found)
                    continue
                solutions, ok = self._measured(group, found, rows, self.demands.wants_fields)
                doubtful.append(group[found.ok & ~ok])
                yield ChunkSolution(group, ok, solutions, MISSED)
            samples = np.concatenate(doubtful)
            training = samples
            if len(samples) <= FEW_DIRECT or not isinstance(self.solver, ReducedBasis):
                return

    def solution(self, sample: int) -> SourceSolution | None:
        """Make a sample's coefficients again, unless they are in doubt on some triangle."""
        samples = np.array([sample])
        solutions, ok = self._measured(samples, self.solver.solve(samples), {}, True)
        return solutions.solution(0) if ok[0] and solutions.has_field(0) else None

    def _groups(self, samples: np.ndarray) -> list[np.ndarray]:
        groups = self.solver.groups(samples)
        if not self.demands.wants_fields:
            return groups
        bytes_each = 64 * sum(V.n_broken for V in self.affine.dofs.spaces)
        size = max(4, self.backend.working_bytes() // bytes_each)
        return [part for group in groups for part in split(group, size)]

    def _output_rows(self, rows: Array) -> Array:
        """Project an output's terms, and below them the same with random signs."""
        signs = self.backend.xp.sign(self.backend.noise(rows.shape[1]))
        both = self.backend.joined([rows, rows * signs])
        return self.solver.reduce_rows(both) if isinstance(self.solver, ReducedBasis) else both

    @np.errstate(all="ignore")
    def _measured(
        self,
        samples: np.ndarray,
        found: ReducedSolutions,
        rows: dict[str, Array],
        wants_fields: bool,
    ) -> tuple[SourceSolutions, np.ndarray]:
        """Compute outputs and fields, and mark the samples in which they are accurate enough."""
        backend = self.backend
        demands = self.demands
        ok = np.array(found.ok)
        outputs = {}
        for name, output_rows in rows.items():
            all_weights, _, offsets = self.functionals[name]
            weights = all_weights[samples]
            terms, scrambled = np.hsplit(to_numpy(found.y @ output_rows.mT), 2)
            outputs[name] = ((terms + offsets) * weights).sum(axis=1)
            if found.error_estimates is not None:
                sensitivities = weights @ to_numpy(output_rows)[: len(offsets)]
                error = np.linalg.norm(sensitivities * found.error_estimates, axis=1)
                uncancelled = abs((scrambled * weights).sum(axis=1))
                allowed = demands.output_tolerance * abs(outputs[name]) + demands.rtol * uncancelled
                ok &= error <= allowed
        origin = Origin(self.name, "dense", backend.device_name, 0)
        errors = np.asarray(found.residuals), np.asarray(found.backward_errors)
        solutions = SourceSolutions(chunk_report(origin, self.solver.chain), *errors, outputs, {})
        ok &= solutions.have_finite_outputs()
        if not wants_fields:
            return solutions, ok
        dofs = self.affine.dofs
        local = dofs.coefficients(self.solver.expand(found.y), self.affine.system.structure)
        if found.error_estimates is None:
            return solutions._replace(coefficients=local), ok
        signs = backend.xp.sign(backend.noise(found.y.shape[1]))
        moves = dofs.expand(self.solver.expand(backend.asarray(found.error_estimates) * signs))
        relative = field_errors(backend, local, moves)
        ok &= relative <= demands.field_tolerance
        return solutions._replace(coefficients=local, field_errors=relative), ok


def choose_affine_strategy(
    equations: SourceEquations, demands: Demands, chain: SolverChain, method: str, expected: float
) -> AffineStrategy | None:
    """Choose dense solves, a reduced basis, or with "auto" neither if factorizing is faster."""
    is_small = equations.n_samples > 1 and equations.dofs.size <= dense.LARGEST
    if method == "auto" and not is_small and expected < FEWEST_FOR_REDUCED:
        return None
    affine = AffineSystem(equations.system, equations.dofs, equations.n_samples)
    if method == "dense" or (method == "auto" and is_small):
        return AffineStrategy(equations, affine, dense.DenseSolver(affine, chain), demands)
    limit = _affordable_rank(equations, affine, expected) if method == "auto" else np.inf
    if not limit:
        return None
    basis = ReducedBasis(affine, chain, demands.rtol, limit)
    return AffineStrategy(equations, affine, basis, demands)


def _affordable_rank(equations: SourceEquations, affine: AffineSystem, expected: float) -> int:
    """Find the rank up to which a basis pays, from the number of independent parameters."""
    n_samples = equations.n_samples
    terms = len(affine.operators)
    parameters = terms + np.linalg.matrix_rank(affine.load_weights[:999]) - 2
    if parameters > 1:
        parameters = min(parameters, SampleSelector(equations.features(), n_samples).dimension)
    costs = Costs.guessed(equations.dofs, n_samples, np.iscomplexobj(affine.weights))
    return costs.affordable_rank(terms, max(parameters, 1), expected)
