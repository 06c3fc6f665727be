"""Linear conditions on broken coefficients, on the host."""

import numpy as np
import scipy.sparse

from bbgpu.core.caching import frozen, frozen_copy
from bbgpu_backends import Sparse

# A row on more triangles than this, such as a mean, would make ZᵀAZ dense. It borders it instead.
LONG_ROW_TRIANGLES = 24


class Rows:
    """The conditions matrix @ c = values on broken coefficients c. They are read-only."""

    def __init__(
        self,
        matrix: Sparse | tuple[int, int],
        values: np.ndarray | None = None,
        *,
        edges: np.ndarray | None = None,
        slack: float = 0.0,
        magnitude: float = 0.0,
    ) -> None:
        self.matrix = frozen_copy(matrix)
        self.values = frozen(np.zeros(len(self)) if values is None else np.array(values))
        self.edges = frozen(np.full(len(self), -1) if edges is None else edges)  # -1 for none
        self.slack = slack  # how far approximating the data may have moved the values
        self.magnitude = magnitude  # of the data, against which roundoff is judged

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        sizes = {"slack": self.slack, "magnitude": self.magnitude}
        return Rows(self.matrix[chosen], self.values[chosen], edges=self.edges[chosen], **sizes)

    def with_values(self, values: np.ndarray) -> "Rows":
        sizes = {"slack": self.slack, "magnitude": self.magnitude}
        return Rows(self.matrix, values, edges=self.edges, **sizes)

    def has_matrix_of(self, other: "Rows") -> bool:
        return self.matrix.shape == other.matrix.shape and not (self.matrix - other.matrix).nnz

    def is_long(self, k: int) -> np.ndarray:
        """For each row, whether it touches many triangles, each of which has k coefficients."""
        return np.diff(self.matrix.indptr) > LONG_ROW_TRIANGLES * k

    @staticmethod
    def join(parts: "list[Rows]", n_columns: int) -> "Rows":
        parts = [part for part in parts if len(part)] or [Rows((0, n_columns))]
        if len(parts) == 1:
            return parts[0]
        return Rows(
            scipy.sparse.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.values for part in parts]),
            edges=np.concatenate([part.edges for part in parts]),
            slack=max(part.slack for part in parts),
            magnitude=max(part.magnitude for part in parts),
        )


def row_norms(matrix: Sparse) -> np.ndarray:
    norms = np.sqrt((abs(matrix) ** 2).sum(axis=1))
    return np.where(norms > 0, norms, 1.0)


def rows_from(values: np.ndarray, columns: np.ndarray, n_columns: int) -> Sparse:
    """A matrix from equally long rows (..., entries)."""
    values, columns = np.broadcast_arrays(values, columns)
    indptr = np.arange(0, values.size + 1, values.shape[-1])
    shape = (len(indptr) - 1, n_columns)
    matrix = scipy.sparse.csr_array(
        (np.ravel(values).copy(), np.ravel(columns).copy(), indptr), shape
    )
    matrix.eliminate_zeros()
    return matrix
