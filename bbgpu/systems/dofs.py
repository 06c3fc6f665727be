"""The unknowns of the reduced system: each space's x in c = Z x + lift, then border multipliers."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np
import scipy.sparse

from bbgpu.constraints.expansion import Expansion
from bbgpu.constraints.rows import row_norms
from bbgpu.core.caching import Cached
from bbgpu.mesh.ordering import dissection_order
from bbgpu.spaces import Constraints
from bbgpu_backends import Array, Sparse, job_size, to_numpy

from .parts import LocalVectors


class FreeDofs(Cached):
    """The free dofs of all spaces of a problem, one space after another.

    Vectors are columns (size, m).
    """

    own_border: Array | None = None
    own_border_values: Array | None = None

    def __init__(self, constraints: Sequence[Constraints]) -> None:
        self.constraints = constraints
        self.spaces = [c.space for c in constraints]
        self.backend = self.spaces[0].backend
        self.mesh = self.spaces[0].mesh
        self.null_spaces = [c.reduce().null_space for c in constraints]
        self.offsets = np.cumsum([0] + [n.size for n in self.null_spaces]).tolist()
        self.border_rows = [c.border()[0].matrix for c in constraints]
        self.n_border = sum(rows.shape[0] for rows in self.border_rows)
        self.size = self.offsets[-1] + self.n_border
        self.work = job_size(self.mesh.n_triangles, sum(V.layout.size for V in self.spaces))
        bases = [n.basis for n in self.null_spaces if not n.is_selection]
        self.is_real = all(matrix.dtype.kind != "c" for matrix in self.border_rows + bases)
        self.phase_factors: dict[int, Array] = {}

    @property
    def is_low_degree(self) -> bool:
        """Whether a sparse matrix multiplies faster than the triangles' blocks."""
        return sum(V.layout.size for V in self.spaces) <= 10

    @staticmethod
    def of(constraints: Sequence[Constraints]) -> "FreeDofs":
        """The free dofs, which for one space are kept with its constraints."""
        if len(constraints) > 1 or constraints[0].space.row_orders():
            return FreeDofs(constraints)
        return constraints[0].cached("free dofs", lambda: FreeDofs(constraints))

    def with_border(self, rows: Array, values: Array) -> "FreeDofs":
        """A copy with other long rows (n_border, free dofs, samples) and values in each sample."""
        cache = self.__dict__.setdefault("_cache", {})
        return self.replaced(own_border=rows, own_border_values=values, _cache=cache)

    def apply_border(self, x: Array) -> Array:
        """[[0, Bᴴ], [B, 0]] x."""
        backend = self.backend
        xp = backend.xp
        rows = self.own_border
        if rows is None:
            return backend.apply(self.border, x)
        start = self.offsets[-1]
        grouped = xp.reshape(x, (self.size, -1, rows.shape[2]))
        forces = xp.sum(backend.conj(rows)[:, :, None, :] * grouped[start:, None, ...], axis=0)
        sums = xp.sum(rows[:, :, None, :] * grouped[:start, ...], axis=1)
        return xp.reshape(xp.concat([forces, sums]), x.shape)

    def with_phases(self, phase_factors: dict[int, Array]) -> "FreeDofs":
        """A copy with phase factors (conforming unknowns, samples) on Z.

        It shares this one's plans.
        """
        cache = self.__dict__.setdefault("_cache", {})
        return self.replaced(phase_factors=phase_factors, is_real=False, _cache=cache)

    def local_phase_factors(self, triangles: Array) -> Array:
        """The phase factors of some triangles, as (triangles, local functions of all spaces,
        samples).
        """
        backend = self.backend
        samples = next(iter(self.phase_factors.values())).shape[1]
        tables = [backend.take(space.dofmap().unknowns, triangles) for space in self.spaces]
        return backend.joined(
            [
                backend.take(self.phase_factors[i], table)
                if i in self.phase_factors
                else backend.zeros((*table.shape, samples)) + 1.0
                for i, table in enumerate(tables)
            ],
            axis=1,
        )

    @property
    def border(self) -> Sparse:
        """[[0, Bᴴ], [B, 0]] on the device."""

        def compute() -> Sparse:
            rows = scipy.sparse.block_diag(self.border_rows, format="csr")
            return self.backend.sparse(
                scipy.sparse.block_array([[None, rows.conj().T], [rows, None]])
            )

        return self.cached("border", compute)

    def border_load(self, data: Sequence[Constraints]) -> Array:
        own = self.own_border_values
        if own is not None:
            return self.backend.joined([self.backend.zeros((self.offsets[-1], own.shape[1])), own])
        values = np.concatenate([c.border()[0].values for c in data])
        return self.backend.asarray(np.pad(values, (self.offsets[-1], 0))[:, None])

    def expansion(self, i: int) -> Expansion:
        null_space = self.null_spaces[i]
        dofmap = self.spaces[i].dofmap()
        plain = null_space.cached(
            ("expansion", self.backend), lambda: Expansion(null_space, dofmap)
        )
        return plain.with_phases(self.phase_factors[i]) if i in self.phase_factors else plain

    def expand(self, x: Array) -> LocalVectors:
        """Z x."""
        return {
            i: self.expansion(i).gather(x[start:stop, :])
            for i, (start, stop) in enumerate(pairwise(self.offsets))
        }

    def coefficients(self, x: Array, data: Sequence[Constraints] | None) -> LocalVectors:
        """Z x + lift."""
        lifted = lifts(data or [])
        return {i: c + lifted[i] if i in lifted else c for i, c in self.expand(x).items()}

    def restrict(self, local: LocalVectors) -> Array:
        """Zᴴ b."""
        return self.stacked({i: self.expansion(i).scatter(b) for i, b in local.items()})

    def stacked(self, pieces: dict[int, Array]) -> Array:
        """Join the rows of some of the spaces into whole columns, with zeros for the others."""
        if len(self.null_spaces) == len(pieces) == 1 and not self.n_border:
            return pieces[0]
        m = max((piece.shape[1] for piece in pieces.values()), default=1)
        sizes = [n.size for n in self.null_spaces] + [self.n_border] * (self.n_border > 0)
        return self.backend.joined(
            [pieces[i] if i in pieces else self.backend.zeros((n, m)) for i, n in enumerate(sizes)]
        )

    def order(self, shared_only: bool = False) -> np.ndarray:
        """A nested dissection order on the host, with the border last."""

        def compute() -> np.ndarray:
            block = self.null_spaces[0].block(shared_only) if is_single_space else 1
            supports = scipy.sparse.vstack(
                [n.supports(shared_only, block) for n in self.null_spaces], format="csr"
            )
            order = dissection_order(self.mesh, supports.indices, supports.indptr)
            order = (order[:, None] * block + np.arange(block)).ravel()
            return np.concatenate([order, len(order) + np.arange(self.n_border)])

        is_single_space = len(self.spaces) == 1 and not self.n_border
        return (self.null_spaces[0] if is_single_space else self).cached(
            ("order", shared_only), compute
        )

    def permutation(self, shared_only: bool = False) -> tuple[Array, Array]:
        """`order` and its inverse, on the device."""

        def compute() -> tuple[Array, Array]:
            order = self.order(shared_only)
            inverse = np.empty_like(order)
            inverse[order] = np.arange(len(order))
            return self.backend.asarray(order), self.backend.asarray(inverse)

        return self.cached(("permutation", shared_only), compute)


def lifts(data: Sequence[Constraints]) -> LocalVectors:
    """Coefficients that meet the boundary data, for the unknowns where that is not zero."""
    result = {}
    for i, constraints in enumerate(data):
        lift = constraints.eliminate().lift
        if lift is not None:
            result[i] = constraints.cached("lift", partial(_spread_lift, constraints, lift))
    return result


def _spread_lift(constraints: Constraints, lift: Array) -> Array:
    space = constraints.space
    return space.dofmap().gather(space.backend.asarray(lift[:, None]))


def _unit_rows(constraints: Constraints) -> tuple[Sparse, Array]:
    rows = constraints.rows()
    backend = constraints.space.backend
    scale = 1 / row_norms(rows.matrix)
    unit = scipy.sparse.diags_array(scale) @ rows.matrix
    return backend.sparse(unit), backend.asarray(scale * rows.values)


def constraint_residual(data: Sequence[Constraints], coefficients: LocalVectors) -> float:
    """‖Cc - g‖ / ‖c‖ over all raw rows beyond continuity, scaled to unit length."""
    backend = data[0].space.backend
    misses = 0.0
    sizes = 0.0
    for i, constraints in enumerate(data):
        matrix, values = constraints.cached("unit rows", partial(_unit_rows, constraints))
        c = backend.xp.reshape(coefficients[i], (-1,))
        misses += float(backend.norm(backend.apply(matrix, c) - values)) ** 2
        sizes += max(float(backend.norm(c)), constraints.data.magnitude) ** 2
    return (misses / (sizes or 1.0)) ** 0.5


def constraint_residuals(data: Sequence[Constraints], columns: Sequence[Array]) -> np.ndarray:
    """The same for each sample of conforming coefficients. It is zero where Z only selects."""
    backend = data[0].space.backend
    misses = np.zeros(columns[0].shape[1])
    if all(c.eliminate().null_space.is_selection and c.space.is_numbered for c in data):
        return misses
    sizes = np.zeros(len(misses))
    for constraints, x in zip(data, columns, strict=True):
        matrix, values = constraints.cached("unit rows", partial(_unit_rows, constraints))
        c = backend.xp.reshape(constraints.space.dofmap().gather(x), (-1, len(misses)))
        misses += to_numpy(backend.norm(backend.apply(matrix, c) - values[:, None], 0)) ** 2
        sizes += np.maximum(to_numpy(backend.norm(c, 0)), constraints.data.magnitude) ** 2
    return np.asarray(np.sqrt(misses / np.where(sizes > 0, sizes, 1)))
