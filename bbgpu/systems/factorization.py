"""Ways to solve, held to the original equations: refined, measured, and tested for singularity."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np

from bbgpu.spaces import Report
from bbgpu_backends import (
    Array,
    Origin,
    SolveError,
    SolverChain,
    SolverFailure,
    SparseInverse,
    one_blas_thread,
    to_numpy,
)

from .equations import Equations
from .equilibration import ResidualNorms

ROUNDOFF = 1e-15
STABLE = 1e-12  # backward errors: reached by a good solve, and still accepted
# These are relative to the equilibrated matrix.
SINGULAR = 2e-15  # ‖Ax‖ / ‖x‖ that rounding alone explains
SUSPICIOUS = 1e11  # growth of a random vector under the inverse, times the root of its length
LARGEST_ERROR = 1e-4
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


class Inverse(Protocol):
    """One way to solve. It may be inexact or wrong, and may raise `SolverFailure`."""

    @property
    def origin(self) -> Origin: ...

    @property
    def sparse(self) -> SparseInverse | None:
        """The sparse solver at its heart, if it has one."""

    def solve(self, rhs: Array, adjoint: bool = False) -> Array: ...


class Solution(NamedTuple):
    """Columns x, and on the host an entry for each."""

    x: Array
    residuals: Array  # ‖b - Ax‖ / ‖b‖
    backward_errors: Array
    steps: int


class Factorization:
    """Solves with the first of some inverses that works, and moves on whenever it stops working.

    Each is tried on a random load, which unlike the user's cannot miss a null vector. That load
    rides along with the first solve.
    """

    def __init__(
        self,
        equations: Equations,
        inverses: Iterable[Inverse],
        chain: SolverChain,
        allow_singular: bool = False,
    ) -> None:
        self.equations = equations
        self.chain = chain
        self.allow_singular = allow_singular
        self.backend = equations.backend
        self._remaining = iter(inverses)
        self.inverse = next(self._remaining)
        self._failures: list[tuple[Origin, SolverFailure]] = []
        self._growth: float | None = None  # of the probe, once it has been solved for
        self._is_accurate = False  # without refinement

    def report(self, residual: float, backward_error: float = 0.0, steps: int = 0) -> Report:
        method, solver, device, size = self.inverse.origin
        fallbacks = tuple(self.chain.fallbacks)
        return Report(
            method, solver, device, residual, 0.0, steps, fallbacks, size, None, backward_error
        )

    def probed(self) -> "Factorization":
        """Itself, now known not to be singular."""
        if self._growth is None:
            self.solve(self.backend.zeros((self.equations.size, 0)))
        return self

    def __call__(self, rhs: Array) -> Array:
        """A quick solve inside an iteration whose result is checked."""
        if self.equations.size and self.probed()._is_accurate:
            try:
                return self.inverse.solve(rhs)
            except SolverFailure as failure:
                self._move_on(failure)
        return self.solve(rhs, strict=False).x

    @one_blas_thread()
    def solve(self, rhs: Array, adjoint: bool = False, strict: bool = True) -> Solution:
        """With `strict`, a solution that rounding has robbed of its digits is an error."""
        if not self.equations.size:
            return Solution(rhs, np.zeros(rhs.shape[1]), np.zeros(rhs.shape[1]), 0)
        if adjoint:
            self.probed()
        while True:
            try:
                with np.errstate(all="ignore"):
                    return self._attempt(rhs, adjoint, strict)
            except SolverFailure as failure:
                self._move_on(failure)

    def _move_on(self, failure: SolverFailure) -> None:
        self._failures.append((self.inverse.origin, failure))
        following = next(self._remaining, None)
        if following is None:
            reasons = "; ".join(f"{origin.solver}: {why}" for origin, why in self._failures)
            if failure.out_of_memory:
                raise SolveError(f"the factors do not fit in memory ({reasons}); try method='cg'")
            raise SingularError(f"no solver succeeded; {reasons}") from None
        self.inverse = following
        self._growth = None
        self._is_accurate = False

    def _attempt(self, rhs: Array, adjoint: bool, strict: bool) -> Solution:
        backend = self.backend
        equations = self.equations
        m = rhs.shape[1]
        if adjoint:
            if self._growth is None:
                self._attempt(rhs[:, :0], False, False)
            equations = equations.cached("adjoint", equations.adjoint)
        columns = rhs if self._growth is not None else backend.joined([rhs, probe(equations)], 1)
        x, norms, steps, first = refine(equations, self.inverse, columns, m, adjoint)
        errors = norms.backward_errors
        if not np.isfinite(errors).all():
            raise SolverFailure("the answer holds NaN or infinity")
        if errors.max(initial=0) > STABLE:
            raise SolverFailure(f"its residual stalled at a backward error of {errors.max():.1e}")
        if self._growth is None:
            self._is_accurate = bool(first[m] <= 30 * ROUNDOFF)
            self._growth = self._examined(x[:, m:], growths(norms)[m])
            x = x[:, :m]
        if self._failures:
            failures = [(origin, str(failure)) for origin, failure in self._failures]
            self._failures = []
            self.chain.settle(failures, self.inverse.origin, self._growth <= SUSPICIOUS)
        if strict and m:
            self._require_digits(equations, rhs, x, norms, adjoint)
        return Solution(x, norms.relative[:m], errors[:m], steps)

    def _examined(self, x: Array, growth: float) -> float:
        """The growth of the probe, whose solution is x. Raises if the matrix is singular."""
        equations = self.equations
        norm = self.backend.norm
        left = equations.equilibration.left
        right = equations.equilibration.right
        if growth > SUSPICIOUS and not self.allow_singular:
            for _ in range(2):  # inverse iteration; the product below bounds the singular value
                rhs = x / (left * right * norm(x / right))
                x = self.inverse.solve(rhs)
                x = x if self._is_accurate else refine(equations, self.inverse, rhs, 1)[0]
                image = equations.apply(x)
                # The load is a unit vector, so with so large a residual no digit is right.
                if (
                    norm(left * image) <= SINGULAR * norm(x / right)
                    or norm(left * (rhs - image)) > 0.3
                ):
                    raise SingularError
        return float(growth)

    def _require_digits(
        self, equations: Equations, rhs: Array, x: Array, norms: ResidualNorms, adjoint: bool
    ) -> None:
        backend = self.backend
        xp = self.backend.xp
        sizes = equations.equilibration
        residual = norms.residual[:, : x.shape[1]]
        error = norms.scaled[: x.shape[1]].max()
        if self._growth is not None and self._growth > SUSPICIOUS:
            # Then a small residual says little. One more correction shows the error, in energy.
            correction = self.inverse.solve(residual, adjoint)
            weights = sizes.left / sizes.right
            lost = xp.abs(xp.sum(backend.conj(correction) * residual * weights, axis=0))
            whole = xp.sum(xp.abs(x * rhs) * weights, axis=0)
            error = max(error, float(xp.max(lost / backend.safe_divisor(whole))) ** 0.5)
        if error > LARGEST_ERROR:
            raise SingularError(f"or nearly so: rounding leaves a relative error of {error:.1e}")


def solve_samples(equations: Equations, inverse: Inverse, rhs: Array) -> tuple[Solution, Array]:
    """For a matrix and a load of each of many samples. Also says which of them are `ok`.

    The others may be singular, or only need pivoting: `Factorization` can tell, one at a time.
    """
    n = rhs.shape[1]
    with np.errstate(all="ignore"):
        both = equations.backend.joined([rhs, probe(equations)], axis=1)
        x, norms, steps, _ = refine(equations, inverse, both, 0)
    ok = (norms.backward_errors.reshape(2, n) <= STABLE).all(axis=0)
    ok &= (growths(norms)[n:] <= SUSPICIOUS) & (norms.scaled[:n] <= LARGEST_ERROR)
    return Solution(x[:, :n], norms.relative[:n], norms.backward_errors[:n], steps), ok


def probe(equations: Equations) -> Array:
    """A random load for each sample."""
    return equations.noise() / equations.equilibration.left


def growths(norms: ResidualNorms) -> np.ndarray:
    """From the solutions for `probe`, whose entries have a mean square of a third."""
    return 3**0.5 * norms.lengths


def relative(equations: Equations, residual: Array, rhs: Array) -> Array:
    backend = equations.backend
    return to_numpy(backend.norm(residual, 0) / backend.safe_divisor(backend.norm(rhs, 0)))


def refine(
    equations: Equations, inverse: Inverse, rhs: Array, n_loads: int, adjoint: bool = False
) -> tuple[Array, ResidualNorms, int, Array]:
    """x, its misfit, the number of corrections, and the backward errors without them.

    Columns after the first `n_loads` are probes, which may be less exact.
    """
    x = inverse.solve(rhs, adjoint)
    previous = np.full(rhs.shape[1], np.inf)
    limits = np.where(np.arange(rhs.shape[1]) < n_loads, ROUNDOFF, 30 * ROUNDOFF)
    for step in range(MAX_REFINEMENTS + 1):
        norms = equations.equilibration.residual_norms(rhs, x, equations.apply(x))
        errors = norms.backward_errors
        if not step:
            first = errors
        improving = (errors > limits) & (errors <= previous / 2) & np.isfinite(errors)
        if not improving.any() or step == MAX_REFINEMENTS:
            break
        x = x + inverse.solve(norms.residual, adjoint)
        previous = np.where(improving, errors, 0)
    return x, norms, step, first
