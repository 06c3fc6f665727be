"""A space with its conditions, as c = Z x + lift."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu import bernstein
from bbgpu.mesh.topology import Cached
from bbgpu_backends import HOST, Array, Sparse, warn

from .conditions import as_conditions
from .elimination import (
    CONSISTENT,
    NOISE,
    InconsistentDataError,
    RankWarning,
    eliminate,
    row_maxima,
)
from .functionals import Rows, row_norms
from .null_space import NullSpace
from .space import Space

# A row on more triangles than this, such as a mean, would make ZᵀAZ dense. It borders it instead.
LONG_ROW_TRIANGLES = 24
# How far beyond its own approximation error boundary data may have to move to fit a smooth space.
ALLOWED_MISFIT = 30


@dataclass
class State:
    """What is left after some rows."""

    null_space: NullSpace
    lift: Array  # conforming coefficients on the host, or None for zero
    independent: Array  # a mask of the rows so far
    doubtful: int = 0


class Reduction(Cached):
    """The rows are eliminated in stages: the space's own, the exact conditions, and the data.

    Nothing is eliminated until it is asked for, as the augmented iteration needs only the rows.
    """

    def __init__(self, space: Space, bc: Any) -> None:
        self.space, self.numbering = space, space._numbering(HOST)
        self.exact, self.data = (
            Rows.join(
                [c.rows(space) for c in as_conditions(bc) if c.has_data == kind], space.n_broken
            )
            for kind in (False, True)
        )
        inner = space._inner_rows()
        self.is_long = np.diff(inner.matrix.indptr) > LONG_ROW_TRIANGLES * space.layout.size
        self._state: State | None = None
        self._warned = False
        if space._row_orders() and self.data.values.any():
            self.data = self._fitted_data(self._before_data())

    @property
    def conditions(self) -> Rows:
        return Rows.join([self.exact, self.data], self.space.n_broken)

    @property
    def rows(self) -> Rows:
        """All rows beyond continuity."""
        return Rows.join([self.space._inner_rows(), self.exact, self.data], self.space.n_broken)

    @property
    def doubtful(self) -> int:
        """The number of rank decisions that were close to their tolerance."""
        if self._state is None:
            self._state = self._impose(self._before_data(), self.data)
        return self._state.doubtful

    @property
    def state(self) -> State:
        if self.doubtful and not self._warned:
            self._warned = True
            warn(
                f"{self.doubtful} rank decisions in {self.space} were close to their tolerance, "
                f"so its dimension is uncertain: the mesh has nearly singular vertices, or the "
                f"space no local basis. method='augmented' solves without deciding.",
                RankWarning,
            )
        assert self._state is not None
        return self._state

    @property
    def null_space(self) -> NullSpace:
        return self.state.null_space

    @property
    def size(self) -> int:
        return self.null_space.size

    def border(self) -> Rows:
        """Independent long rows, on the coordinates x."""
        return self._border()[0]

    def independent_rows(self) -> Array:
        """A mask of `rows` with the same row space and full rank."""
        mask = self.state.independent.copy()
        mask[np.flatnonzero(self.is_long)[self._border()[1]]] = True
        return mask

    def explicit(self) -> "Reduction":
        """The same with the long rows eliminated too."""
        if not self.is_long.any():
            return self
        result = copy.copy(self)
        result._state = self._impose(self.state, self._inner(self.is_long))
        result.is_long = np.zeros_like(self.is_long)
        return result

    def _inner(self, mask: Array) -> Rows:
        inner = self.space._inner_rows()
        return Rows(
            inner.matrix[mask], inner.values[mask], magnitude=abs(inner.values).max(initial=0)
        )

    def _border(self) -> tuple[Rows, Array]:
        if not self.is_long.any():
            return Rows((0, self.size)), np.zeros(0, int)
        matrix, values, history = self._restricted(self.state, self._inner(self.is_long))
        kept = eliminate(matrix, values, history=history).independent
        return Rows(matrix[kept], values[kept]), kept

    def _before_data(self) -> State:
        def own() -> State:
            start = State(
                NullSpace.selection(self.numbering, np.zeros(0, int)), None, np.zeros(0, bool)
            )
            state = self._impose(start, self._inner(~self.is_long))
            independent = np.zeros(len(self.is_long), bool)
            independent[~self.is_long] = state.independent
            return replace(state, independent=independent)

        return self._impose(self.space.cached("own null space", own), self.exact)

    def _restricted(self, state: State, rows: Rows) -> tuple[Sparse, Array, Array]:
        """Rows on the coordinates of `state`, their values, and their size before cancellation."""
        broken = rows.matrix
        columns = self.numbering.unknowns.ravel()[broken.indices]
        shape = len(rows), self.numbering.size
        matrix = scipy.sparse.csr_array((broken.data, columns, broken.indptr), shape, copy=True)
        history = row_maxima(matrix)
        matrix.sum_duplicates()
        values = rows.values if state.lift is None else rows.values - matrix @ state.lift
        if state.null_space.is_everything:
            return matrix, values, history
        basis = state.null_space.basis
        return matrix @ basis, values, np.maximum(history, row_maxima(abs(matrix) @ abs(basis)))

    def _impose(self, state: State, rows: Rows) -> State:
        if not len(rows):
            return state
        matrix, values, history = self._restricted(state, rows)
        old, independent = state.null_space, np.zeros(len(rows), bool)
        magnitude = max(rows.magnitude, 0 if state.lift is None else abs(state.lift).max())
        doubtful = state.doubtful
        if old.is_everything and (np.diff(matrix.indptr) == 1).all() and matrix.data.all():
            values = values / matrix.data
            fixed, first = np.unique(matrix.indices, return_index=True)
            lift = np.zeros(old.size, values.dtype)
            lift[fixed] = values[first]
            gaps = abs(lift[matrix.indices] - values)
            if gaps.max() > CONSISTENT * max(magnitude, abs(values).max()):
                raise self._inconsistency(rows, gaps)
            new, independent[first] = NullSpace.selection(self.numbering, fixed), True
        else:
            result = eliminate(
                matrix, values, history=history, rings=self._rings()[old.free],
                noise=self._noise(), magnitude=magnitude,
            )  # fmt: skip
            basis, lift = result.solution()
            new = NullSpace(self.numbering, old.free[result.free], old.basis @ basis)
            lift, independent[result.independent] = old.basis @ lift, True
            doubtful += result.doubtful
        if state.lift is not None:
            lift = lift + state.lift
        independent = np.concatenate([state.independent, independent])
        return State(new, lift if lift.any() else None, independent, doubtful)

    def _inconsistency(self, rows: Rows, gaps: Array) -> InconsistentDataError:
        mesh, edge = self.space.mesh, rows.edges[gaps.argmax()]
        place = ""
        if edge >= 0:
            start, end = (np.array2string(x, precision=6) for x in mesh.points[mesh.edges[edge]])
            place = f" on the edge from {start} to {end}"
        return InconsistentDataError(
            f"the boundary data is inconsistent: no function in {self.space} meets it, by "
            f"{gaps.max():.3g}{place}"
        )

    def _fitted_data(self, state: State) -> Rows:
        """Edge by edge, interpolants are only C^0. Take the nearest traces of smooth functions."""
        matrix, values, _ = self._restricted(state, self.data)
        matrix = matrix[:, np.unique(matrix.indices)]
        matrix = matrix @ scipy.sparse.diags_array(1 / row_norms(matrix.T))
        normal = matrix.conj().T @ matrix + 1e-12 * scipy.sparse.eye_array(matrix.shape[1])
        factors = scipy.sparse.linalg.splu(
            normal.astype(np.result_type(normal.dtype, values)).tocsc()
        )
        misfit = values
        for _ in range(4):  # each pass takes out more of the regularization's bias
            misfit = misfit - matrix @ factors.solve(matrix.conj().T @ misfit)
        if abs(misfit).max() > ALLOWED_MISFIT * self.data.slack + CONSISTENT * self.data.magnitude:
            raise self._inconsistency(self.data, abs(misfit))
        return replace(self.data, values=self.data.values - misfit)

    def _rings(self) -> Array:
        """Each unknown's distance from a vertex. Keeping the near ones free keeps Z local."""
        space, rings = self.space, np.zeros(self.numbering.size, int)
        if space._row_orders():
            exponents = bernstein.indices(space.degree)
            # On a Powell-Sabin mesh only the macro vertices, which come first, carry a basis.
            nearest = exponents[:, 0] if space.mesh._macro else exponents.max(axis=1)
            rings[self.numbering.unknowns] = np.repeat(space.degree - nearest, space.components)
        return rings

    def _noise(self) -> float:
        """Far from the origin, rounding the coordinates already bends straight lines."""
        if not self.space._row_orders():
            return NOISE
        ends = self.space.mesh.points[self.space.mesh.edges]
        offsets = abs(ends).max(axis=(1, 2)) / np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
        return max(NOISE, 8 * np.finfo(float).eps * offsets.max())
