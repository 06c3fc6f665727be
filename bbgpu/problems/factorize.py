"""Factors that are kept, for many loads."""

from dataclasses import replace
from typing import Generic, TypeVar, cast, overload

from bbgpu.core.checks import batch_length, check_choice
from bbgpu.core.spill import spilling
from bbgpu.forms import Form
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import SOLVERS, linear_solver
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Conditions, Constraints, Field
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import Forms, Loads, NestedForms, System, local_loads
from bbgpu_backends import SolverChain, one_blas_thread

Solution = TypeVar("Solution", Field, tuple[Field, ...])


class FactorizedProblem(Generic[Solution]):
    """Call it with a load to solve. Every solution is refined and checked as in `solve`."""

    def __init__(self, system: System, method: str) -> None:
        self._system = system
        with one_blas_thread():
            solver = linear_solver(method, system)
            solver = replace(solver, is_kept=True) if isinstance(solver, Direct) else solver
            self._factors = solver.factors(system, SolverChain(system.backend)).probed()

    def __repr__(self) -> str:
        method, solver, device, size = self._factors.inverse.origin
        return f"<Factorization: {method}, {size} unknowns by {solver} on {device}>"

    def __call__(self, f: Loads, bc: Conditions = None) -> Solution:
        """The solution for a load. `bc` gives new boundary values, in the same places."""
        data = self._system.structure if bc is None else self._new_data(bc)
        local, report = solve_loads(self._factors, self._local(f), data)
        return cast(Solution, self._system.block_form.fields(local, report))

    def T(self, g: Loads) -> Solution:
        """z with a(v, z) = g(v) for all v, and zero boundary values. Nothing is conjugated."""
        conj = self._system.backend.conj
        loads = {i: conj(load) for i, load in self._local(g).items()}
        local, report = solve_loads(self._factors, loads, self._system.structure, adjoint=True)
        return cast(
            Solution, self._system.block_form.fields({i: conj(c) for i, c in local.items()}, report)
        )

    def _local(self, f: Loads) -> LocalVectors:
        loads = self._system.block_form.loads(f)
        batch = batch_length(load.batch for load in loads.values())
        if batch:
            raise ValueError(
                f"this is a batch of {batch} loads: index it for one sample, or sweep it"
            )
        return local_loads(loads)

    def _new_data(self, bc: Conditions) -> list[Constraints]:
        data = self._system.block_form.constraints(bc)
        for old, new in zip(self._system.structure, data, strict=True):
            if not (new.exact.has_matrix_of(old.exact) and new.data.has_matrix_of(old.data)):
                raise ValueError(
                    "these conditions are not in the places, or not in the order, for which the "
                    "factors were made. Only their values may change: call factorize again"
                )
        return data


@overload
def factorize(a: Form, bc: Conditions = ..., *, method: str = ...) -> FactorizedProblem[Field]: ...
@overload
def factorize(
    a: NestedForms, bc: Conditions = ..., *, method: str = ...
) -> FactorizedProblem[tuple[Field, ...]]: ...
@spilling
def factorize(a: Forms, bc: Conditions = None, *, method: str = "auto") -> FactorizedProblem:
    """Factorize a problem once, to solve it for many loads, as in time steps.

    Parameters
    ----------
    a : Form, or a nested list of forms and None
        In a mixed problem, row i has test space i.
    bc : conditions, optional
        One condition or a list of them. A mixed problem takes one such entry for each unknown.
    method : {"auto", "nullspace", "saddle", "augmented", "interface", "cg"}

    Returns
    -------
    Factorization
        `factors(f)` is the solution, and `factors(f, bc)` has new boundary values in the same
        places. `factors.T(g)` solves the transposed problem with zero boundary values.

    Raises
    ------
    SolveError
        If the problem is singular.
    ValueError
        If the forms are a batch.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(4), 2)
    >>> M = bb.mass(V)
    >>> step, u = bb.factorize(M + 0.1 * bb.stiffness(V)), V.interpolate(lambda x, y: x)
    >>> for _ in range(30):
    ...     u = step(M(u))
    >>> print(f"{u(0, 0):.6f}")
    0.500000
    """
    check_choice(method, SOLVERS)
    return FactorizedProblem(System.of(a, None, bc), method)
