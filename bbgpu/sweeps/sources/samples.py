"""Source problems on one set of coordinates: posed chunk by chunk, and turned into outcomes."""

from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.solvers.direct.routes import Direct
from bbgpu.spaces import Constraints, Report
from bbgpu.systems.bloch import Bloch
from bbgpu.systems.chunks import BoundaryValues, ReducedLoads, valid_meshes
from bbgpu.systems.dofs import FreeDofs, constraint_residual, lifts
from bbgpu.systems.operator import Operator
from bbgpu.systems.parts import LocalVectors, apply_parts
from bbgpu.systems.system import Fields, System
from bbgpu_backends import Array, Origin, SolverChain, to_numpy

from ..outputs import Outputs
from ..reduced.selection import features
from ..study import Outcome

OUTPUT_ERROR = 1e3  # times rtol: the doubt that an output may have, relative to itself
FIELD_ERROR = 1e-3  # and that which a field may have on any triangle, relative to its size there


class Posed(NamedTuple):
    """The equations of a chunk."""

    chunk: Chunk
    operator: Operator
    rhs: Array
    lifted: LocalVectors
    ok: np.ndarray  # the samples whose mesh and conditions are in order


class Solved(NamedTuple):
    """Arrays may go on beyond the samples, to fill a vector."""

    samples: np.ndarray
    ok: np.ndarray
    origin: Origin
    residuals: Array
    backward_errors: Array
    outputs: dict[str, np.ndarray]  # of the loads
    coefficients: LocalVectors  # if they are wanted
    perturbed: LocalVectors | None = None  # and the same, moved by their doubt


class Samples:
    def __init__(
        self, system: System, outputs: Outputs, n_samples: int, rtol: float, room: int
    ) -> None:
        """`room` is the number of solutions to keep."""
        self.system = system
        self.outputs = outputs
        self.n_samples = n_samples
        self.room = room
        self.backend = system.backend
        self.chain = SolverChain(system.backend)
        self.rtol = rtol
        self.share = min(OUTPUT_ERROR * rtol, 0.1)
        self.kept: dict[int, tuple[LocalVectors, Report]] = {}
        self.bloch: Bloch | None = None
        dofs = self._shared_dofs()
        if dofs is None:
            self.are_alike = False
            return
        self.are_alike = True
        self.dofs = dofs
        self.loads = ReducedLoads(system.loads, dofs)
        self.functionals = {name: ReducedLoads(x, dofs) for name, x in outputs.loads.items()}
        self.boundary_values = {
            i: BoundaryValues(system.spaces[i], bc, system.structure[i])
            for i, bc in enumerate(system.conditions)
            if system.data_varies and BoundaryValues.are_needed(bc)
        }

    def _shared_dofs(self) -> FreeDofs | None:
        system = self.system
        pairs = zip(system.spaces, system.conditions, strict=True)
        needs = [(V, bc) for V, bc in pairs if system.data_varies and BoundaryValues.are_needed(bc)]
        if not (Direct().supports(system) and all(BoundaryValues.can_lift(*x) for x in needs)):
            return None
        if not system.rows_vary:
            return FreeDofs(system.structure)
        if needs or not all(V.is_numbered for V in system.spaces):
            return None
        self.bloch = Bloch(system.spaces, system.conditions, self.n_samples)
        return self.bloch.dofs

    @property
    def is_affine(self) -> bool:
        loads = [load for x in self.outputs.loads.values() for load in x.values()]
        return self.system.is_affine and all(load.is_affine for load in loads)

    @property
    def has_one_matrix(self) -> bool:
        return self.system.block_form.batch is None and self.bloch is None

    @property
    def wants_coefficients(self) -> bool:
        return bool(self.outputs.functions) or len(self.kept) < self.room

    def features(self) -> list[np.ndarray]:
        system = self.system
        return features(
            [*system.block_form.forms.values(), *system.loads.values()], system.conditions
        )

    # Equations

    def operator(self, chunk: Chunk | None) -> Operator:
        """Without a chunk, the one matrix that all samples have."""
        block_form = self.system.block_form
        dofs = self.bloch.at(chunk) if self.bloch and chunk else self.dofs
        return Operator(
            dofs, block_form.parts(chunk or 0), block_form.symmetric, repeats=self.n_samples
        )

    def posed(self, chunk: Chunk, operator: Operator | None = None) -> Posed:
        operator = operator or self.operator(chunk)
        lifted, ok = self.lifts(chunk)
        dofs = operator.dofs
        rhs = self.loads.at(chunk, dofs)
        if lifted:
            rhs = rhs - dofs.restrict(apply_parts(operator.parts, lifted))
        if dofs.n_border:
            rhs = rhs + dofs.border_load(self.system.structure)
        return Posed(chunk, operator, rhs, lifted, ok)

    def lifts(self, chunk: Chunk) -> tuple[LocalVectors, np.ndarray]:
        system = self.system
        xp = self.backend.xp
        ok = valid_meshes(self.system, chunk)
        lifted = {
            i: xp.broadcast_to(c, (*c.shape[:2], len(chunk)))
            for i, c in lifts(system.structure).items()
        }
        for i, boundary_values in self.boundary_values.items():
            lifted[i], consistent = boundary_values.at(chunk)
            ok &= consistent
        return lifted, ok

    # Results

    def coefficients(self, posed: Posed, x: Array) -> LocalVectors:
        local = posed.operator.dofs.expand(x)
        lifted = posed.lifted
        return {i: c + lifted[i] if i in lifted else c for i, c in local.items()}

    def rows(self, posed: Posed, name: str) -> tuple[Array, np.ndarray]:
        """An output is Σ rows × x + offsets, with a column for each sample."""
        functional = self.functionals[name]
        xp = self.backend.xp
        chunk = posed.chunk
        shares = (
            to_numpy(xp.sum(local * posed.lifted[i], axis=(0, 1)))
            for i, load in functional.loads.items()
            if i in posed.lifted and (local := load.local(chunk)) is not None
        )
        rows = functional.at(chunk, posed.operator.dofs, transposed=True)
        return rows, sum(shares, np.zeros(len(chunk)))

    def outputs_of(self, sample: int) -> Outputs:
        return self.outputs

    def fields(self, sample: int, local: LocalVectors, report: Report) -> Fields:
        """With their own copy of the coefficients."""
        system = self.system
        data = self.system.structure
        if self.boundary_values or self.bloch:
            data = system.constraints_of(sample)
        return presented(system, data, sample, local, report)

    def outcomes(self, solved: Solved) -> Generator[Outcome, None, np.ndarray]:
        """One for all; or one for each if functions, which may be slow, must see each.

        Returns the samples that are left for a more careful solve.
        """
        ok = solved.ok[: len(solved.samples)].copy()
        fallbacks = tuple(self.chain.fallbacks)
        for column in solved.outputs.values():
            ok &= np.isfinite(column[: len(ok)])
        method = solved.origin.method if solved.origin.solver == "dense" else "direct"
        good = np.flatnonzero(ok)
        for i in good[: max(0, self.room - len(self.kept))].tolist() if solved.coefficients else ():
            local = self._trusted(solved, i, FIELD_ERROR)
            if local is not None:
                self.kept[int(solved.samples[i])] = local, self._report(solved, i)
        for chosen in good[:, None] if self.outputs.functions else [good]:
            values = {name: x[chosen] for name, x in solved.outputs.items()}
            if self.outputs.functions:
                try:
                    found = self._of_functions(solved, i := int(chosen[0]))
                except Exception as error:
                    yield Outcome.failure(int(solved.samples[i]), error)
                    continue
                if found is None:
                    ok[i] = False
                    continue
                values |= found
            errors = solved.residuals[chosen], solved.backward_errors[chosen]
            values = {name: values[name] for name in self.outputs.names}
            yield Outcome(solved.samples[chosen], method, *errors, values, fallbacks)
        return solved.samples[~ok]

    def _report(self, solved: Solved, i: int) -> Report:
        method, solver, device, size = solved.origin
        residual = float(solved.residuals[i])
        error = float(solved.backward_errors[i])
        fallbacks = tuple(self.chain.fallbacks)
        return Report(method, solver, device, residual, 0.0, 0, fallbacks, size, None, error)

    def solution(self, solved: Solved, i: int) -> Fields | None:
        local = self._trusted(solved, i, FIELD_ERROR) if solved.ok[i] else None
        return (
            self.fields(int(solved.samples[i]), local, self._report(solved, i)) if local else None
        )

    def _trusted(self, solved: Solved, i: int, share: float) -> LocalVectors | None:
        """A sample's coefficients, unless on some triangle their doubt exceeds a share of them."""
        xp = self.backend.xp
        local = _column(solved.coefficients, i)
        for j, moved in _column(solved.perturbed or {}, i).items():
            error_estimates, sizes = (
                xp.sum(xp.abs(c), axis=1) for c in (moved - local[j], local[j])
            )
            if bool(xp.any(error_estimates > share * sizes)):
                return None
        return local

    def _of_functions(self, solved: Solved, i: int) -> dict[str, np.ndarray] | None:
        sample = int(solved.samples[i])
        report = self._report(solved, i)

        def of(local: LocalVectors) -> dict[str, np.ndarray]:
            own = _column(local, i)
            return self.outputs_of(sample).of_functions(lambda: self.fields(sample, own, report))

        values = of(solved.coefficients)
        if solved.perturbed and self._trusted(solved, i, self.share) is None:
            # A function may look just where the solution is too small to be right.
            for x, other in zip(values.values(), of(solved.perturbed).values(), strict=True):
                if x.shape != other.shape or _peak(other - x) > self.share * _peak(x):
                    return None
        return values


def _peak(values: np.ndarray) -> float:
    return abs(values).max(initial=0, where=~np.isnan(values))


def _column(local: LocalVectors, i: int) -> LocalVectors:
    return {j: c[:, :, i : i + 1] * 1.0 for j, c in local.items()}


def presented(
    system: System, data: list[Constraints], sample: int, local: LocalVectors, report: Report
) -> Fields:
    report = replace(report, constraint_residual=constraint_residual(data, local))
    return system.block_form.fields({i: c * 1.0 for i, c in local.items()}, report, sample)
