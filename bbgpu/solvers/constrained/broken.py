"""The problem as the paper states it: A c + Cᴴ λ = f and C c = g, on broken coefficients."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import scipy.sparse

from bbgpu.constraints.elimination import eliminate
from bbgpu.constraints.rows import Rows, row_norms
from bbgpu.spaces import Constraints
from bbgpu.spaces.functionals import continuity_rows
from bbgpu.systems.equations import FieldEquations
from bbgpu.systems.equilibration import Equilibration, balance, local_sizes
from bbgpu.systems.parts import BlockMatrices, LocalVectors, adjoint_parts
from bbgpu_backends import Array, Sparse, to_numpy


class BrokenRows:
    """The rows of all spaces, whose coefficients stand one space after another."""

    def __init__(self, structure: Sequence[Constraints], independent: bool) -> None:
        """With `independent`, only a subset of full rank with the same kernel is kept."""
        self.spaces = [c.space for c in structure]
        raw = [c.all_rows() for c in structure]
        self.backend = self.spaces[0].backend
        self.offsets = np.cumsum([0] + [space.n_broken for space in self.spaces]).tolist()
        self.raw = scipy.sparse.block_diag([rows.matrix for rows in raw], format="csr")
        self.kept = np.ones(self.raw.shape[0], bool)
        if independent:
            self.kept = np.concatenate([_independent(c) for c in structure])
        edges = np.concatenate([rows.edges for rows in raw])
        self.rows = Rows(self.raw[self.kept], edges=edges[self.kept])
        self.owners = np.repeat(np.arange(len(raw)), [len(rows) for rows in raw])[self.kept]

    def raw_values(self, data: Sequence[Constraints]) -> Array:
        values = [c.rows().values for c in data]
        jumps = [V.layout.traces.shape[1] * V.mesh.topology.n_interior_edges for V in self.spaces]
        return np.concatenate([np.pad(g, (n, 0)) for g, n in zip(values, jumps, strict=True)])


def _independent(constraints: Constraints) -> Array:
    jumps = continuity_rows(constraints.space).matrix
    continuity = np.isin(np.arange(jumps.shape[0]), eliminate(jumps).independent)
    return np.concatenate([continuity, constraints.independent_rows()])


class BrokenMatrix:
    """The block diagonal A on broken coefficients, with host scales that equilibrate it."""

    def __init__(self, plan: BrokenRows, parts: BlockMatrices, symmetric: bool) -> None:
        self.plan = plan
        self.parts = parts
        backend = plan.backend
        slots = range(len(plan.spaces))
        self.symmetric = symmetric and plan.raw.dtype.kind == "f"
        blocks = {place: backend.block_diagonal(e.blocks) for place, e in parts.items()}
        self.matrix = backend.block([[blocks.get((i, j)) for j in slots] for i in slots])
        bounds = {place: elements.row_bounds() for place, elements in parts.items()}
        self.factors = balance(backend, bounds, len(slots))[:, 0]
        sizes = local_sizes(backend, bounds, self.factors[:, None])
        flat = np.concatenate([to_numpy(sizes[i]).ravel() for i in slots])
        self.right = np.where(flat > 0, flat, flat.mean() or 1) ** -0.5
        self.left = self.right * np.repeat(self.factors, np.diff(plan.offsets))

    def natural_weights(self) -> Array:
        """For each row of C, the factor that gives it unit length where A is equilibrated."""
        scale = scipy.sparse.diags_array(np.sqrt(self.left * self.right))
        return 1 / row_norms(self.plan.rows.matrix @ scale)


class Bordered(FieldEquations):
    """[[A, Cᴴ], [C, 0]], with weights on the rows of C."""

    def __init__(self, broken: BrokenMatrix, weights: Array) -> None:
        self.broken = broken
        self.plan = broken.plan
        self.weights = weights
        self.backend = self.plan.backend
        self.n_broken = self.plan.offsets[-1]
        self.size = self.n_broken + len(weights)
        self.constraints = self.backend.sparse(
            scipy.sparse.diags_array(weights) @ self.plan.rows.matrix
        )

    def apply(self, x: Array) -> Array:
        backend = self.backend
        c = x[: self.n_broken, :]
        top = backend.apply(self.broken.matrix, c) + self.forces(x)
        return backend.joined([top, backend.apply(self.constraints, c)])

    def forces(self, x: Array) -> Array:
        """Cᴴ λ."""
        return self.backend.apply(self.backend.adjoint(self.constraints), x[self.n_broken :, :])

    def matrix(self) -> Sparse:
        if self.size == self.n_broken:
            return self.broken.matrix
        adjoint = self.backend.adjoint(self.constraints)
        return self.backend.block([[self.broken.matrix, adjoint], [self.constraints, None]])

    def adjoint(self) -> "Bordered":
        broken = self.broken
        return Bordered(
            BrokenMatrix(self.plan, adjoint_parts(broken.parts), broken.symmetric), self.weights
        )

    def compute_equilibration(self) -> Equilibration:
        """Scale the coefficients as A does, and the multipliers so that C's rows have
        unit length.
        """
        backend = self.backend
        broken = self.broken
        plan = self.plan
        scale = broken.natural_weights() / self.weights
        root = np.sqrt(broken.factors)[plan.owners]
        left, right = (
            backend.asarray(np.concatenate(pair)[:, None])
            for pair in ((broken.left, scale * root), (broken.right, scale / root))
        )
        multipliers = self.n_broken + np.cumsum(
            np.bincount(plan.owners, minlength=len(plan.spaces))
        )
        offsets = plan.offsets + multipliers.tolist()
        moduli = backend.moduli(self.matrix())
        bounds = []
        for start, stop in pairwise(offsets):
            own = backend.zeros((self.size, 1))
            own[start:stop, :] = 1.0
            bounds.append(backend.apply(moduli, own))
        return Equilibration(backend, left, right, offsets, bounds)

    def rhs(self, loads: LocalVectors, data: Sequence[Constraints] | None) -> Array:
        backend = self.backend
        plan = self.plan
        parts = [
            backend.xp.reshape(loads[i], (-1, 1)) if i in loads else backend.zeros((V.n_broken, 1))
            for i, V in enumerate(plan.spaces)
        ]
        values = self.weights * (plan.raw_values(data)[plan.kept] if data else 0)
        return backend.joined([*parts, backend.asarray(values[:, None])])

    def coefficients(self, x: Array, data: Sequence[Constraints] | None) -> LocalVectors:
        n = self.plan.spaces[0].mesh.n_triangles
        spans = enumerate(pairwise(self.plan.offsets))
        return {i: self.backend.xp.reshape(x[a:b, :], (n, -1, x.shape[1])) for i, (a, b) in spans}

    def constraint_residual(
        self, x: Array, coefficients: LocalVectors, data: Sequence[Constraints]
    ) -> float:
        backend = self.backend
        raw = self.plan.raw
        c = x[: self.n_broken, 0]
        scale = 1 / row_norms(raw)
        unit = self.cached(
            "unit rows", lambda: backend.sparse(scipy.sparse.diags_array(scale) @ raw)
        )
        gaps = backend.apply(unit, c) - backend.asarray(scale * self.plan.raw_values(data))
        size = max(float(backend.norm(c)), *(constraints.data.magnitude for constraints in data))
        return float(backend.norm(gaps)) / (size or 1)
