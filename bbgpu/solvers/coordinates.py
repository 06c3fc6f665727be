"""The unknowns of the reduced system: each space's x in c = Z x + lift, then border multipliers."""

from itertools import pairwise

import numpy as np
import scipy.sparse

from bbgpu.mesh.ordering import dissection_order
from bbgpu.mesh.topology import Cached
from bbgpu.spaces.expansion import Expansion
from bbgpu.spaces.functionals import row_norms
from bbgpu.spaces.reduction import Reduction
from bbgpu_backends import Array, Backend, Sparse


def joined(backend: Backend, arrays: list[Array]) -> Array:
    if len(arrays) == 1:
        return arrays[0]
    dtype = backend.xp.result_type(*arrays)
    return backend.xp.concat([backend.cast(array, dtype) for array in arrays])


class Coordinates(Cached):
    """Vectors are columns (size, m); local values are (n_triangles, k, m), in a dict by unknown."""

    def __init__(self, reductions: list[Reduction]) -> None:
        self.reductions = reductions
        self.spaces = [reduction.space for reduction in reductions]
        self.backend, self.mesh = self.spaces[0].backend, self.spaces[0].mesh
        self.null_spaces = [reduction.null_space for reduction in reductions]
        self.offsets = np.cumsum(
            [0] + [null_space.size for null_space in self.null_spaces]
        ).tolist()
        borders = [reduction.border() for reduction in reductions]
        self.n_border = sum(map(len, borders))
        self.size = self.offsets[-1] + self.n_border
        self.border_values = np.concatenate([border.values for border in borders])
        self._border_rows = [border.matrix for border in borders]
        self.is_real = not any(
            matrix.dtype.kind == "c"
            for matrix in [
                *self._border_rows,
                *(n.basis for n in self.null_spaces if not n.is_selection),
            ]
        )

    @property
    def border(self) -> Sparse:
        """[[0, Bᴴ], [B, 0]] on the device."""

        def compute() -> Sparse:
            rows = scipy.sparse.block_diag(self._border_rows, format="csr")
            return self.backend.sparse(
                scipy.sparse.block_array([[None, rows.conj().T], [rows, None]])
            )

        return self.cached("border", compute)

    def border_load(self) -> Array:
        return self.backend.asarray(np.pad(self.border_values, (self.offsets[-1], 0))[:, None])

    def lifts(self) -> dict[int, Array]:
        def compute() -> dict[int, Array]:
            return {
                i: reduction.space._numbering().gather(self.backend.asarray(lift[:, None]))
                for i, reduction in enumerate(self.reductions)
                if (lift := reduction.state.lift) is not None
            }

        return self.cached("lifts", compute)

    def expansion(self, i: int) -> Expansion:
        null_space, numbering = self.null_spaces[i], self.spaces[i]._numbering()
        return null_space.cached(
            ("expansion", self.backend), lambda: Expansion(null_space, numbering)
        )

    def expand(self, x: Array) -> dict[int, Array]:
        """Z x."""
        return {
            i: self.expansion(i).gather(x[start:stop, :])
            for i, (start, stop) in enumerate(pairwise(self.offsets))
        }

    def coefficients(self, x: Array) -> list[Array]:
        """Z x + lift for one column, as (n_triangles, k)."""
        lifts = self.lifts()
        return [(c + lifts[i] if i in lifts else c)[:, :, 0] for i, c in self.expand(x).items()]

    def restrict(self, local: dict[int, Array]) -> Array:
        """Zᴴ b."""
        backend, m = self.backend, next(iter(local.values())).shape[2] if local else 1
        parts = [
            self.expansion(i).scatter(local[i]) if i in local else backend.zeros((n.size, m))
            for i, n in enumerate(self.null_spaces)
        ]
        return joined(backend, parts + [backend.zeros((self.n_border, m))] * (self.n_border > 0))

    def order(self, shared_only: bool = False) -> Array:
        """A nested dissection order on the host, with the border last."""

        def compute() -> Array:
            block = self.null_spaces[0].block(shared_only) if alone else 1
            supports = scipy.sparse.vstack(
                [n.supports(shared_only, block) for n in self.null_spaces], format="csr"
            )
            order = dissection_order(self.mesh, supports.indices, supports.indptr)
            order = (order[:, None] * block + np.arange(block)).ravel()
            return np.concatenate([order, len(order) + np.arange(self.n_border)])

        alone = len(self.spaces) == 1 and not self.n_border
        return (self.null_spaces[0] if alone else self).cached(("order", shared_only), compute)

    def permutation(self, shared_only: bool = False) -> tuple[Array, Array]:
        """`order` and its inverse, on the device."""

        def compute() -> tuple[Array, Array]:
            order = self.order(shared_only)
            inverse = np.empty_like(order)
            inverse[order] = np.arange(len(order))
            return self.backend.asarray(order), self.backend.asarray(inverse)

        return self.cached(("permutation", shared_only), compute)


def constraint_residual(reductions: list[Reduction], coefficients: list[Array]) -> float:
    """‖Cc - g‖ / ‖c‖ over all raw rows beyond continuity, scaled to unit length."""
    backend = reductions[0].space.backend
    misses = sizes = 0.0
    for reduction, c in zip(reductions, coefficients, strict=True):

        def upload(reduction: Reduction = reduction) -> tuple[Sparse, Array]:
            rows = reduction.rows
            scale = 1 / row_norms(rows.matrix)
            unit = scipy.sparse.diags_array(scale) @ rows.matrix
            return backend.sparse(unit), backend.asarray(scale * rows.values)

        matrix, values = reduction.cached("unit rows", upload)
        misses += (
            float(backend.norm(backend.apply(matrix, backend.xp.reshape(c, (-1,))) - values)) ** 2
        )
        sizes += max(float(backend.norm(c)), reduction.data.magnitude) ** 2
    return (misses / (sizes or 1.0)) ** 0.5
