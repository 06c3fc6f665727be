"""Many small systems of an affine family at once, by batched dense LU with partial pivoting."""

from dataclasses import replace
from functools import reduce
from operator import add, mul

import numpy as np

from bbgpu.systems.affine import AffineSystem
from bbgpu.systems.equations import Equations
from bbgpu.systems.equilibration import Equilibration
from bbgpu.systems.factorization import Factorization
from bbgpu_backends import Array, Origin, SolverChain

from .basis import ReducedSolutions

LARGEST = 256  # unknowns; CuPy solves in batches up to this size


class DenseEquations(Equations):
    """A dense matrix (samples, n, n) for each sample. It serves as its own `Inverse` too."""

    sparse = None

    def __init__(self, matrices: Array, equilibration: Equilibration) -> None:
        self.backend = equilibration.backend
        self.matrices = matrices
        self.samples, self.size, _ = matrices.shape
        self.origin = Origin("dense", "dense", self.backend.device_name, 0)
        self._equilibration = equilibration
        # Equilibrated for each sample, so that the pivots do not depend on any scaling.
        self._rows = equilibration.left.mT[:, :, None]
        self._columns = equilibration.right.mT[:, :, None]
        self._scaled = matrices * self._rows * self._columns.mT

    def compute_equilibration(self) -> Equilibration:
        return self._equilibration

    def adjoint(self) -> Equations:
        raise NotImplementedError("sweeps never solve the adjoint of a dense batch")

    def apply(self, x: Array) -> Array:
        return self.backend.from_samples(self.matrices @ self.backend.to_samples(x, self.samples))

    def solve(self, rhs: Array, adjoint: bool = False) -> Array:
        backend = self.backend
        loads = backend.to_samples(rhs, self.samples) * self._rows
        return backend.from_samples(backend.solve(self._scaled, loads) * self._columns)


class DenseSolver:
    """Adds up the dense terms of an affine system, and solves for groups of samples."""

    def __init__(self, affine: AffineSystem, chain: SolverChain) -> None:
        self.affine = affine
        self.chain = chain
        backend = affine.backend
        self.backend = affine.backend
        self.typical = affine.typical_equilibration()
        terms = [backend.dense(operator.matrix()) for operator in affine.operators]
        self.terms = backend.joined([backend.xp.reshape(term, (1, -1)) for term in terms])
        self.units = self.typical.units()[:, 0].tolist()
        self.columns = backend.asarray(np.repeat(self.units, np.diff(self.typical.offsets)))

    def groups(self, samples: np.ndarray) -> list[np.ndarray]:
        """Split samples into groups whose matrices take bounded memory."""
        step = max(1, max(self.backend.chunk_bytes(), 1 << 24) // (48 * self.affine.size**2))
        return [samples[start : start + step] for start in range(0, len(samples), step)]

    def expand(self, y: Array) -> Array:
        return y.mT

    def solve(self, samples: Array) -> ReducedSolutions:
        """Solve for some samples. Raises a `SolveError` if all of them fail."""
        backend = self.backend
        xp = backend.xp
        n = self.affine.size
        weights = backend.asarray(self.affine.weights[samples])
        bounds = [by_term @ xp.abs(weights).mT for by_term in self.affine.bounds()]
        left = 1.0 / backend.safe_divisor(reduce(add, map(mul, self.units, bounds)))
        right = xp.broadcast_to(self.columns[:, None], left.shape)
        equilibration = replace(self.typical, left=left, right=right, bounds=bounds, kernels=None)
        equations = DenseEquations(xp.reshape(weights @ self.terms, (-1, n, n)), equilibration)
        found = Factorization(equations, [equations], self.chain).solve(self.affine.rhs(samples))
        return ReducedSolutions(found.x.mT, found.residuals, found.backward_errors, found.ok, None)
