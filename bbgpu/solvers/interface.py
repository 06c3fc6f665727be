"""The interface system: triangles are inverted, and multipliers and local null modes remain."""

import numpy as np
import scipy.sparse

from bbgpu_backends import HOST, Array, SolverChain, equilibrate, to_numpy

from .broken import Saddle
from .coordinates import joined
from .inverse import Inverse

# Local modes softer than this go to the coarse block. They keep their singular values there, so
# the system is exact wherever the line is drawn.
SOFT = 1e-7


def interface_inverse(saddle: Saddle, chain: SolverChain) -> Inverse:
    """Solves the bordered system through [[C A⁺ Cᴴ, C R], [Lᴴ Cᴴ, -Σ]]."""
    system = saddle.system
    backend, xp, spaces = system.backend, system.backend.xp, system.spaces
    n, sizes = spaces[0].mesh.n_triangles, [space.layout.size for space in spaces]
    dtype = backend.parts(system.matrix)[0].dtype
    # Coefficients are regrouped by triangle, so that all spaces share one block.
    by_triangle = np.hstack(
        [
            start + np.arange(n * k).reshape(n, k)
            for start, k in zip(system.offsets, sizes, strict=False)
        ]
    )
    starts = np.cumsum([0, *sizes]).tolist()
    blocks = backend.zeros((n, starts[-1], starts[-1]), dtype)
    for (i, j), elements in system.parts.items():
        blocks[:, starts[i] : starts[i + 1], starts[j] : starts[j + 1]] = backend.cast(
            elements.blocks, dtype
        )
    scale = backend.asarray(system.scale[by_triangle])
    left, values, right = xp.linalg.svd(blocks * scale[:, :, None] * scale[:, None, :])
    left, right = left * scale[:, :, None], backend.conj(right).mT * scale[:, :, None]
    soft = values <= SOFT * values[:, :1]
    inverses = xp.where(
        soft, xp.zeros_like(values), 1.0 / xp.where(soft, xp.ones_like(values), values)
    )
    chosen = np.flatnonzero(to_numpy(soft))
    ungroup = backend.sparse(HOST.selection(by_triangle.ravel(), system.size).T)
    pick = backend.sparse(HOST.selection(chosen, system.size).T)
    product, adjoint, constraints = backend.product, backend.adjoint, saddle.constraints
    pseudoinverse = backend.block_diagonal((right * inverses[:, None, :]) @ backend.conj(left).mT)
    pseudoinverse = product(ungroup, product(pseudoinverse, adjoint(ungroup)))
    left, right = (
        product(ungroup, product(backend.block_diagonal(m), pick)) for m in (left, right)
    )
    grid = [
        [
            product(constraints, product(pseudoinverse, adjoint(constraints))),
            product(constraints, right),
        ],
        [
            product(adjoint(left), adjoint(constraints)),
            backend.sparse(scipy.sparse.diags_array(-to_numpy(values).ravel()[chosen])),
        ],
    ]
    n_rows = len(saddle.rows)
    slots = [i for i, size in enumerate((n_rows, len(chosen))) if size]
    factorization = (
        chain.factorize(backend.block([[grid[i][j] for j in slots] for i in slots]))
        if slots
        else None
    )

    def approximate(rhs: Array) -> Array:
        f, g = rhs[: system.size, :], rhs[system.size :, :]
        local = backend.apply(pseudoinverse, f)
        dual = joined(
            backend, [backend.apply(constraints, local) - g, backend.apply(adjoint(left), f)]
        )
        dual = factorization.solve(dual) if factorization else dual
        multipliers, modes = dual[:n_rows, :], dual[n_rows:, :]
        forces = backend.apply(adjoint(constraints), multipliers)
        c = local - backend.apply(pseudoinverse, forces) - backend.apply(right, modes)
        return joined(backend, [c, multipliers])

    scale = equilibrate(backend, saddle.matrix)[:, None]
    return Inverse(
        backend, lambda x: backend.apply(saddle.matrix, x), approximate, scale, factorization
    )
