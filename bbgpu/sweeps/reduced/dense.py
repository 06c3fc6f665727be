"""Many small systems at once, by batched dense solves."""

from dataclasses import replace
from functools import reduce
from operator import add, mul

import numpy as np

from bbgpu.systems.affine import AffineSystem
from bbgpu.systems.factorization import STABLE
from bbgpu_backends import Array, to_numpy

from .basis import ReducedSolutions

LARGEST = 256  # unknowns; CuPy solves in batches up to this size
DOUBTFUL = 1e9  # growth of a random load, beyond which a sample gets the careful solver


class DenseBatches:
    def __init__(self, affine: AffineSystem) -> None:
        self.affine = affine
        self.backend = affine.backend
        self.equilibration = affine.typical_equilibration()
        backend = self.backend
        xp = self.backend.xp
        matrices = [backend.dense(operator.matrix()) for operator in affine.operators]
        self.matrices = backend.joined([xp.reshape(matrix, (1, -1)) for matrix in matrices])
        self.units = self.equilibration.units()[:, 0].tolist()
        self.columns = backend.asarray(np.repeat(self.units, np.diff(self.equilibration.offsets)))
        self.probe = backend.random(affine.size)

    def pieces(self, samples: np.ndarray) -> list[np.ndarray]:
        step = max(1, max(self.backend.chunk_bytes(), 1 << 24) // (48 * self.affine.size**2))
        return [samples[start : start + step] for start in range(0, len(samples), step)]

    def expand(self, y: Array) -> Array:
        return y.mT

    def solve(self, samples: Array) -> ReducedSolutions:
        backend = self.backend
        xp = self.backend.xp
        n = self.affine.size
        theta = backend.asarray(self.affine.weights[samples])
        rhs = self.affine.rhs(samples)
        matrices = xp.reshape(theta @ self.matrices, (-1, n, n))
        bounds = [by_term @ xp.abs(theta).mT for by_term in self.affine.bounds()]
        # Equilibrated for this very sample, so that the pivots do not depend on any scaling.
        sums = backend.safe_divisor(reduce(add, map(mul, self.units, bounds)))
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
            residuals = to_numpy(
                backend.norm(residual, 0) / backend.safe_divisor(backend.norm(rhs, 0))
            )
            errors = replace(self.equilibration, bounds=bounds).backward_errors(rhs, x.mT, residual)
            regular = to_numpy(
                backend.norm(scaled[:, :, 1], 1) < DOUBTFUL * backend.norm(self.probe)
            )
        return ReducedSolutions(x, residuals, errors, regular & (errors <= STABLE), None)
