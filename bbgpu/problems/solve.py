"""One linear problem, in the realization of the caller's choice."""

from collections.abc import Callable
from dataclasses import replace
from typing import overload

import numpy as np

from bbgpu.calculus.coefficients import Coefficient
from bbgpu.core.checks import check_choice
from bbgpu.core.spill import spilling
from bbgpu.forms import Form, load, mass
from bbgpu.solvers.base import LinearSolver, solve_loads
from bbgpu.solvers.choice import SOLVERS, linear_solver
from bbgpu.solvers.constrained.augmented import Augmented
from bbgpu.solvers.direct.condition import condition_estimate
from bbgpu.solvers.direct.routes import Direct
from bbgpu.solvers.iterative.cg import ConjugateGradients
from bbgpu.spaces import Conditions, Field, Space
from bbgpu.systems.system import Fields, Forms, Loads, NestedForms, System, local_loads
from bbgpu_backends import SolveError, SolverChain, one_blas_thread


@overload
def solve(
    a: Form,
    f: Loads,
    bc: Conditions = ...,
    *,
    method: str = ...,
    epsilon: float | None = ...,
    rtol: float | None = ...,
    max_iterations: int = ...,
    callback: Callable[[Field], object] | None = ...,
    condition: bool = ...,
) -> Field: ...
@overload
def solve(
    a: NestedForms,
    f: Loads,
    bc: Conditions = ...,
    *,
    method: str = ...,
    epsilon: float | None = ...,
    rtol: float | None = ...,
    max_iterations: int = ...,
    callback: Callable[[tuple[Field, ...]], object] | None = ...,
    condition: bool = ...,
) -> tuple[Field, ...]: ...
@spilling
def solve(
    a: Forms,
    f: Loads,
    bc: Conditions = None,
    *,
    method: str = "auto",
    epsilon: float | None = None,
    rtol: float | None = None,
    max_iterations: int = 1000,
    callback: Callable | None = None,
    condition: bool = False,
) -> Fields:
    """Find u with a(u, v) = f(v) for all v.

    Parameters
    ----------
    a : Form, or a nested list of forms and None
        In a mixed problem, row i has test space i.
    f : Load, or a list with one for each unknown
        None or 0 is no load.
    bc : conditions, optional
        One condition or a list of them. A mixed problem takes one such entry for each unknown.
    method : {"auto", "nullspace", "saddle", "augmented", "interface", "cg"}
    epsilon : float, optional
        The paper's parameter, for "augmented".
    rtol : float, optional
        "cg" stops once residual and backward error are below it, by default 1e-8. Other methods go
        on to roundoff, and raise if the backward error is then above it.
    max_iterations : int
        For "cg" and "augmented".
    callback : callable, optional
        Receives each iterate of "augmented".
    condition : bool
        Add to the report an estimate for the matrix that was factorized.

    Returns
    -------
    Field, or a tuple of them
        Its `report` says how it was found, and how exactly. If forms, loads or conditions are
        batches, it is a batch of fields. A sample that fails is then NaN, and false in `report.ok`.

    Raises
    ------
    SolveError
        If the problem is singular, its conditions are inconsistent, or no solver succeeds.
    ValueError
        If forms and loads are on different spaces.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(4), 2)
    >>> u = bb.solve(bb.stiffness(V), bb.load(V, 2), bb.Dirichlet(on=["left", "right"]))
    >>> print(f"{u(0.5, 0.3):.4f}")
    0.2500
    """
    check_choice(method, SOLVERS)
    if method != "augmented" and (epsilon is not None or callback is not None):
        raise ValueError("epsilon and callback belong to method='augmented'")
    for name, value in (("epsilon", epsilon), ("rtol", rtol), ("max_iterations", max_iterations)):
        if value is not None and not 0 < value < np.inf:
            raise ValueError(f"{name} must be positive, not {value}")
    system = System.of(a, f, bc)
    solver = linear_solver(method, system)
    match solver:
        case Augmented():
            observe = (
                (lambda local: callback(system.block_form.fields(local, None)))
                if callback
                else None
            )
            solver = Augmented(epsilon, max_iterations, observe)
        case ConjugateGradients():
            solver = ConjugateGradients(rtol or solver.rtol, max_iterations)
        case Direct() if condition:  # the estimate needs a matrix
            solver = replace(solver, fronts=False)
    if system.batch is not None:
        if callback or condition:
            raise ValueError("callback and condition are for one problem, and this is a batch")
        return _solve_batch(system, solver, rtol)
    with one_blas_thread():
        factors = solver.factors(system, SolverChain(system.backend))
        local, report = solve_loads(factors, local_loads(system.loads), system.structure)
    if rtol is not None and report.backward_error > rtol:
        raise SolveError(
            f"method {report.method!r} reached a residual of only {report.residual:.1e}, with a "
            f"backward error of {report.backward_error:.1e}, in {report.iterations} iterations"
        )
    if condition and factors.inverse.sparse:
        report = replace(report, condition=condition_estimate(factors.inverse.sparse))
    return system.block_form.fields(local, report)


def _solve_batch(system: System, solver: LinearSolver, rtol: float | None) -> Fields:
    from bbgpu.sweeps.fields.solver import BatchSolver

    with one_blas_thread():
        fields = BatchSolver(system, solver, is_kept=False)(system.loads, system)
    report = (fields[0] if isinstance(fields, tuple) else fields).report
    assert report is not None
    worst = np.fmax.reduce(np.ravel(report.backward_error))
    if rtol is not None and worst > rtol:
        raise SolveError(f"a sample reached a backward error of only {worst:.1e}")
    return fields


@spilling
def project(V: Space, f: Coefficient, bc: Conditions = None) -> Field:
    """The function of a space that is nearest to f in L2.

    Parameters
    ----------
    V : Space
    f : coefficient
    bc : conditions, optional
        Which the result must meet.

    Returns
    -------
    Field

    Raises
    ------
    ValueError
        If f has another shape than the space's values.

    Examples
    --------
    >>> u = bb.project(bb.L2(bb.unit_square(2), 0), lambda x, y: x)
    >>> print(f"{u.integral():.2f}")
    0.50
    """
    return solve(mass(V), load(V, f), bc)
