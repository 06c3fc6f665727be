"""One linear problem, in the realization of the caller's choice."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bbgpu.forms import load, mass
from bbgpu.spaces import Field, Report, Space
from bbgpu_backends import Array, Factorization, SolveError, SolverChain, one_blas_thread

from .augmented import CONSTRAINTS_MET, Augmented
from .broken import BrokenSystem, Saddle
from .cg import ConjugateGradients
from .condition import condition_estimate
from .coordinates import Coordinates, constraint_residual
from .direct import checked, invert
from .interface import interface_inverse
from .inverse import Factors
from .operator import Operator
from .problem import Problem

METHODS = ("auto", "saddle", "nullspace", "augmented", "interface", "cg")


def check_choice(method: str, choices: tuple[str, ...]) -> None:
    if method not in choices:
        raise ValueError(f"method must be one of {', '.join(map(repr, choices))}, not {method!r}")


def make_report(
    method: str,
    chain: SolverChain,
    factorization: Factors | None,
    residual: float,
    **more: Any,
) -> Report:
    solver, device, size = "dense", chain.backend.device_name, 0
    if factorization is not None:
        solver, device, size = (
            factorization.name,
            factorization.device,
            factorization.size,
        )
    return Report(
        method, solver, device, residual, fallbacks=tuple(chain.fallbacks), size=size, **more
    )


def solve(
    a: Any,
    f: Any,
    bc: Any = None,
    *,
    method: str = "auto",
    epsilon: float | None = None,
    rtol: float | None = None,
    max_iterations: int = 1000,
    callback: Callable[[Any], None] | None = None,
    condition: bool = False,
) -> Any:
    """Find u with a(u, v) = f(v) for all v. A nested list of forms gives a tuple of fields.

    `epsilon` is the paper's, and `callback` receives each iterate, for "augmented". "cg" stops at a
    true relative residual of `rtol`, by default 1e-8; other methods go on to roundoff, and raise if
    that misses a given `rtol`. `condition` adds an estimate to the report.
    """
    check_choice(method, METHODS)
    if method != "augmented" and (epsilon is not None or callback is not None):
        raise ValueError("epsilon and callback belong to method='augmented'")
    for name, value in (("epsilon", epsilon), ("rtol", rtol), ("max_iterations", max_iterations)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive, not {value}")
    problem = Problem(a, f, bc)
    options = epsilon, rtol, max_iterations, callback, condition
    return solve_problem(problem, SolverChain(problem.backend), method, *options)


@one_blas_thread()
def solve_problem(
    problem: Problem,
    chain: SolverChain,
    method: str = "auto",
    epsilon: float | None = None,
    rtol: float | None = None,
    max_iterations: int = 1000,
    callback: Callable[[Any], None] | None = None,
    condition: bool = False,
) -> Any:
    if problem.batch is not None:
        raise ValueError(f"this is a batch of {problem.batch} problems: use sweep")
    grid = problem.grid
    if method == "auto" and not _has_safe_basis(problem):
        method = "augmented"
    if method in ("saddle", "interface", "augmented"):
        system = BrokenSystem(problem.reductions, grid.parts(), grid.symmetric)
        if method == "augmented":
            solver = Augmented(system, chain, epsilon)
            observe = callback and (lambda c: callback(grid.fields(system.split(c), None)))
            c, residual, missed, steps = solver.solve(
                system.flat(problem.local_loads()), max_iterations, observe or None
            )
            factorization: Factors | None = solver.factorization
        else:
            saddle = Saddle(system)
            inverse = checked(
                saddle.inverse(chain) if method == "saddle" else interface_inverse(saddle, chain)
            )
            c, residual, steps = inverse.solve(saddle.rhs(problem.local_loads()))
            missed, factorization = system.constraint_residual(c), inverse.factorization
        coefficients = system.split(c)
    else:
        operator = Operator(Coordinates(problem.reductions), grid.parts(), grid.symmetric)
        x, residual, steps, factorization = _reduced(
            problem, operator, chain, method, rtol or 1e-8, max_iterations, condition
        )
        coefficients = operator.coordinates.coefficients(x)
        missed = constraint_residual(problem.reductions, coefficients)
        if method == "auto":
            method = (
                "condensed"
                if factorization is None or factorization.size < x.shape[0]
                else "nullspace"
            )
    if not missed <= 10 * CONSTRAINTS_MET:
        raise SolveError(
            f"the discarded constraints are missed by {missed:.1e}; try method='augmented'"
        )
    if not residual <= (rtol or (1e-8 if method == "cg" else np.inf)):
        raise SolveError(
            f"method {method!r} reached a residual of only {residual:.1e} in {steps} iterations"
        )
    estimate = (
        condition_estimate(factorization)
        if condition and isinstance(factorization, Factorization)
        else None
    )
    report = make_report(
        method,
        chain,
        factorization,
        residual,
        constraint_residual=missed,
        iterations=steps,
        condition=estimate,
    )
    return grid.fields(coefficients, report)


def _has_safe_basis(problem: Problem) -> bool:
    """Below degree 3r + 2 a local basis need not exist, and elimination would fill in."""
    for reduction in problem.reductions:
        space, orders = reduction.space, reduction.space._row_orders()
        local = (
            not orders
            or space.degree >= 3 * orders[-1] + 2
            or (orders[-1] == 1 and space.mesh._macro)
        )
        if not (local or space.n_broken < 2000) or reduction.doubtful:
            return False
    return True


def _reduced_rhs(problem: Problem, operator: Operator) -> Array:
    coordinates = operator.coordinates
    rhs = coordinates.restrict(problem.local_loads())
    if coordinates.lifts():
        rhs = rhs - operator.lifted()
    return rhs + coordinates.border_load() if coordinates.n_border else rhs


def _reduced(
    problem: Problem,
    operator: Operator,
    chain: SolverChain,
    method: str,
    rtol: float,
    max_iterations: int,
    needs_matrix: bool,
) -> tuple[Array, float, int, Factors | None]:
    rhs = _reduced_rhs(problem, operator)
    if not operator.coordinates.size:
        return rhs, 0.0, 0, None
    if method == "cg":
        solver = ConjugateGradients(operator, problem.conditions[0], chain)
        x, residual = solver.solve(rhs, rtol, max_iterations)
        return (
            x,
            residual,
            solver.iterations,
            solver.factorization,
        )
    inverse = invert(operator, chain, condense=method == "auto", fronts=not needs_matrix, first=rhs)
    return *inverse.solve(rhs), inverse.factorization


def project(V: Space, f: Any, bc: Any = None) -> Field:
    """The function of V that is nearest to f in L2."""
    return solve(mass(V), load(V, f), bc)
