"""A backend on array-api-strict's second device, which refuses host conversion.

Dense work is the library's own code. Sparse matrices are a test double: SciPy, behind explicit
transfers.
"""

import array_api_strict as strict
import numpy as np

from bbgpu_backends import HOST, Backend, to_numpy


class StrictBackend(Backend):
    name, device_name = "strict", "device1"
    xp, device = strict, strict.Device("device1")

    def __reduce__(self):
        return "STRICT"

    largest_batched = 12  # so that small fronts are split too

    def room(self):
        return self.chunk_bytes()

    def chunk_bytes(self):
        return 1 << 16  # small, so that small meshes take several chunks

    def run_all(self, work, items, are_long=False):
        return [work(item) for item in items]

    def take(self, x, indices):
        if isinstance(indices, slice):
            return x[indices, ...]
        picked = strict.take(x, strict.reshape(indices, (-1,)), axis=0)
        return strict.reshape(picked, (*indices.shape, *x.shape[1:]))

    def take_columns(self, x, indices):
        return strict.take(x, indices, axis=1)

    def matmul_into(self, a, b, out):
        out[...] = a @ b

    def solve(self, a, b):
        try:
            return strict.linalg.solve(a, b)
        except np.linalg.LinAlgError:
            return self.asarray(HOST.solve(to_numpy(a), to_numpy(b)))

    def triangular_factor(self, a):
        return strict.linalg.qr(a).R

    def csr(self, data, indices, indptr, shape):
        return HOST.csr(*(self._down(x).copy() for x in (data, indices, indptr)), shape)

    def parts(self, matrix):
        return tuple(map(self.asarray, HOST.parts(matrix)))

    def row_indices(self, matrix):
        return self.asarray(HOST.row_indices(matrix))

    def dense(self, matrix):
        return self.asarray(matrix.toarray())

    def diagonal(self, matrix):
        return self.asarray(matrix.diagonal())

    def _apply(self, matrix, x):
        return self.asarray(matrix @ self._down(x))

    def _down(self, x):
        assert not isinstance(x, np.ndarray) and x.device == self.device
        return to_numpy(x)


STRICT = StrictBackend()
