"""The problem as the paper states it: A c + Cᴴ λ = f and C c = g, on broken coefficients."""

import numpy as np
import scipy.sparse

from bbgpu.spaces.elimination import eliminate
from bbgpu.spaces.functionals import Rows, row_norms
from bbgpu.spaces.reduction import Reduction
from bbgpu_backends import HOST, Array, SolverChain, Sparse, equilibrate, to_numpy

from .coordinates import joined
from .direct import invert_matrix
from .inverse import Inverse
from .problem import Parts


class BrokenSystem:
    """The coefficients of all spaces stand one space after another."""

    def __init__(self, reductions: list[Reduction], parts: Parts, symmetric: bool) -> None:
        self.reductions, self.parts = reductions, parts
        self.spaces = spaces = [reduction.space for reduction in reductions]
        self.backend = backend = spaces[0].backend
        self.offsets = np.cumsum([0] + [space.n_broken for space in spaces]).tolist()
        self.size, slots = self.offsets[-1], range(len(spaces))
        self.matrix = backend.block(
            [
                [
                    backend.block_diagonal(parts[i, j].blocks) if (i, j) in parts else None
                    for j in slots
                ]
                for i in slots
            ]
        )
        self.scale = to_numpy(equilibrate(backend, self.matrix))
        self.raw = [reduction.space._all_rows(reduction.rows) for reduction in reductions]
        self.symmetric = symmetric and all(rows.matrix.dtype.kind == "f" for rows in self.raw)

    def rows(self, independent: bool) -> Rows:
        """All raw rows, or a subset of full rank with the same kernel."""
        matrix = scipy.sparse.block_diag([rows.matrix for rows in self.raw], format="csr")
        values = np.concatenate([rows.values for rows in self.raw])
        if not independent:
            return Rows(matrix, values)
        masks = []
        for reduction in self.reductions:
            jumps = reduction.space._numbering(HOST).jumps()
            masks.append(np.isin(np.arange(jumps.shape[0]), eliminate(jumps).independent))
            masks.append(reduction.independent_rows())
        return Rows(matrix[np.concatenate(masks)], values[np.concatenate(masks)])

    def natural_weights(self, rows: Rows) -> Array:
        """For each row, the factor that gives it unit length where A is equilibrated."""
        return 1 / row_norms(rows.matrix @ scipy.sparse.diags_array(self.scale))

    def upload(self, rows: Rows, weights: Array) -> tuple[Sparse, Array]:
        weighted = scipy.sparse.diags_array(weights) @ rows.matrix
        return self.backend.sparse(weighted), self.backend.asarray((weights * rows.values)[:, None])

    def flat(self, local: dict[int, Array]) -> Array:
        backend = self.backend
        parts = [
            backend.xp.reshape(local[i], (-1, 1)) if i in local else backend.zeros((V.n_broken, 1))
            for i, V in enumerate(self.spaces)
        ]
        return joined(backend, parts)

    def split(self, c: Array) -> list[Array]:
        return [
            c[start:stop, 0] for start, stop in zip(self.offsets, self.offsets[1:], strict=False)
        ]

    def constraint_residual(self, c: Array) -> float:
        """Over all raw rows, also those that a solver has discarded."""
        backend, rows = self.backend, self.rows(independent=False)
        matrix, values = self.upload(rows, 1 / row_norms(rows.matrix))
        c = c[: self.size, :]
        size = max(float(backend.norm(c)), *(rows.magnitude for rows in self.raw))
        return float(backend.norm(backend.apply(matrix, c) - values)) / (size or 1)


class Saddle:
    """The bordered matrix, with redundant rows left out."""

    def __init__(self, system: BrokenSystem) -> None:
        self.system, backend = system, system.backend
        self.rows = system.rows(independent=True)
        # Each multiplier gets the units of the coefficients in its row.
        sizes = row_norms(self.rows.matrix)
        self.weights = system.natural_weights(self.rows) ** 2 * sizes
        self.constraints, self.values = system.upload(self.rows, self.weights)
        self.matrix = system.matrix
        if len(self.rows):
            adjoint = backend.adjoint(self.constraints)
            self.matrix = backend.block([[system.matrix, adjoint], [self.constraints, None]])

    def inverse(self, chain: SolverChain) -> Inverse:
        return invert_matrix(chain, self.matrix, symmetric=self.system.symmetric)

    def rhs(self, local: dict[int, Array]) -> Array:
        return joined(self.system.backend, [self.system.flat(local), self.values])
