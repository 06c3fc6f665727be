"""The eigenproblems of a batch, which share coordinates, solvers and the plan of their factors."""

from typing import NamedTuple

import numpy as np

from bbgpu.core.checks import batch_length
from bbgpu.core.types import Numbers
from bbgpu.solvers.eigen.pencil import Pairs, Pencil, Scales
from bbgpu.solvers.eigen.search import Search
from bbgpu.spaces import Conditions, Constraints, Report
from bbgpu.spaces.conditions import as_conditions, conditions_batch
from bbgpu.systems.coordinates import Coordinates
from bbgpu.systems.factors import Factors
from bbgpu.systems.parts import Local, apply_parts
from bbgpu.systems.system import Forms, Grid
from bbgpu_backends import Array, SolverChain, to_numpy


class Solved(NamedTuple):
    pairs: Pairs
    report: Report
    scales: Scales


class Pencils:
    def __init__(self, K: Forms, M: Forms, bc: Conditions, sigma: Numbers | None) -> None:
        self.stiffness = Grid(K)
        self.mass = Grid(M, self.stiffness.spaces)
        self.backend, self.conditions = self.stiffness.backend, self.stiffness.conditions(bc)
        lengths = [self.stiffness.spaces[0].mesh.batch, conditions_batch(self.conditions)]
        self.varying = any(lengths)  # whether each sample has coordinates of its own
        self.sigma = None if sigma is None else np.asarray(to_numpy(sigma) * 1.0)
        if self.sigma is not None and (self.sigma.ndim > 1 or not np.isfinite(self.sigma).all()):
            raise ValueError("sigma must be a finite number, or one for each sample")
        lengths += [] if self.sigma is None else self.sigma.shape
        self.batch = batch_length([self.stiffness.batch, self.mass.batch, *lengths])
        self.chain = SolverChain(self.backend)
        self._shared = None if self.varying else self._coordinates(0)
        self._recycled: Factors | None = None

    def _coordinates(self, sample: int) -> Coordinates:
        constraints = [
            Constraints(V.sample(sample), [c.sample(sample, V) for c in as_conditions(bc)])
            for V, bc in zip(self.stiffness.spaces, self.conditions, strict=True)
        ]
        if any(c.rows().values.any() for c in constraints):
            raise ValueError("an eigenproblem needs conditions whose data is zero")
        return Coordinates(constraints)

    def at(self, sample: int, scales: Scales | None = None) -> Pencil:
        stiffness, mass, sigma = self.stiffness, self.mass, self.sigma
        shift = None if sigma is None else (sigma[sample] if sigma.ndim else sigma).item()
        parts, symmetric = (stiffness.parts(sample), mass.parts(sample)), stiffness.symmetric
        coordinates = self._shared or self._coordinates(sample)
        return Pencil(coordinates, parts, symmetric and mass.symmetric, shift, scales)

    def solve(self, pencil: Pencil, k: int, spare: int, method: str) -> Solved:
        found = Search(pencil, self.chain, method).find(k, spare, self._recycled)
        self._recycled = found.factors
        return Solved(found.pairs, found.report, pencil.scales)


class Tracker:
    """Matches each sample's modes to the last ones by their overlap in M."""

    def __init__(self, grid: Grid) -> None:
        self.backend = grid.backend
        self.previous: Local = {}

    def follow(self, pencil: Pencil, pairs: Pairs, local: Local) -> Array:
        from scipy.optimize import linear_sum_assignment

        backend, xp, values = self.backend, self.backend.xp, pairs.values
        if not self.previous:
            self.previous = local
            return np.arange(len(values))
        overlaps = sum(
            to_numpy(xp.sum(backend.conj(self.previous[i]).mT @ weighted, axis=0))
            for i, weighted in apply_parts(pencil.mass.parts, local).items()
        )
        copies = abs(values[:, None] - values) <= 1e-7 * (abs(values) + pencil.unit)
        weights = abs(overlaps) ** 2
        chosen = linear_sum_assignment(weights @ copies + 1e-3 * weights, maximize=True)[1]
        # At a crossing any mixture is a mode: carry on with the one nearest to the last picture.
        nearest = np.conj(overlaps) * copies[chosen]
        nearest /= np.linalg.norm(nearest, axis=1, keepdims=True).clip(min=np.finfo(float).tiny)
        self.previous = {i: c @ backend.asarray(nearest.T) for i, c in local.items()}
        return chosen
