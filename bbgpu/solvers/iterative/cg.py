"""Preconditioned conjugate gradients, with products taken triangle by triangle."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bbgpu.spaces import Constraints
from bbgpu.systems.dofs import FreeDofs
from bbgpu.systems.factorization import ROUNDOFF, Factorization, LinearSolution, relative_residuals
from bbgpu.systems.operator import Operator
from bbgpu.systems.system import System
from bbgpu_backends import Array, SolveError, SolverChain

from ..base import LinearSolver
from .schwarz import Schwarz

# Each restart aims ten times below rtol, so a few are enough unless it cannot be reached.
MAX_RESTARTS = 8


@dataclass(frozen=True)
class ConjugateGradients(LinearSolver[FreeDofs]):
    """Conjugate gradients on the condensed system, with the Schwarz preconditioner."""

    rtol: float = 1e-8
    max_iterations: int = 1000

    def plan(self, structure: Sequence[Constraints]) -> FreeDofs:
        return FreeDofs(structure)

    def factorize(
        self,
        plan: FreeDofs,
        system: System,
        chain: SolverChain,
        sample: int,
        spare: Factorization | None,
    ) -> Factorization:
        return CGIteration(
            Operator(plan, system.block_form.parts(sample), system.block_form.symmetric),
            chain,
            self,
        )


class CGIteration(Factorization):
    """Iterates until both the residual and the backward error are below rtol, or at roundoff."""

    inverse: Schwarz

    def __init__(self, operator: Operator, chain: SolverChain, options: ConjugateGradients) -> None:
        super().__init__(operator, [Schwarz(operator, chain)], chain)
        self.options = options

    def probed(self) -> Factorization:
        return self

    def solve(self, rhs: Array, adjoint: bool = False, strict: bool = True) -> LinearSolution:
        """Solve for columns, restarting from the true residual until that is small enough."""
        backend = self.backend
        equations = self.equations
        rtol = self.options.rtol
        if not equations.size:
            return super().solve(rhs)
        x = backend.xp.zeros_like(rhs)
        residual = rhs
        iterations = 0
        gain = np.full(rhs.shape[1], 0.9 * rtol)
        # The recurrence's residual can drift from the true one. If so, start again from the truth.
        for _ in range(MAX_RESTARTS):
            run = _SkeletonCG(
                self.inverse,
                backend.norm(residual, 0) * backend.asarray(gain),
                self.options.max_iterations - iterations,
            )
            x = x + self.inverse.condensation.solve(residual, run)
            residual = equations.residual(rhs, x)
            iterations = iterations + run.iterations
            residuals = relative_residuals(equations, residual, rhs)
            errors = equations.equilibration.backward_errors(rhs, x, residual)
            worst = np.where(errors <= ROUNDOFF, errors, np.maximum(errors, residuals))
            if (worst <= rtol).all():
                return LinearSolution(x, residuals, errors, iterations)
            if iterations >= self.options.max_iterations:
                break
            gain = 0.1 * rtol / np.maximum(worst, rtol)
        raise SolveError(
            f"method 'cg' reached a residual of only {worst.max():.1e} in {iterations} iterations"
        )


class _SkeletonCG:
    """Conjugate gradients on the skeleton, down to residuals of size `limits`."""

    def __init__(self, schwarz: Schwarz, limits: Array, max_iterations: int) -> None:
        self.schwarz = schwarz
        self.limits = limits
        self.max_iterations = max_iterations
        self.iterations = 0

    def __call__(self, residual: Array) -> Array:
        """Iterate on all columns at once. Raises if the form turns out not to be definite."""
        backend = self.schwarz.backend
        xp = self.schwarz.backend.xp
        x = xp.zeros_like(residual)
        direction = x
        energy = xp.ones_like(self.limits)
        while self.iterations < self.max_iterations and bool(
            xp.any(backend.norm(residual, 0) > self.limits)
        ):
            self.iterations += 1
            preconditioned = self.schwarz.on_skeleton(residual)
            previous = energy
            energy = self._inner(residual, preconditioned)
            direction = preconditioned + energy / backend.safe_divisor(previous) * direction
            image = self.schwarz.apply_schur(direction)
            curvature = self._inner(direction, image)
            if not bool(xp.all((curvature >= 0) & (energy >= 0))):
                raise SolveError("the form is not positive definite, which this method needs")
            step = energy / backend.safe_divisor(curvature)
            x = x + step * direction
            residual = residual - step * image
        return x

    def _inner(self, a: Array, b: Array) -> Array:
        backend = self.schwarz.backend
        return backend.real(backend.xp.sum(backend.conj(a) * b, axis=0))
