"""The checked inverse of a matrix, or of one matrix for each sample of a chunk.

Every direct solve is refined against the original equations, measured, and tested for singularity
here. Nothing else decides that such a solve is good, or moves on to another solver.
"""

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

# Backward errors.
ROUNDOFF = 1e-15  # a few units in the last place, which refinement can reach
NEAR_ROUNDOFF = 30 * ROUNDOFF  # what stable factors give without refinement
STABLE = 1e-12  # the largest that is accepted
# These refer to the equilibrated matrix.
SINGULAR = 2e-15  # ‖Ax‖ / ‖x‖ that rounding alone explains
SUSPICIOUS = 1e11  # growth of a random vector under the inverse, times the root of its length
LARGEST_ERROR = 1e-4  # relative, that rounding may leave in a solution
NO_DIGITS = 0.3  # a residual, for a load of unit length
MAX_REFINEMENTS = 8


class SingularError(SolveError):
    """The matrix is singular to working precision. The message lists the usual causes."""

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
        """The sparse solver that it uses, if it has one."""

    def solve(self, rhs: Array, adjoint: bool = False) -> Array: ...


class LinearSolution(NamedTuple):
    """Solutions x (n, columns), and on the host the errors of each column."""

    x: Array
    residuals: Array  # ‖b - Ax‖ / ‖b‖
    backward_errors: Array
    steps: int  # of refinement, or of an iteration
    ok: np.ndarray = np.ones(1, bool)  # for each sample
    inverse_norms: np.ndarray | None = None  # the probe's estimate, for each sample


class Refined(NamedTuple):
    """The result of iterative refinement."""

    x: Array
    norms: ResidualNorms
    steps: int
    first_errors: Array  # the backward errors before any correction


class Factorization:
    """Solves with the first of some inverses that works, and moves on when it stops working.

    The equations hold one matrix for each of their samples. Column c of a right-hand side belongs
    to sample c modulo their number. Each inverse is also tried on a random load, which unlike the
    user's cannot miss a null vector. That probe rides along with the first solve.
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
        self._failures: list[tuple[Origin, SolverFailure]] = []
        self._use(next(self._remaining))

    def _use(self, inverse: Inverse) -> None:
        self.inverse = inverse
        self._is_probed = False
        self._needs_refinement = True
        # For each sample, what the probe has shown.
        self.inverse_norms = np.full(self.equations.samples, np.nan)  # estimates, equilibrated
        self._is_regular = np.ones(self.equations.samples, bool)
        self._is_suspicious = np.zeros(self.equations.samples, bool)

    def report(self, residual: float, backward_error: float = 0.0, steps: int = 0) -> Report:
        return make_report(self.inverse.origin, self.chain, residual, backward_error, steps)

    def probed(self) -> "Factorization":
        """Return itself, after the test for singularity."""
        if not self._is_probed:
            self.solve(self.backend.zeros((self.equations.size, 0)))
        return self

    def __call__(self, rhs: Array) -> Array:
        """Solve within an iteration whose result is checked. It refines only if it has to."""
        if self.equations.size and not self.probed()._needs_refinement:
            try:
                return self.inverse.solve(rhs)
            except SolverFailure as failure:
                self._move_on(failure)
        return self.solve(rhs, strict=False).x

    def unchecked(self, rhs: Array, refined: bool = False) -> Array:
        """Solve within an iteration that a safer route repeats if its result fails.

        `refined` is for factors whose pivots were regularized.
        """
        if refined:
            return refine(self.equations, self.inverse, rhs, 0).x
        return self.inverse.solve(rhs)

    @one_blas_thread()
    def solve(self, rhs: Array, adjoint: bool = False, strict: bool = True) -> LinearSolution:
        """Solve for columns (n, m × samples), and say which samples are `ok`.

        With `strict`, a sample also fails if rounding has robbed its solution of its digits. If
        all samples fail, this raises a `SolveError` with the cause.
        """
        if not self.equations.size:
            return LinearSolution(rhs, np.zeros(rhs.shape[1]), np.zeros(rhs.shape[1]), 0)
        while True:
            try:
                with np.errstate(all="ignore"):
                    return self._solve_with_inverse(rhs, adjoint, strict)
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
        self._use(following)

    def _worst(self, by_column: Array) -> np.ndarray:
        """The largest value among each sample's columns."""
        return np.reshape(by_column, (-1, self.equations.samples)).max(axis=0, initial=0)

    def _solve_with_inverse(self, rhs: Array, adjoint: bool, strict: bool) -> LinearSolution:
        """Solve with the present inverse. Raises `SolverFailure` if it is unstable for all."""
        equations = self.equations
        m = rhs.shape[1]
        if adjoint:
            if not self._is_probed:
                self._solve_with_inverse(rhs[:, :0], False, False)
            equations = equations.cached("adjoint", equations.adjoint)
        columns = rhs
        if not self._is_probed:
            probe = equations.noise() / equations.equilibration.left
            columns = self.backend.joined([rhs, probe], axis=1)
        # A correction is paid for by all samples of a chunk, so these do not seek the last digit.
        n_exact = m if equations.samples == 1 else 0
        refined = refine(equations, self.inverse, columns, n_exact, adjoint)
        norms = refined.norms
        errors = self._worst(norms.backward_errors)
        ok = errors <= STABLE
        if not np.isfinite(errors).any():
            raise SolverFailure("the answer holds NaN or infinity")
        if not ok.any():
            raise SolverFailure(f"its residual stalled at a backward error of {errors.min():.1e}")
        x = refined.x
        if not self._is_probed:
            self._examine_probe(refined, m, ok)
            x = x[:, :m]
        ok &= self._is_regular
        self._settle()
        if strict and m:
            errors = self._forward_errors(equations, rhs, x, norms, adjoint)
            if not (errors[ok] <= LARGEST_ERROR).any():
                raise SingularError(
                    f"or nearly so: rounding leaves a relative error of {errors[ok].min():.1e}"
                )
            ok &= errors <= LARGEST_ERROR
        measures = norms.relative[:m], norms.backward_errors[:m]
        return LinearSolution(x, *measures, refined.steps, ok, self.inverse_norms)

    def _settle(self) -> None:
        """Put on record the inverses that failed before the present one succeeded."""
        if self._failures:
            failures = [(origin, str(failure)) for origin, failure in self._failures]
            self._failures = []
            self.chain.settle(failures, self.inverse.origin, not self._is_suspicious.any())

    def _examine_probe(self, refined: Refined, first: int, is_stable: np.ndarray) -> None:
        """Learn from the columns from `first` on which matrices are singular. Raises if all are."""
        self._needs_refinement = not (refined.first_errors[first:] <= NEAR_ROUNDOFF).all()
        # The entries of the probe have a mean square of a third.
        self.inverse_norms = 3**0.5 * refined.norms.lengths[first:]
        self._is_suspicious = is_stable & (self.inverse_norms > SUSPICIOUS)
        self._is_regular = is_stable.copy()
        if self._is_suspicious.any() and not self.allow_singular:
            self._is_regular &= ~(self._is_suspicious & self._are_singular(refined.x[:, first:]))
        if not self._is_regular.any():
            raise SingularError
        self._is_probed = True

    def _are_singular(self, x: Array) -> np.ndarray:
        """Look for a null vector of each sample by two steps of inverse iteration from x."""
        equations = self.equations
        norm = self.backend.norm
        left = equations.equilibration.left
        right = equations.equilibration.right
        is_regular = np.ones(equations.samples, bool)
        for _ in range(2):
            rhs = x / (left * right * norm(x / right, 0))
            if self._needs_refinement:
                x = refine(equations, self.inverse, rhs, equations.samples).x
            else:
                x = self.inverse.solve(rhs)
            image = equations.apply(x)
            is_regular &= to_numpy(norm(left * image, 0) > SINGULAR * norm(x / right, 0))
            is_regular &= to_numpy(norm(left * (rhs - image), 0) <= NO_DIGITS)
        return ~is_regular

    def _forward_errors(
        self, equations: Equations, rhs: Array, x: Array, norms: ResidualNorms, adjoint: bool
    ) -> np.ndarray:
        """Estimate the relative error that rounding has left in each sample's solutions."""
        backend = self.backend
        xp = backend.xp
        m = x.shape[1]
        errors = self._worst(norms.scaled[:m])
        if not self._is_suspicious.any():
            return errors
        # A small residual then says little. One more correction shows the error, in energy.
        residual = norms.residual[:, :m]
        correction = self.inverse.solve(residual, adjoint)
        weights = equations.equilibration.left / equations.equilibration.right
        weights = xp.tile(weights, (1, m // equations.samples))
        lost = xp.abs(xp.sum(backend.conj(correction) * residual * weights, axis=0))
        whole = xp.sum(xp.abs(x * rhs) * weights, axis=0)
        in_energy = self._worst(to_numpy(lost / backend.safe_divisor(whole))) ** 0.5
        return np.where(self._is_suspicious, np.fmax(errors, in_energy), errors)


def make_report(
    origin: Origin,
    chain: SolverChain,
    residual: float = 0.0,
    backward_error: float = 0.0,
    steps: int = 0,
) -> Report:
    """Describe a solution, with the fallbacks that its job has taken so far."""
    return Report(
        origin.method,
        origin.solver,
        origin.device,
        float(residual),
        iterations=steps,
        fallbacks=tuple(chain.fallbacks),
        size=origin.size,
        backward_error=float(backward_error),
    )


def relative_residuals(equations: Equations, residual: Array, rhs: Array) -> Array:
    backend = equations.backend
    return to_numpy(backend.norm(residual, 0) / backend.safe_divisor(backend.norm(rhs, 0)))


def refine(
    equations: Equations, inverse: Inverse, rhs: Array, n_exact: int, adjoint: bool = False
) -> Refined:
    """Solve by iterative refinement, for as long as it halves some column's backward error.

    That is the rule of LAPACK's DGERFS. The first `n_exact` columns go on to `ROUNDOFF`, and the
    others to `NEAR_ROUNDOFF`.
    """
    x = inverse.solve(rhs, adjoint)
    previous = np.full(rhs.shape[1], np.inf)
    limits = np.where(np.arange(rhs.shape[1]) < n_exact, ROUNDOFF, NEAR_ROUNDOFF)
    for step in range(MAX_REFINEMENTS + 1):
        norms = equations.equilibration.residual_norms(rhs, x, equations.apply(x))
        errors = norms.backward_errors
        if not step:
            first_errors = errors
        improving = (errors > limits) & (errors <= previous / 2) & np.isfinite(errors)
        if not improving.any() or step == MAX_REFINEMENTS:
            break
        x = x + inverse.solve(norms.residual, adjoint)
        previous = np.where(improving, errors, 0)
    return Refined(x, norms, step, first_errors)
