"""Source problems in the span of snapshots, by Galerkin's method."""

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.systems.factorization import SUSPICIOUS
from bbgpu.systems.operator import Operator
from bbgpu_backends import Array, Origin, SolverChain, to_numpy

from ..chunking import ChunkLayout
from ..reduced.basis import ERROR_ALLOWED
from ..reduced.conditioning import keep_their_digits, stay_regular
from ..reduced.costs import Costs
from ..reduced.projection import terms_of
from ..reduced.selection import SampleSelector
from ..strategies.problem import NOISE, ChunkSolution, ReducedModel
from .demands import MISSED, Demands
from .equations import ChunkSystem, SourceEquations, chunk_report
from .solutions import SourceSolutions, field_errors


class SourceModel(ReducedModel[SourceSolutions]):
    """Accepts a sample on its true residual, and on an estimate of its error.

    That estimate is what the last snapshots changed in its solution, which overrates the error.
    """

    def __init__(
        self,
        equations: SourceEquations,
        layout: ChunkLayout,
        demands: Demands,
        chain: SolverChain,
        is_complex: bool,
    ) -> None:
        selector = SampleSelector(equations.features(), equations.n_samples)
        costs = Costs.of(equations.dofs, layout, is_complex)
        super().__init__(equations.dofs, layout, selector, costs)
        self.equations = equations
        self.demands = demands
        self.chain = chain
        self.tolerance = demands.rtol
        self.previous_rank = 0  # before the last snapshots
        # Whether a direct solve gets the plain residual below rtol, which depends on the units.
        self.residual_counts = True
        # The snapshot that is farthest from singular, by which the other samples are judged.
        self.safest = -1
        self.inverse_norm = np.inf

    def operators(self, chunk: Chunk) -> list[Operator]:
        return [self.equations.operator(chunk)]

    def grow(self, solutions: list[ChunkSolution[SourceSolutions]]) -> float | None:
        for solution in solutions:
            if solution.data and solution.snapshots is not None:
                residuals = solution.data.residuals[np.flatnonzero(solution.ok)]
                self.residual_counts &= bool((residuals <= 0.1 * self.demands.rtol).all())
                self._note_safest(solution)
        self.previous_rank = self.rank
        return super().grow(solutions)

    def _note_safest(self, solution: ChunkSolution[SourceSolutions]) -> None:
        assert solution.data is not None
        norms = solution.data.inverse_norms
        if norms is None or self.equations.has_one_matrix:
            norms = np.full(len(solution.ok), SUSPICIOUS)
        norms = np.where(solution.ok, norms[: len(solution.ok)], np.inf)
        if norms.min() < self.inverse_norm:
            self.safest = int(solution.samples[norms.argmin()])
            self.inverse_norm = float(norms.min())

    def _term_sizes(self, operator: Operator) -> Array:
        """The size of each term on each triangle, as (terms × triangles, samples)."""
        xp = self.backend.xp
        return self.backend.joined([xp.max(xp.abs(x.numbers), axis=0) for x in terms_of(operator)])

    def _stay_regular(self, operator: Operator) -> np.ndarray:
        """Mark the samples whose terms are nowhere much weaker than in the safest snapshot."""
        xp = self.backend.xp
        ratios = self.backend.take(self._term_sizes(operator), self.used_terms) / self.safest_sizes
        extremes = to_numpy(xp.stack([xp.min(ratios, axis=0), xp.max(ratios, axis=0)]))
        return stay_regular(self.inverse_norm, *extremes)

    def project(self, step: int) -> None:
        super().project(step)
        backend = self.backend
        sizes = self._term_sizes(self.equations.operator(Chunk(np.array([self.safest]), backend)))
        self.used_terms = backend.asarray(np.flatnonzero(to_numpy(sizes)))
        self.safest_sizes = backend.take(sizes, self.used_terms)
        self.conjugate_test = self.backend.conj(self.test)

    def _projected(self, basis: Array, columns: list[Array]) -> Array:
        """The products (samples, rank) of a basis with the columns of some chunks."""
        return self.backend.matmul(basis.mT, self.backend.joined(columns, axis=1)).mT

    def solve(self, samples: np.ndarray) -> list[ChunkSolution[SourceSolutions]]:
        """Solve the small systems of several chunks at once, and then check each chunk."""
        backend = self.backend
        equations = self.equations
        parts = self.layout.split(samples)
        systems = [equations.chunk_system(self.layout.chunk(part, backend)) for part in parts]
        operators = [x.operator for x in systems[: 1 if equations.has_one_matrix else None]]
        loads = self._projected(self.conjugate_test, [x.rhs for x in systems])
        y, errors = self._small_solutions(self.projections[0].matrices(operators), loads)
        limits = ERROR_ALLOWED * self.demands.rtol * backend.norm(y, 1)
        ok = to_numpy(backend.norm(errors, 1) <= limits)
        outputs = {}
        for name in equations.functionals:
            outputs[name], is_accurate = self._output(name, systems, loads, y, errors)
            ok &= is_accurate
        columns = backend.matmul(self.trial, y.mT)
        results = []
        start = 0
        for part, system in zip(parts, systems, strict=True):
            place = slice(start, start + len(system.chunk))
            start = place.stop
            x = columns if len(parts) == 1 else columns[:, place] * 1.0
            values = {name: column[place] for name, column in outputs.items()}
            solutions, passed = self._checked(system, x, errors[place, :], values)
            passed = (passed & ok[place])[: len(part)]
            results.append(ChunkSolution(part, passed, solutions, MISSED))
        return results

    def _small_solutions(self, matrices: Array, loads: Array) -> tuple[Array, Array]:
        """Solve for the coordinates (samples, rank), and estimate their errors."""
        backend = self.backend
        xp = backend.xp
        n, rank = loads.shape
        old = self.previous_rank
        dtype = xp.result_type(matrices, loads)
        matrices = xp.broadcast_to(backend.cast(matrices, dtype), (n, rank, rank))
        loads = backend.cast(loads, dtype)[:, :, None]
        y = backend.solve(matrices, loads)[:, :, 0]
        errors = y + NOISE / rank**0.5 * backend.norm(y, 1)[:, None] * backend.noise(rank)
        errors[:, :old] -= backend.solve(matrices[:, :old, :old], loads[:, :old, :])[:, :, 0]
        return y, errors

    def _output(
        self, name: str, systems: list[ChunkSystem], loads: Array, y: Array, errors: Array
    ) -> tuple[np.ndarray, np.ndarray]:
        """Apply an output to the reduced solutions, and mark where it is accurate enough."""
        xp = self.backend.xp
        weights, offsets = zip(*(self.equations.functional(x, name) for x in systems), strict=True)
        is_load = weights[0] is systems[0].rhs and self.conjugate_test is self.trial
        small = loads if is_load else self._projected(self.trial, list(weights))
        values = to_numpy(xp.sum(small * y, axis=1)) + np.concatenate(offsets)
        error = abs(to_numpy(xp.sum(small * errors, axis=1)))
        excess = error - self.demands.output_tolerance * abs(values)
        if not (excess > 0).any():
            return values, np.ones(len(values), bool)
        # It may be zero in theory. It is then judged against its terms, given random signs.
        signs = xp.sign(self.backend.noise(self.trial.shape[0]))[:, None]
        scrambled = self._projected(self.trial, [x * signs for x in weights])
        return values, excess <= self.demands.rtol * abs(to_numpy(xp.sum(scrambled * y, axis=1)))

    def _checked(
        self, system: ChunkSystem, x: Array, errors: Array, outputs: dict[str, np.ndarray]
    ) -> tuple[SourceSolutions, np.ndarray]:
        """Take the true residuals of a chunk with each sample's own matrix, and mark who passes."""
        backend = self.backend
        demands = self.demands
        operator = system.operator
        norms = operator.equilibration.residual_norms(system.rhs, x, operator.apply(x))
        residuals = norms.relative
        backward_errors = norms.backward_errors
        origin = Origin("reduced", "dense", backend.device_name, self.rank)
        solutions = SourceSolutions(
            chunk_report(origin, self.chain),
            residuals,
            np.asarray(backward_errors),
            outputs,
            {},
            checksums=system.checksums(x) if demands.wants_checksums else None,
        )
        ok = system.is_valid & (backward_errors <= demands.rtol) & solutions.have_finite_outputs()
        ok &= keep_their_digits(norms.scaled, demands.rtol) & self._stay_regular(operator)
        if self.residual_counts:
            ok &= residuals <= demands.rtol
        if demands.wants_fields:
            local = system.coefficients(x)
            moves = operator.dofs.expand(backend.matmul(self.trial, errors.mT))
            relative = field_errors(backend, local, moves)
            solutions = solutions._replace(coefficients=local, field_errors=relative)
            ok &= relative <= demands.field_tolerance
        return solutions, ok
