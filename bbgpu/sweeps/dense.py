"""Many small systems at once, by batched dense solves."""

import numpy as np

from bbgpu_backends import Array, to_numpy

from .family import Family

LARGEST = 256  # unknowns; CuPy solves in batches up to this size
DOUBTFUL = 1e9  # growth of a random load, beyond which a sample gets the careful solver


class DenseBatches:
    def __init__(self, family: Family) -> None:
        self.family, self.backend = family, family.backend
        backend, xp = self.backend, self.backend.xp
        matrices = [backend.dense(operator.matrix()) for operator in family.operators]
        dtype = xp.result_type(*matrices)
        self.matrices = xp.stack([xp.reshape(backend.cast(m, dtype), (-1,)) for m in matrices])
        self.row_sums = xp.stack([xp.sum(xp.abs(matrix), axis=1) for matrix in matrices])
        self.probe = backend.random(family.size)

    def pieces(self, samples: Array) -> list[Array]:
        step = max(1, max(self.backend.chunk_bytes(), 1 << 24) // (32 * self.family.size**2))
        return [samples[start : start + step] for start in range(0, len(samples), step)]

    def solve(self, samples: Array) -> tuple[Array, Array]:
        """Solutions (samples, size) and true relative residuals, infinite if nearly singular."""
        backend, xp, n = self.backend, self.backend.xp, self.family.size
        theta = backend.asarray(self.family.weights[samples])
        matrices = xp.reshape(theta @ self.matrices, (-1, n, n))
        root, rhs = xp.sqrt(xp.abs(theta) @ self.row_sums), self.family.rhs(samples).mT
        dtype = xp.result_type(matrices, rhs)
        both = xp.stack([backend.cast(rhs, dtype), backend.cast(root * self.probe, dtype)], axis=2)
        with np.errstate(all="ignore"):
            x = backend.solve(matrices, both)
            left = backend.norm(rhs - (matrices @ x[:, :, :1])[:, :, 0], 1)
            sizes = backend.norm(rhs, 1)
            errors = to_numpy(left / xp.where(sizes > 0, sizes, xp.ones_like(sizes)))
            regular = to_numpy(
                backend.norm(root * x[:, :, 1], 1) < DOUBTFUL * backend.norm(self.probe)
            )
        return x[:, :, 0], np.where(regular & np.isfinite(errors), errors, np.inf)
