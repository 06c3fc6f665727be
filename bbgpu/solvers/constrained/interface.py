"""The interface system: triangles are inverted, and multipliers and local null modes remain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse

from bbgpu.systems.factorization import Inverse
from bbgpu.systems.parts import joint_blocks
from bbgpu_backends import (
    HOST,
    Array,
    Origin,
    SolverChain,
    Sparse,
    SparseInverse,
    Structure,
    to_numpy,
)

from .broken import Bordered
from .saddle import Saddle

# Local modes softer than this go to the coarse block. They keep their singular values there, so
# the system is exact wherever the line is drawn.
SOFT = 1e-7


class LocalInverse(NamedTuple):
    """A⁺ on the stiff modes; and the soft ones, with Lᴴ A R = Σ."""

    pseudoinverse: Sparse
    left: Sparse
    right: Sparse
    values: Array


def _invert_triangles(bordered: Bordered) -> LocalInverse:
    """Split each equilibrated element matrix by its SVD into stiff modes, inverted,
    and soft ones.
    """
    backend = bordered.backend
    xp = bordered.backend.xp
    broken = bordered.broken
    plan = bordered.plan
    n = plan.spaces[0].mesh.n_triangles
    sizes = [space.layout.size for space in plan.spaces]
    # Coefficients are regrouped by triangle, so that all spaces share one block.
    by_triangle = np.hstack(
        [
            start + np.arange(n * k).reshape(n, k)
            for start, k in zip(plan.offsets, sizes, strict=False)
        ]
    )
    rows, columns = (backend.asarray(scale[by_triangle]) for scale in (broken.left, broken.right))
    blocks = joint_blocks(backend, broken.parts, dict(enumerate(sizes)))
    left, values, right = xp.linalg.svd(blocks * rows[:, :, None] * columns[:, None, :])
    left = left * rows[:, :, None]
    right = backend.conj(right).mT * columns[:, :, None]
    soft = values <= SOFT * values[:, :1]
    inverses = xp.where(soft, xp.zeros_like(values), 1.0 / backend.safe_divisor(values))
    chosen = np.flatnonzero(to_numpy(soft))
    product = backend.product
    ungroup, pick = (
        backend.sparse(HOST.selection(x, bordered.n_broken).T)
        for x in (by_triangle.ravel(), chosen)
    )
    pseudoinverse = backend.block_diagonal((right * inverses[:, None, :]) @ backend.conj(left).mT)
    left, right = (
        product(ungroup, product(backend.block_diagonal(m), pick)) for m in (left, right)
    )
    pseudoinverse = product(ungroup, product(pseudoinverse, backend.adjoint(ungroup)))
    return LocalInverse(pseudoinverse, left, right, to_numpy(values).ravel()[chosen])


@dataclass(frozen=True)
class ThroughInterface:
    """An inverse of the bordered matrix, from the local inverses and the interface system's."""

    bordered: Bordered
    local: LocalInverse
    sparse: SparseInverse | None
    origin: Origin

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        """Solve for the multipliers and the soft modes, and recover the coefficients locally."""
        backend = self.bordered.backend
        n = self.bordered.n_broken
        constraints = self.bordered.constraints
        apply = backend.apply
        pseudoinverse, left, right, _ = self.local
        if adjoint:
            pseudoinverse = backend.adjoint(pseudoinverse)
            left = self.local.right
            right = self.local.left
        f = rhs[:n, :]
        g = rhs[n:, :]
        free = apply(pseudoinverse, f)
        dual = backend.joined([apply(constraints, free) - g, apply(backend.adjoint(left), f)])
        dual = self.sparse.solve(dual, adjoint) if self.sparse else dual
        multipliers = dual[: g.shape[0], :]
        modes = dual[g.shape[0] :, :]
        forces = apply(backend.adjoint(constraints), multipliers)
        return backend.joined(
            [free - apply(pseudoinverse, forces) - apply(right, modes), multipliers]
        )


@dataclass(frozen=True)
class Interface(Saddle):
    """Solves the bordered system through [[C A⁺ Cᴴ, C R], [Lᴴ Cᴴ, -Σ]]."""

    def inverses(self, bordered: Bordered, chain: SolverChain) -> Iterator[Inverse]:
        """Assemble the interface system, and yield an inverse for each sparse solver."""
        backend = bordered.backend
        local = _invert_triangles(bordered)
        rows = bordered.constraints
        product = backend.product
        adjoint = backend.adjoint
        grid = [
            [
                product(rows, product(local.pseudoinverse, adjoint(rows))),
                product(rows, local.right),
            ],
            [
                product(adjoint(local.left), adjoint(rows)),
                backend.sparse(scipy.sparse.diags_array(-local.values)),
            ],
        ]
        slots = [i for i, size in enumerate((rows.shape[0], len(local.values))) if size]
        if not slots:
            yield ThroughInterface(
                bordered, local, None, Origin("interface", "dense", backend.device_name, 0)
            )
            return
        matrix = backend.block([[grid[i][j] for j in slots] for i in slots])
        equilibration = bordered.equilibration
        ones = backend.zeros((len(local.values), 1)) + 1.0
        left, right = (
            backend.joined([x[bordered.n_broken :, :], ones])
            for x in (equilibration.left, equilibration.right)
        )
        for sparse in chain.inverses("interface", matrix, (left, right), Structure()):
            yield ThroughInterface(bordered, local, sparse, sparse.origin)
