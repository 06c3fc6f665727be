"""Factors that are kept, for many loads."""

from typing import Generic, TypeVar, cast, overload

from bbgpu.core.checks import check_choice
from bbgpu.core.spill import spilling
from bbgpu.forms import Form
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import SOLVERS, linear_solver
from bbgpu.spaces import Conditions, Field
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.system import Forms, Loads, NestedForms, System, local_loads
from bbgpu_backends import one_blas_thread

Solution = TypeVar("Solution", Field, tuple[Field, ...])


class FactorizedProblem(Generic[Solution]):
    """Call it with a load to solve. Every solution is refined and checked as in `solve`."""

    def __init__(self, system: System, method: str) -> None:
        from bbgpu.sweeps.fields.solver import BatchSolver

        self._system = system
        self._method = method
        self._single: Factorization | None = None
        solver = linear_solver(method, system)
        with one_blas_thread():
            self._solver = BatchSolver(system, solver, is_kept=True)
            if system.batch is None and not self._solver.shared:
                self._single = self._solver.single_factors()

    def __reduce__(self) -> tuple:
        return FactorizedProblem, (self._system, self._method)

    def __repr__(self) -> str:
        method, solver, device, size = self._solver.origin
        batch = f", batch of {self._system.batch}" if self._system.batch else ""
        return f"<Factorization: {method}, {size} unknowns by {solver} on {device}{batch}>"

    def __call__(self, f: Loads, bc: Conditions = None) -> Solution:
        """The solution for a load. `bc` gives new boundary values, in the same places."""
        return self._solve(f, self._system if bc is None else self._with_data(bc))

    def T(self, g: Loads) -> Solution:
        """z with a(v, z) = g(v) for all v, and zero boundary values. Nothing is conjugated."""
        return self._solve(g, None)

    def _solve(self, f: Loads, data: System | None) -> Solution:
        block_form = self._system.block_form
        loads = block_form.loads(f)
        if self._single is None or (data and data.batch) or any(x.batch for x in loads.values()):
            return cast(Solution, self._solver(loads, data))
        # The paper's realizations give broken coefficients, whose jumps are part of their result.
        turn = self._system.backend.conj if data is None else lambda x: x
        local = {i: turn(x) for i, x in local_loads(loads).items()}
        local, report = solve_loads(
            self._single, local, (data or self._system).structure, data is None
        )
        return cast(Solution, block_form.fields({i: turn(c) for i, c in local.items()}, report))

    def _with_data(self, bc: Conditions) -> System:
        block_form = self._system.block_form
        system = System(block_form, {}, block_form.conditions(bc))
        for old, new in zip(self._system.structure, system.structure, strict=True):
            if not (new.exact.has_matrix_of(old.exact) and new.data.has_matrix_of(old.data)):
                raise ValueError(
                    "these conditions are not in the places, or not in the order, for which the "
                    "factors were made. Only their values may change: call factorize again"
                )
        return system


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
        If forms, loads or conditions are batches, so are the solutions.

    Raises
    ------
    SolveError
        If the problem is singular, or the factors of a batch do not fit in memory.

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
