"""What is left of a space after some rows: conforming = Z x + lift."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from bbgpu.core.caching import frozen
from bbgpu_backends import Sparse

from .dofmap import DofMap
from .elimination import CONSISTENT, NOISE, InconsistentDataError, eliminate, row_maxima
from .null_space import NullSpace
from .rows import Rows, row_norms

# How far beyond its own approximation error boundary data may have to move to fit a smooth space.
ALLOWED_DEVIATION = 30


@dataclass(frozen=True)
class Reduction:
    """The affine space that meets the rows imposed so far: a null space and a lift."""

    null_space: NullSpace
    lift: np.ndarray | None  # conforming coefficients on the host, or None for zero
    independent: np.ndarray  # a mask of the rows so far
    doubtful: int  # rank decisions that were close to their tolerance
    rings: np.ndarray  # unknowns with higher ones are eliminated first
    noise: float

    @staticmethod
    def of_everything(dofmap: DofMap, rings: np.ndarray, noise: float = NOISE) -> "Reduction":
        everything = NullSpace.selection(dofmap, np.zeros(0, int))
        return Reduction(everything, None, np.zeros(0, bool), 0, rings, noise)

    def restricted(self, rows: Rows) -> tuple[Sparse, np.ndarray, np.ndarray]:
        """Restrict rows to the free dofs.

        Returns them, their values and their size before cancellation.
        """
        broken = rows.matrix
        dofmap = self.null_space.dofmap
        columns = dofmap.unknowns.ravel()[broken.indices]
        shape = len(rows), dofmap.size
        matrix = scipy.sparse.csr_array((broken.data, columns, broken.indptr), shape, copy=True)
        history = row_maxima(matrix)
        matrix.sum_duplicates()
        values = rows.values if self.lift is None else rows.values - matrix @ self.lift
        if self.null_space.is_everything:
            return matrix, values, history
        basis = self.null_space.basis
        return matrix @ basis, values, np.maximum(history, row_maxima(abs(matrix) @ abs(basis)))

    def imposed(self, rows: Rows) -> "Reduction":
        """The reduction that also meets these rows.

        Rows that each fix one dof need no elimination.
        """
        if not len(rows):
            return self
        matrix, values, history = self.restricted(rows)
        old = self.null_space
        independent = np.zeros(len(rows), bool)
        magnitude = max(rows.magnitude, 0 if self.lift is None else abs(self.lift).max())
        doubtful = self.doubtful
        if old.is_everything and (np.diff(matrix.indptr) == 1).all() and matrix.data.all():
            values = values / matrix.data
            fixed, first = np.unique(matrix.indices, return_index=True)
            lift = np.zeros(old.size, values.dtype)
            lift[fixed] = values[first]
            gaps = abs(lift[matrix.indices] - values)
            _require_small(gaps, CONSISTENT * max(magnitude, abs(values).max()), rows)
            new = NullSpace.selection(old.dofmap, fixed)
            independent[first] = True
        else:
            result = eliminate(
                matrix, values, history=history, rings=self.rings[old.free],
                noise=self.noise, magnitude=magnitude,
            )  # fmt: skip
            basis, offsets = result.solution()
            new = NullSpace(old.dofmap, old.free[result.free], old.basis @ basis)
            lift = old.basis @ offsets
            independent[result.independent] = True
            doubtful += result.doubtful
        if self.lift is not None:
            lift = lift + self.lift
        mask = np.concatenate([self.independent, independent])
        return Reduction(
            new, frozen(lift) if lift.any() else None, mask, doubtful, self.rings, self.noise
        )

    def fitted(self, rows: Rows, at_any_cost: bool = False) -> Rows:
        """Replace the rows' values by the nearest that can be met, by least squares.

        Raises if these are far.
        """
        matrix, values, history = self.restricted(rows)
        matrix.data[abs(matrix.data) < self.noise * np.repeat(history, np.diff(matrix.indptr))] = 0
        matrix.eliminate_zeros()
        matrix = matrix[:, np.unique(matrix.indices)]
        matrix = matrix @ scipy.sparse.diags_array(1 / row_norms(matrix.T))
        normal = matrix.conj().T @ matrix + 1e-12 * scipy.sparse.eye_array(matrix.shape[1])
        normal = normal.astype(np.result_type(normal.dtype, values)).tocsc()
        residual = values
        if matrix.shape[1]:
            factors = scipy.sparse.linalg.splu(normal)
            for _ in range(4):  # each pass takes out more of the regularization's bias
                residual = residual - matrix @ factors.solve(matrix.conj().T @ residual)
        if not at_any_cost:
            limit = ALLOWED_DEVIATION * rows.slack + CONSISTENT * rows.magnitude
            _require_small(abs(residual), limit, rows)
        return rows.with_values(rows.values - residual)


def _require_small(gaps: np.ndarray, limit: float, rows: Rows) -> None:
    if gaps.max(initial=0) > limit:
        raise InconsistentDataError(float(gaps.max()), int(rows.edges[gaps.argmax()]))
