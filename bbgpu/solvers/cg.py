"""Preconditioned conjugate gradients, with products taken triangle by triangle."""

from typing import Any

from bbgpu_backends import Array, SolveError, SolverChain

from .condensation import Condensation, can_condense
from .operator import Operator
from .properties import is_hermitian
from .schwarz import Schwarz


class ConjugateGradients:
    def __init__(self, operator: Operator, bc: Any, chain: SolverChain) -> None:
        space = operator.coordinates.spaces[0]
        if not can_condense(operator.coordinates) or not space.layout.rim or not space._is_numbered:
            raise ValueError(
                "this method is for one H1, H(curl) or H(div) space, without smoothness or own rows"
            )
        if not is_hermitian(operator.parts):
            raise SolveError("this method needs a symmetric or Hermitian positive definite form")
        self.operator, self.backend = operator, operator.backend
        self.condensation = Condensation(operator)
        self.schwarz = Schwarz(self.condensation, bc, chain, operator.symmetric)
        self.factorization = self.schwarz.coarse.factorization if self.schwarz.coarse else None
        self.iterations = 0

    def precondition(self, residual: Array) -> Array:
        return self.condensation.solve(
            residual, self.schwarz if self.condensation.size else lambda x: x
        )

    def solve(self, rhs: Array, rtol: float, max_iterations: int) -> tuple[Array, float]:
        """The solution for each column, and the largest true relative residual."""
        backend, xp = self.backend, self.backend.xp
        sizes = backend.norm(rhs, 0)
        sizes = xp.where(sizes > 0, sizes, xp.ones_like(sizes))
        self.iterations = 0
        x, residual, error = xp.zeros_like(rhs), rhs, 1.0
        # The recurrence's residual can drift from the true one. If so, start again from the truth.
        for _ in range(4):
            x = x + self.condensation.solve(
                residual, lambda b: self._iterate(b, 0.9 * rtol * sizes, max_iterations)
            )
            residual = rhs - self.operator.apply(x)
            error = float(xp.max(backend.norm(residual, 0) / sizes))
            if error <= rtol or self.iterations >= max_iterations:
                break
        return x, error

    def _iterate(self, residual: Array, limits: Array, max_iterations: int) -> Array:
        backend, xp = self.backend, self.backend.xp

        def inner(a: Array, b: Array) -> Array:
            return backend.real(xp.sum(backend.conj(a) * b, axis=0))

        def ratio(top: Array, bottom: Array) -> Array:
            return top / xp.where(bottom == 0, xp.ones_like(bottom), bottom)

        x = direction = xp.zeros_like(residual)
        energy = xp.ones_like(limits)
        while self.iterations < max_iterations and bool(xp.any(backend.norm(residual, 0) > limits)):
            self.iterations += 1
            preconditioned = self.schwarz(residual)
            previous, energy = energy, inner(residual, preconditioned)
            direction = preconditioned + ratio(energy, previous) * direction
            image = self.condensation.apply(direction)
            curvature = inner(direction, image)
            if not bool(xp.all((curvature >= 0) & (energy >= 0))):
                raise SolveError("the form is not positive definite, which this method needs")
            step = ratio(energy, curvature)
            x, residual = x + step * direction, residual - step * image
        return x
