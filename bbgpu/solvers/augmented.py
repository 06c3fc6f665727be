"""The augmented Lagrangian iteration of Awanou, Lai and Wenston. It needs no rank decision."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from bbgpu.mesh.ordering import dissection_order
from bbgpu.spaces.functionals import Rows
from bbgpu.spaces.reduction import LONG_ROW_TRIANGLES
from bbgpu_backends import HOST, Array, Factorization, SolveError, SolverChain, Sparse

from .broken import BrokenSystem
from .direct import checked
from .inverse import LARGEST_RESIDUAL, Inverse, SingularError

# Penalties relative to the local size of A. A weaker one is tried if a stronger one costs so many
# digits that the factorization is useless.
PENALTIES = (1e6, 1e3, 1.0)
CONSTRAINTS_MET = 1e-9


def paper_weights(system: BrokenSystem) -> Array:
    """The paper builds vector rows from unit tangents, and ours are per unit of edge parameter."""
    weights = []
    for space, rows in zip(system.spaces, system.raw, strict=True):
        ends = space.mesh.points[space.mesh.edges[rows.edges]]
        lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        weights.append(np.where(space.operand.has_vector_trace & (rows.edges >= 0), 1 / lengths, 1))
    return np.concatenate(weights)


class Augmented:
    """Iterates with E = A + CᴴC, where the rows of C hold the penalty."""

    def __init__(self, system: BrokenSystem, chain: SolverChain, epsilon: float | None) -> None:
        self.system, self.backend = system, system.backend
        rows = system.rows(independent=False)
        if epsilon is not None:
            self._factorize(chain, rows, paper_weights(system) / epsilon**0.5)
            return
        for penalty in PENALTIES:
            try:
                self._factorize(chain, rows, system.natural_weights(rows) * penalty**0.5)
                return
            except SingularError:
                if penalty == PENALTIES[-1]:
                    raise

    def _factorize(self, chain: SolverChain, rows: Rows, weights: Array) -> None:
        system, backend = self.system, self.backend
        self.constraints, self.values = system.upload(rows, weights)
        # The square of a long row would be dense, so such a row borders E instead.
        long = np.diff(rows.matrix.indptr) > LONG_ROW_TRIANGLES * max(
            V.layout.size for V in system.spaces
        )
        short, border = (system.upload(Rows(rows.matrix[m]), weights[m])[0] for m in (~long, long))
        matrix = system.matrix + backend.product(backend.adjoint(short), short)
        n_long = int(long.sum())
        if n_long:
            corner = backend.sparse(-scipy.sparse.eye_array(n_long))
            matrix = backend.block([[matrix, backend.adjoint(border)], [border, corner]])
        order = np.concatenate([self._order(rows.matrix[~long]), system.size + np.arange(n_long)])
        shuffle = backend.sparse(HOST.selection(order, len(order)))
        self.matrix = backend.product(shuffle, backend.product(matrix, backend.adjoint(shuffle)))
        ordered = all((i, i) in system.parts for i in range(len(system.spaces)))
        self.factorization: Factorization = chain.factorize(
            self.matrix, symmetric=system.symmetric, ordered=ordered
        )
        self.embedding = backend.sparse(HOST.selection(order, len(order))[:, : system.size])
        scale = self.factorization.scale[:, None]
        checked(
            Inverse(
                backend,
                lambda x: backend.apply(self.matrix, x),
                self.factorization.solve,
                scale,
                None,
            )
        )

    def _order(self, rows: Sparse) -> Array:
        """An unknown lives on its own triangle, and on the earlier ones that a row ties it to."""
        mesh = self.system.spaces[0].mesh
        triangles = np.concatenate(
            [np.arange(V.n_broken) // V.layout.size for V in self.system.spaces]
        )
        own = HOST.selection(triangles, mesh.n_triangles)
        reach = (abs(rows).T @ (abs(rows) @ own) + own).tocoo()
        kept = reach.col <= triangles[reach.row]
        supports = scipy.sparse.csr_array((reach.data[kept], (reach.row[kept], reach.col[kept])))
        return dissection_order(mesh, supports.indices, supports.indptr)

    def solve(
        self, f: Array, max_iterations: int, callback: Callable[[Array], None] | None
    ) -> tuple[Array, float, float, int]:
        """c, its two residuals, and the number of iterations.

        Written for corrections, so that the factors' rounding does not limit the accuracy.
        """
        backend, system, apply, norm = (
            self.backend,
            self.system,
            self.backend.apply,
            self.backend.norm,
        )
        adjoint, scale = backend.adjoint(self.constraints), backend.asarray(system.scale[:, None])
        c, forces = backend.zeros(f.shape), backend.zeros(f.shape)
        residual, previous, iterations = f, np.inf, 0
        while iterations < max_iterations:
            iterations += 1
            gap = self.values - apply(self.constraints, c)
            shuffled = apply(self.embedding, residual + apply(adjoint, gap))
            step = apply(backend.adjoint(self.embedding), self.factorization.solve(shuffled))
            c = c + step
            forces = forces + apply(adjoint, apply(self.constraints, step) - gap)
            residual = f - apply(system.matrix, c) - forces
            if callback:
                callback(c)
            change = float(norm(step / scale)) / (float(norm(c / scale)) or 1)
            if change <= 1e-13 or previous <= change <= 1e-8 or not norm(c) < 1e100:
                break
            previous = change
        missed = system.constraint_residual(c)
        driving = f if float(norm(f)) else forces
        scaled = float(norm(scale * residual)) / (float(norm(scale * driving)) or 1)
        backward = float(norm(scale * residual)) / (float(norm(c / scale)) or 1)
        if not (
            missed <= CONSTRAINTS_MET
            and backward <= 1e-9
            and (scaled <= LARGEST_RESIDUAL or driving is forces)
        ):
            raise SolveError(
                f"the augmented iteration did not converge in {iterations} steps (residual "
                f"{scaled:.1e}, constraints {missed:.1e}): epsilon is too large, or the conditions "
                f"are inconsistent"
            )
        return c, float(norm(residual)) / (float(norm(driving)) or 1), missed, iterations
