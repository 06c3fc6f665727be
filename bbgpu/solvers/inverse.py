"""A way to solve, held to the original equations: refined, measured, and tested for singularity."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bbgpu_backends import Array, Backend, SolveError, one_blas_thread

# All are relative to the equilibrated matrix.
SINGULAR = 2e-15  # ‖Ax‖ / ‖x‖ that rounding alone explains
SUSPICIOUS = 1e11  # growth of a random vector under the inverse, times the root of its length
ROUNDOFF, STABLE = 1e-15, 1e-12  # backward errors: reached by a good solve, and still accepted
LARGEST_RESIDUAL = 1e-4
MAX_REFINEMENTS = 8


class SingularError(SolveError):
    def __init__(self, detail: str = "") -> None:
        super().__init__(
            "the problem is singular" + (f" ({detail})" if detail else "") + ". Likely causes: no "
            "Dirichlet condition or mean-value constraint to fix the constants; a curl-curl or "
            "div-div form without a mass term; a parameter exactly at a resonance; a coefficient "
            "that is zero on a region; an unstable mixed pair; or a degree near the limit"
        )

    def __reduce__(self) -> tuple:
        return SolveError, self.args


class Factors(Protocol):
    """A factorization, by a sparse solver or by fronts."""

    size: int

    @property
    def name(self) -> str: ...

    @property
    def device(self) -> str: ...

    def solve(self, rhs: Array) -> Array: ...


@dataclass
class Inverse:
    """Vectors are columns. `scale` equilibrates the matrix that `apply` multiplies by."""

    backend: Backend
    apply: Callable[[Array], Array]
    approximate: Callable[[Array], Array]
    scale: Array
    factorization: Factors | None
    needs_refinement: bool = False
    _solved: tuple[Array, Any] = (None, None)  # a load, and what `refined` gave for it

    def _largest_ratio(self, top: Array, bottom: Array) -> float:
        xp = self.backend.xp
        return float(xp.max(top / xp.where(bottom == 0, xp.ones_like(bottom), bottom)))

    def _backward_error(self, rhs: Array, x: Array, residual: Array) -> float:
        norm, scale = self.backend.norm, self.scale
        return self._largest_ratio(
            norm(scale * residual, 0), norm(x / scale, 0) + norm(scale * rhs, 0)
        )

    def probe(self, allow_singular: bool = False, first: Array = None) -> "Inverse":
        """Solve for a random load, which unlike the user's cannot miss a null vector.

        The column `first`, which `solve` will be asked for, rides along at little cost.
        """
        backend, scale = self.backend, self.scale
        rhs = backend.noise(scale.shape[0])[:, None] / scale
        both = (
            rhs
            if first is None
            else backend.xp.concat([backend.cast(rhs, first.dtype), first], axis=1)
        )
        x = self.approximate(both)
        left = both - self.apply(x)
        x, head_start = x[:, :1], (x[:, 1:], left[:, 1:]) if first is not None else None
        error = self._backward_error(rhs, x, left[:, :1])
        self.needs_refinement = not error <= 30 * ROUNDOFF
        if self.needs_refinement:
            x = self.refined(rhs, x)[0]
        growth = float(backend.norm(x / scale) / backend.norm(scale * rhs))
        if not allow_singular and growth * scale.shape[0] ** 0.5 > SUSPICIOUS:
            for _ in range(2):  # inverse iteration; the product below bounds the singular value
                rhs = x / scale**2 / backend.norm(x / scale)
                x = self(rhs)
                image = self.apply(x)
                if backend.norm(scale * image) <= SINGULAR * backend.norm(x / scale):
                    raise SingularError
                if backend.norm(scale * (rhs - image)) > 0.3:  # of a unit vector: no digit is right
                    raise SingularError
        if head_start:  # here, so that a stall still lets the caller try another factorization
            self._solved = first, self.refined(first, *head_start)
        return self

    def refined(
        self, rhs: Array, x: Array = None, residual: Array = None
    ) -> tuple[Array, Array, int]:
        """The solution, its residual, and the number of corrections."""
        x = self.approximate(rhs) if x is None else x
        previous = np.inf
        for step in range(MAX_REFINEMENTS + 1):
            residual = rhs - self.apply(x) if step or residual is None else residual
            error = self._backward_error(rhs, x, residual)
            if not ROUNDOFF < error <= previous / 2 or step == MAX_REFINEMENTS:
                break
            x, previous = x + self.approximate(residual), error
        if not error <= STABLE:
            raise SolveError(f"the solver stalled at a backward error of {error:.1e}")
        return x, residual, step

    def __call__(self, rhs: Array) -> Array:
        return self.refined(rhs)[0] if self.needs_refinement else self.approximate(rhs)

    @one_blas_thread()
    def solve(self, rhs: Array) -> tuple[Array, float, int]:
        """The solution, its true relative residual, and the number of corrections."""
        norm = self.backend.norm
        x, residual, steps = self._solved[1] if rhs is self._solved[0] else self.refined(rhs)
        scaled = self._largest_ratio(norm(self.scale * residual, 0), norm(self.scale * rhs, 0))
        if scaled > LARGEST_RESIDUAL:
            raise SingularError(
                f"or nearly so: rounding leaves a relative residual of {scaled:.1e}"
            )
        return x, self._largest_ratio(norm(residual, 0), norm(rhs, 0)), steps
