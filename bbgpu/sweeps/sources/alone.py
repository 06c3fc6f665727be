"""One sample of a batch at a time, as `solve` would, with one plan for all if there can be."""

from bbgpu.forms.algebra import at_sample
from bbgpu.solvers.base import solve_loads
from bbgpu.solvers.choice import linear_solver
from bbgpu.spaces import Report
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.parts import LocalVectors
from bbgpu.systems.system import System, local_loads
from bbgpu_backends import SolveError, SolverChain


class Alone:
    def __init__(self, system: System, chain: SolverChain) -> None:
        self.system = system
        self.chain = chain
        self.solver = linear_solver("auto", system)
        self.plan = None if system.data_varies else self.solver.plan(system.structure)
        self.last: tuple[object, Factorization] | None = None

    def solve(self, sample: int) -> tuple[LocalVectors, Report]:
        system = self.system
        solver = self.solver
        plan = self.plan
        block_form = self.system.block_form
        if not system.is_affine:
            try:
                system = system.sample(sample)
            except ValueError as error:  # a folded triangle, a NaN or data that cannot be met
                raise SolveError(str(error)) from None
        matrix: object = sample  # what tells this sample's matrix from the last one's
        if block_form.is_affine and not self.system.rows_vary:
            matrix = [
                at_sample(w, sample) for form in block_form.forms.values() for w, _ in form.terms
            ]
        if self.last is None or self.last[0] != matrix:
            if plan is None:
                solver = linear_solver("auto", system)
                plan = solver.plan(system.structure)
            spare = self.last[1] if self.last else None
            self.last = None
            self.last = matrix, solver.factorize(plan, system, self.chain, sample, spare)
        return solve_loads(self.last[1], local_loads(system.loads, sample), system.structure)
