"""What every method for linear systems offers, and the way from its factors to fields."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from bbgpu.spaces import Constraints, Report
from bbgpu.systems.equations import FieldEquations
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import System
from bbgpu_backends import SolveError, SolverChain

# The relative residual of the constraints up to which they count as met.
CONSTRAINTS_MET = 1e-9
Plan = TypeVar("Plan")


@dataclass(frozen=True)
class LinearSolver(ABC, Generic[Plan]):
    """A method, whose options are its fields."""

    def supports(self, system: System) -> bool:
        """Whether it is a safe choice."""
        return True

    @abstractmethod
    def plan(self, structure: Sequence[Constraints]) -> Plan:
        """The work that all samples share."""

    @abstractmethod
    def factorize(
        self,
        plan: Plan,
        system: System,
        chain: SolverChain,
        sample: int,
        spare: Factorization | None,
    ) -> Factorization:
        """Factorize one sample.

        `spare` are factors that are done with, whose analysis may be reused.
        """

    def factors(self, system: System, chain: SolverChain) -> Factorization:
        """Plan and factorize a system that is not a batch."""
        system.require_single()
        return self.factorize(self.plan(system.structure), system, chain, 0, None)


def solve_loads(
    factors: Factorization, loads: LocalVectors, data: Sequence[Constraints], adjoint: bool = False
) -> tuple[LocalVectors, Report]:
    """Solve for loads and boundary data, and check the constraints. The adjoint takes no data."""
    equations = factors.equations
    values = None if adjoint else data
    assert isinstance(equations, FieldEquations)
    x, residuals, errors, steps, *_ = factors.solve(equations.rhs(loads, values), adjoint)
    coefficients = equations.coefficients(x, values)
    missed = 0.0 if adjoint else equations.constraint_residual(x, coefficients, data)
    if not missed <= 10 * CONSTRAINTS_MET:
        raise SolveError(
            f"the discarded constraints are missed by {missed:.1e}; try method='augmented'"
        )
    report = factors.report(float(residuals[0]), float(errors[0]), steps)
    return coefficients, replace(report, constraint_residual=missed)
