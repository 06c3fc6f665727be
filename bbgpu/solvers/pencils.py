"""The eigenproblems of a batch, which share coordinates, solvers and the plan of their factors."""

from typing import Any, NamedTuple

import numpy as np

from bbgpu.forms.algebra import batch_length
from bbgpu.spaces import Report
from bbgpu.spaces.conditions import as_conditions
from bbgpu_backends import SolverChain, to_numpy

from .coordinates import Coordinates
from .inverse import Factors
from .pencil import Pairs, Pencil
from .problem import Grid, at_sample
from .solve import make_report


class Solved(NamedTuple):
    pairs: Pairs
    report: Report  # but for the residuals, which each mode has its own of


def _bc_samples(bc: Any) -> list[Any] | None:
    """One list of conditions for each sample, if a phase is an array."""
    conditions = as_conditions(bc)
    expanded = [condition.samples() for condition in conditions]
    n = batch_length(samples and len(samples) for samples in expanded)  # type: ignore[misc]
    if n is None:
        return None
    return [[s[i] if s else c for c, s in zip(conditions, expanded, strict=True)] for i in range(n)]


class Pencils:
    def __init__(self, K: Any, M: Any, bc: Any, sigma: Any) -> None:
        self.stiffness = Grid(K)
        self.mass = Grid(M, self.stiffness.spaces)
        self.backend, self.conditions = self.stiffness.backend, self.stiffness.conditions(bc)
        self.varying = [_bc_samples(condition) for condition in self.conditions]
        self.sigma = sigma = None if sigma is None else to_numpy(sigma) * 1.0
        if sigma is not None and (np.ndim(sigma) > 1 or not np.isfinite(sigma).all()):
            raise ValueError("sigma must be a finite number, or one for each sample")
        lengths = [len(samples) for samples in self.varying if samples] + list(np.shape(sigma))
        self.batch = batch_length([self.stiffness.batch, self.mass.batch, *lengths])
        self.chain = SolverChain(self.backend)
        self._coordinates: Coordinates | None = None
        self._factorization: Factors | None = None

    def at(self, sample: int) -> Pencil:
        stiffness, mass = self.stiffness, self.mass
        now = [s[sample] if s else c for c, s in zip(self.conditions, self.varying, strict=True)]
        if self._coordinates is None or any(self.varying):
            reductions = [V._reduction(c) for V, c in zip(stiffness.spaces, now, strict=True)]
            if any(reduction.rows.values.any() for reduction in reductions):
                raise ValueError("an eigenproblem needs conditions whose data is zero")
            self._coordinates = Coordinates(reductions)
        parts, symmetric = (stiffness.parts(sample), mass.parts(sample)), stiffness.symmetric
        return Pencil(self._coordinates, *parts, symmetric and mass.symmetric, now[0], self.chain)

    def solve(self, pencil: Pencil, sample: int, k: int, spare: int, method: str) -> Solved:
        """k pairs, and up to `spare` more if the space has them."""
        if k > pencil.n_modes:
            raise ValueError(f"k is {k}, but the space holds only {pencil.n_modes} modes")
        shift = None if self.sigma is None else at_sample(self.sigma[()], sample)
        pairs = pencil.solve(min(k + spare, pencil.n_modes), shift, method, self._factorization)
        self._factorization = pencil.factorization
        name = "shift-invert" if method == "auto" else method
        report = make_report(name, self.chain, pencil.factorization, 0, iterations=pairs.iterations)
        return Solved(pairs, report)
