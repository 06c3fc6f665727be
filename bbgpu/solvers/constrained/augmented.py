"""The augmented Lagrangian iteration of Awanou, Lai and Wenston. It needs no rank decision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from bbgpu.mesh.ordering import dissection_order
from bbgpu.spaces import Constraints
from bbgpu.systems.equations import MatrixEquations
from bbgpu.systems.factorization import (
    LARGEST_ERROR,
    Factorization,
    LinearSolution,
    SingularError,
    relative_residuals,
)
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import System
from bbgpu_backends import HOST, Array, SolveError, SolverChain, Sparse, Structure

from ..base import CONSTRAINTS_MET, LinearSolver
from .broken import Bordered, BrokenMatrix, BrokenRows

# Penalties relative to the local size of A. A weaker one is tried if a stronger one costs so many
# digits that the factorization is useless.
PENALTIES = (1e6, 1e3, 1.0)


@dataclass(frozen=True)
class Augmented(LinearSolver[BrokenRows]):
    """The augmented Lagrangian method.

    `epsilon` is the paper's; by default the penalty is chosen.
    """

    epsilon: float | None = None
    max_iterations: int = 1000
    callback: Callable[[LocalVectors], None] | None = None

    def plan(self, structure: Sequence[Constraints]) -> BrokenRows:
        return BrokenRows(structure, independent=False)

    def factorize(
        self,
        plan: BrokenRows,
        system: System,
        chain: SolverChain,
        sample: int,
        spare: Factorization | None,
    ) -> Factorization:
        """Factorize with the strongest penalty that leaves the matrix regular in floating point."""
        broken = BrokenMatrix(plan, system.block_form.parts(sample), system.block_form.symmetric)
        if self.epsilon is not None:
            return AugmentedIteration(
                Bordered(broken, _paper_weights(plan) / self.epsilon**0.5), chain, self
            )
        for penalty in PENALTIES[:-1]:
            weights = broken.natural_weights() * penalty**0.5
            try:
                return AugmentedIteration(Bordered(broken, weights), chain, self)
            except SingularError:
                chain.record(f"augmented: the matrix is singular with a penalty of {penalty:g}")
        return AugmentedIteration(Bordered(broken, broken.natural_weights()), chain, self)


def _paper_weights(plan: BrokenRows) -> Array:
    """Weights that give the paper's rows: it uses unit tangents, and we the edge parameter."""
    mesh = plan.spaces[0].mesh
    edges = plan.rows.edges
    ends = mesh.points[mesh.edges[edges]]
    is_vector = np.array([space.has_vector_trace for space in plan.spaces])[plan.owners]
    return np.where(
        is_vector & (edges >= 0), 1 / np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1), 1
    )


def _order(plan: BrokenRows, rows: Sparse) -> Array:
    """Order by nested dissection.

    An unknown lives on its triangle, and on earlier ones tied to it.
    """
    mesh = plan.spaces[0].mesh
    triangles = np.concatenate([np.arange(V.n_broken) // V.layout.size for V in plan.spaces])
    own = HOST.selection(triangles, mesh.n_triangles)
    reach = (abs(rows).T @ (abs(rows) @ own) + own).tocoo()
    kept = reach.col <= triangles[reach.row]
    supports = scipy.sparse.csr_array((reach.data[kept], (reach.row[kept], reach.col[kept])))
    return dissection_order(mesh, supports.indices, supports.indptr)


class AugmentedIteration(Factorization):
    """Corrects c and λ with the factors of E = A + CᴴC, where the rows of C hold the penalty."""

    equations: Bordered

    def __init__(self, bordered: Bordered, chain: SolverChain, options: Augmented) -> None:
        backend = bordered.backend
        plan = bordered.plan
        broken = bordered.broken
        n = bordered.n_broken
        # The square of a long row would be dense, so such a row borders E instead.
        long = plan.rows.is_long(max(V.layout.size for V in plan.spaces))
        weighted = scipy.sparse.diags_array(bordered.weights) @ plan.rows.matrix
        short = backend.sparse(weighted[~long])
        border = backend.sparse(weighted[long])
        matrix = broken.matrix + backend.product(backend.adjoint(short), short)
        n_long = int(long.sum())
        if n_long:
            corner = backend.sparse(-scipy.sparse.eye_array(n_long))
            matrix = backend.block([[matrix, backend.adjoint(border)], [border, corner]])
        order = np.concatenate([_order(plan, weighted[~long]), n + np.arange(n_long)])
        shuffle = backend.sparse(HOST.selection(order, len(order)))
        matrix = backend.product(shuffle, backend.product(matrix, backend.adjoint(shuffle)))
        factors = np.concatenate([broken.left / broken.right, broken.factors[plan.owners[long]]])
        penalized = MatrixEquations(backend, matrix, backend.asarray(factors[order, None]))
        structure = Structure(
            broken.symmetric, all((i, i) in broken.parts for i in range(len(plan.spaces)))
        )
        scales = penalized.equilibration.left, penalized.equilibration.right
        self.penalized = Factorization(
            penalized, chain.inverses("augmented", matrix, scales, structure), chain
        )
        self.embedding = backend.sparse(HOST.selection(order, len(order))[:, :n])
        self.options = options
        super().__init__(bordered, [self.penalized.probed().inverse], chain)

    def probed(self) -> Factorization:
        return self

    def solve(self, rhs: Array, adjoint: bool = False, strict: bool = True) -> LinearSolution:
        """Iterate on corrections, so that the factors' rounding does not limit the accuracy."""
        equations = (
            self.equations.cached("adjoint", self.equations.adjoint) if adjoint else self.equations
        )
        backend = self.backend
        n = equations.n_broken
        n_fields = len(equations.plan.spaces)
        x = backend.zeros(rhs.shape)
        residual = rhs
        previous = np.inf
        iterations = 0
        while iterations < self.options.max_iterations:
            iterations += 1
            step = self._correction(residual, adjoint)
            x = x + step
            residual = equations.residual(rhs, x)
            if self.options.callback:
                self.options.callback(equations.coefficients(x * 1.0, None))
            moved, reached = (equations.equilibration.peaks(y)[:n_fields] for y in (step, x))
            change = (moved / np.where(reached > 0, reached, 1)).max()
            if change <= 1e-13 or previous <= change <= 1e-8 or not reached.max() < 1e100:
                break
            previous = change
        self.inverse = self.penalized.inverse
        errors = equations.equilibration.backward_errors(rhs, x, residual)
        left = equations.equilibration.left[:n, :]
        f = rhs[:n, :]
        has_load = float(backend.norm(f)) > 0
        scaled = (
            relative_residuals(equations, left * residual[:n, :], left * f).max()
            if has_load
            else 0.0
        )
        if not (errors.max() <= CONSTRAINTS_MET and scaled <= LARGEST_ERROR):
            raise SolveError(
                f"the augmented iteration did not converge in {iterations} steps (backward error "
                f"{errors.max():.1e}): epsilon is too large, or the conditions are inconsistent"
            )
        driving = f if has_load else equations.forces(x)
        return LinearSolution(
            x, relative_residuals(equations, residual[:n, :], driving), errors, iterations
        )

    def _correction(self, residual: Array, adjoint: bool) -> Array:
        backend = self.backend
        bordered = self.equations
        load = backend.apply(
            self.embedding, residual[: bordered.n_broken, :] + bordered.forces(residual)
        )
        shuffled = self.penalized.solve(load, adjoint, strict=False).x
        step = backend.apply(backend.adjoint(self.embedding), shuffled)
        gap = backend.apply(bordered.constraints, step) - residual[bordered.n_broken :, :]
        return backend.joined([step, gap])
