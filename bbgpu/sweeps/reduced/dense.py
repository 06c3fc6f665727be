"""Many small systems at once, by batched dense solves."""

from dataclasses import replace
from functools import reduce
from operator import add, mul

import numpy as np

from bbgpu.systems.factors import STABLE
from bbgpu.systems.family import Family
from bbgpu_backends import Array, to_numpy

from .basis import Batch

LARGEST = 256  # unknowns; CuPy solves in batches up to this size
DOUBTFUL = 1e9  # growth of a random load, beyond which a sample gets the careful solver


class DenseBatches:
    def __init__(self, family: Family) -> None:
        self.family = family
        self.backend = family.backend
        self.sizes = family.typical_sizes()
        backend = self.backend
        xp = self.backend.xp
        matrices = [backend.dense(operator.matrix()) for operator in family.operators]
        self.matrices = backend.joined([xp.reshape(matrix, (1, -1)) for matrix in matrices])
        self.units = self.sizes.units()[:, 0].tolist()
        self.columns = backend.asarray(np.repeat(self.units, np.diff(self.sizes.offsets)))
        self.probe = backend.random(family.size)

    def pieces(self, samples: np.ndarray) -> list[np.ndarray]:
        step = max(1, max(self.backend.chunk_bytes(), 1 << 24) // (48 * self.family.size**2))
        return [samples[start : start + step] for start in range(0, len(samples), step)]

    def expand(self, y: Array) -> Array:
        return y.mT

    def solve(self, samples: Array) -> Batch:
        backend = self.backend
        xp = self.backend.xp
        n = self.family.size
        theta = backend.asarray(self.family.weights[samples])
        rhs = self.family.rhs(samples)
        matrices = xp.reshape(theta @ self.matrices, (-1, n, n))
        bounds = [by_term @ xp.abs(theta).mT for by_term in self.family.bounds()]
        # Equilibrated for this very sample, so that the pivots do not depend on any scaling.
        sums = backend.nonzero(reduce(add, map(mul, self.units, bounds)))
        both = backend.joined(
            [
                (rhs / sums).mT[:, :, None],
                xp.broadcast_to(self.probe[:, None], (len(samples), n, 1)),
            ],
            axis=2,
        )
        with np.errstate(all="ignore"):
            scaled = backend.solve(matrices * self.columns / sums.mT[:, :, None], both)
            x = scaled[:, :, 0] * self.columns
            residual = rhs - (matrices @ x[:, :, None])[:, :, 0].mT
            residuals = to_numpy(backend.norm(residual, 0) / backend.nonzero(backend.norm(rhs, 0)))
            errors = replace(self.sizes, bounds=bounds).backward_errors(rhs, x.mT, residual)
            regular = to_numpy(
                backend.norm(scaled[:, :, 1], 1) < DOUBTFUL * backend.norm(self.probe)
            )
        return Batch(x, residuals, errors, regular & (errors <= STABLE), None)
