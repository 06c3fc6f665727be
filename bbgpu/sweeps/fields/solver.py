"""`solve` and `factorize` for batches: chunks on all threads, then singly those that failed."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from bbgpu.core.batch import Chunk
from bbgpu.core.checks import batch_length
from bbgpu.forms import Load
from bbgpu.solvers.base import CONSTRAINTS_MET, LinearSolver, solve_loads
from bbgpu.solvers.choice import linear_solver
from bbgpu.solvers.direct.multifrontal import batched_factors
from bbgpu.solvers.direct.routes import STEPS, Direct
from bbgpu.spaces import Report
from bbgpu.systems.dofs import constraint_residuals
from bbgpu.systems.factorization import Factorization
from bbgpu.systems.system import Fields, System, local_loads
from bbgpu_backends import (
    Backend,
    Origin,
    SolveError,
    SolverChain,
    one_blas_thread,
    to_numpy,
    warn,
)
from bbgpu_backends.errors import describe, logger
from bbgpu_backends.recycling import recycling
from bbgpu_backends.threads import job_size_scaled

from ..chunking import ChunkLayout
from ..errors import result_or_error
from ..sources.equations import SourceEquations, shared_dofs
from . import journal
from .chunk import BoundaryData, ChunkFactors, ChunkFields

VECTORS = 20  # that a checked solve holds for each sample
SLOWER = "batched: a sample is not valid, is singular, or needs pivoting"


class BatchTooLargeError(SolveError, MemoryError):
    """The factors or the fields of a batch do not fit in memory."""


class Part(NamedTuple):
    """Some samples, padded to a chunk, with their factors and their boundary data."""

    samples: np.ndarray
    chunk: Chunk
    factors: ChunkFactors
    data: BoundaryData


class BatchSolver:
    """Solves a system for loads. If its matrix, conditions or loads are batches, so are the fields.

    With `is_kept`, the factors are made at once and serve any number of loads.
    """

    def __init__(self, system: System, solver: LinearSolver, is_kept: bool) -> None:
        self.system = system
        self.solver = solver
        self.is_kept = is_kept
        self.backend = system.backend
        self.room = system.backend.memory() // 2
        self.chain = SolverChain(system.backend)
        self.origin = Origin("", "", self.backend.device_name, 0)
        self.sizes = [V.dofmap().size for V in system.spaces]
        self.parts: list[Part] = []
        self.shared: ChunkFactors | None = None  # if all samples have one matrix
        self.layout: ChunkLayout | None = None
        self._alone: dict[int, Factorization | Exception] = {}
        self._reported: set[int] = set()
        self._shared_data: BoundaryData | None = None
        self.is_complex = False
        self.equations = self._equations_of(system) if solver == Direct() else None
        if self.equations and self.equations.has_one_matrix:
            self._factorize_shared()
        elif self.equations:
            self._lay_out(self.equations)
        if system.batch and not (self.shared or self.layout):
            logger.info("the samples cannot share a factorization, and go one by one")
        if is_kept and self.layout:
            self._keep_chunks(self.layout)

    def _equations_of(self, system: System) -> SourceEquations | None:
        n = system.batch or 1
        dofs = shared_dofs(system, n)
        return SourceEquations(system, {}, dofs, n) if dofs else None

    # Factors

    def _factorize_shared(self) -> None:
        system = self.system
        solver = Direct(is_kept=self.is_kept)
        with job_size_scaled(system.batch or 1):
            factors = solver.factorize(solver.plan(system.structure), system, self.chain, 0, None)
        self.shared = ChunkFactors(factors.probed())
        self.origin = factors.inverse.origin
        self._shared_data = (
            None
            if system.data_varies
            else self._data(self.shared, self.equations, Chunk(np.zeros(1, int)))
        )

    def _lay_out(self, equations: SourceEquations) -> None:
        system = self.system
        dofs = equations.dofs
        self.is_complex = system.block_form.is_complex or not dofs.is_real or bool(equations.bloch)
        repeats = equations.n_samples * (STEPS if self.is_kept else 1)
        self.kernels = self.backend.kernels(repeats * dofs.work, may_switch=True)
        self.layout = ChunkLayout.for_dofs(
            dofs, self.kernels, self.is_complex, VECTORS, is_wide=True
        )

    @property
    def bytes_each(self) -> int:
        """The memory of one sample's factors, and of the vectors of its solves."""
        size = sum(self.sizes)
        entries = self.layout.entries if self.layout else 0
        return (16 if self.layout and self.is_complex else 8) * (entries + VECTORS * size)

    def _require_room(self, n_bytes: int, what: str) -> None:
        if n_bytes > self.room:
            raise BatchTooLargeError(
                f"the {what} of this batch would take {n_bytes / 1e9:,.1f} GB, which does not fit "
                f"in memory: use map_samples, which hands your function a few samples at a time"
            )

    def _keep_chunks(self, layout: ChunkLayout) -> None:
        n = self.system.batch or 1
        self._require_room(n * self.bytes_each, "factors")
        if layout.lanes > 1:  # each chunk costs a step its own time in Python
            layout = layout._replace(width=n + layout.lanes)
        parts = self.backend.run_all(self._part_or_error, layout.split(np.arange(n)), are_long=True)
        self.parts = [part for part in parts if isinstance(part, Part)]
        if not self.parts:  # the safest route has the last word, and says why
            errors = (x for x in map(self._factors_alone, range(n)) if isinstance(x, Exception))
            failures = list(errors)
            if len(failures) == n:
                raise SolveError(f"no sample has a solution: {failures[0]}")

    def _part_or_error(self, samples: np.ndarray) -> Part | Exception:
        with np.errstate(all="ignore"):  # a bad sample is NaN, and fails its check
            return result_or_error(partial(self._part, samples))

    def _part(self, samples: np.ndarray) -> Part:
        """Factorize some samples. Factors that are kept are tested for singularity at once."""
        assert self.equations is not None and self.layout is not None
        chunk = self.layout.chunk(samples, self.backend)
        operator = self.equations.operator(chunk)
        operator.kernels = self.kernels
        if self.is_kept and operator.dofs.is_low_degree:
            operator = operator.assembled()
        checked = batched_factors(operator, self.chain)
        self.origin = checked.inverse.origin
        factors = ChunkFactors(checked.probed() if self.is_kept else checked)
        return Part(samples, chunk, factors, self._data(factors, self.equations, chunk))

    def _data(
        self, factors: ChunkFactors, equations: SourceEquations | None, chunk: Chunk
    ) -> BoundaryData:
        assert equations is not None
        lifted, is_valid = equations.lifts(chunk)
        dofs = factors.dofs
        border = dofs.border_load(equations.system.structure) if dofs.n_border else None
        return factors.boundary_data(lifted, border, is_valid)

    def _factors_alone(self, sample: int) -> Factorization | Exception:
        """Factorize one sample by the safest route."""

        def factorize() -> Factorization:
            system = self.system.sample(sample)
            solver = linear_solver("auto", system) if self.solver == Direct() else self.solver
            return solver.factors(system, self.chain).probed()

        key = sample if self.system.block_form.batch or self.system.rows_vary else 0
        factors = self._alone.get(key) or result_or_error(factorize)
        if self.is_kept or not self.system.block_form.batch:
            self._alone[key] = factors
        return factors

    def single_factors(self) -> Factorization:
        """The factors of a system that is no batch, by any method."""
        factors = self._factors_alone(0)
        if isinstance(factors, Exception):
            raise factors
        self.origin = factors.inverse.origin
        return factors

    # Solutions

    @one_blas_thread()
    def __call__(self, loads: dict[int, Load], data: System | None) -> Fields:
        """Solve with the boundary values of `data`; or without, the transposed problem."""
        lengths = [
            self.system.batch,
            data.batch if data else None,
            *(f.batch for f in loads.values()),
        ]
        batch = batch_length(lengths)
        n = batch or 1
        sizes = self.sizes
        self._require_room(24 * n * sum(sizes), "fields")
        equations = (
            self.equations if data is self.system or data is None else self._equations_of(data)
        )
        found = self._in_chunks(loads, data, equations, n) if equations else []
        reasons: dict[int, str] = {}
        if not (len(found) == 1 and len(found[0][1].ok) == n and found[0][1].ok.all()):
            is_done = np.zeros(n, bool)
            for samples, fields in found:
                is_done[samples] = fields.ok[: len(samples)]
            found += self._one_by_one(np.flatnonzero(~is_done), loads, data, reasons, n)
            found = [(np.arange(n), _gathered(self.backend, found, sizes, n))]
        fields = found[0][1]
        report = self._report(fields, data, batch)
        self._tell(report, reasons, batch)
        return self.system.block_form.conforming_fields(fields.columns, batch, report)

    def _in_chunks(
        self, loads: dict[int, Load], data: System | None, equations: SourceEquations, n: int
    ) -> list[tuple[np.ndarray, ChunkFields]]:
        """Solve all chunks. One in which every sample fails is left out."""

        def solve(item: Part | np.ndarray) -> tuple[np.ndarray, ChunkFields]:
            part = item if isinstance(item, Part) else self._part(item)
            own = None if data is None else part.data
            if data is not None and data is not self.system:
                own = self._data(part.factors, equations, part.chunk)
            return part.samples, part.factors.solve(loads, part.chunk, own)

        items: Sequence[Part | np.ndarray] = self.parts
        if self.shared:
            chunk = Chunk(np.arange(n), self.backend)
            own = self._shared_data or self._data(self.shared, self.equations, chunk)
            found = solve(Part(chunk.samples, chunk, self.shared, own))
            self.origin = self.shared.factors.inverse.origin
            return [found]
        if self.layout and not self.is_kept:
            items = self.layout.split(np.arange(n))

        def guarded(item: Part | np.ndarray) -> tuple[np.ndarray, ChunkFields] | Exception:
            with np.errstate(all="ignore"):
                return result_or_error(partial(solve, item))

        with nullcontext() if self.is_kept else recycling():
            results = self.backend.run_all(guarded, items, are_long=True)
        return [result for result in results if not isinstance(result, Exception)]

    def _one_by_one(
        self,
        samples: np.ndarray,
        loads: dict[int, Load],
        data: System | None,
        reasons: dict[int, str],
        n: int,
    ) -> list[tuple[np.ndarray, ChunkFields]]:
        """Solve the samples that the chunks have left, and give a reason for each that fails."""
        found = []
        for sample in samples.tolist():
            result = result_or_error(partial(self._solve_alone, sample, loads, data))
            if isinstance(result, Exception):
                reasons[sample] = (
                    str(result) if isinstance(result, SolveError) else describe(result)
                )
            else:
                found.append((np.array([sample]), result))
        if len(reasons) == n:
            raise SolveError(f"no sample has a solution: {reasons[0]}")
        if found and self.layout:
            self.chain.record(SLOWER, f"; {len(found)} samples take a slower route")
        return found

    def _solve_alone(self, sample: int, loads: dict[int, Load], data: System | None) -> ChunkFields:
        conj = self.backend.conj
        chunk = Chunk(np.array([sample]), self.backend)
        if not all(np.isfinite(to_numpy(f.conforming(chunk))).all() for f in loads.values()):
            raise SolveError("its load is not finite")
        factors = self._factors_alone(sample)
        if isinstance(factors, Exception):
            raise factors.with_traceback(None)
        own = data or self.system
        structure = own.constraints_of(sample) if own.data_varies else own.structure
        local = local_loads(loads, sample)
        if data is None:
            local = {i: conj(x) for i, x in local.items()}
        solution, report = solve_loads(factors, local, structure, adjoint=data is None)
        if not (self.layout or self.shared):
            self.origin = factors.inverse.origin
        columns = [V.dofmap().collapsed(solution[i]) for i, V in enumerate(self.system.spaces)]
        errors = np.array([report.residual]), np.array([report.backward_error])
        columns = [conj(x) for x in columns] if data is None else columns
        return ChunkFields(columns, *errors, np.ones(1, bool), report.iterations)

    def _report(self, fields: ChunkFields, data: System | None, batch: int | None) -> Report:
        """Describe the solutions. Rows that all samples share are checked here, others alone."""
        missed = np.zeros(len(fields.ok))
        if data is not None and not data.data_varies:
            missed = constraint_residuals(data.structure, fields.columns)
            if (missed > 10 * CONSTRAINTS_MET).any():
                raise SolveError(
                    f"the discarded constraints are missed by {np.nanmax(missed):.1e}; try "
                    f"method='augmented'"
                )
        origin = self.origin
        # A batch's report holds an array in place of each number.
        residuals, errors, missed_by = (
            cast(float, x) for x in (fields.residuals, fields.backward_errors, missed)
        )
        report = Report(
            origin.method,
            origin.solver,
            origin.device,
            residuals,
            missed_by,
            fields.steps,
            tuple(self.chain.fallbacks),
            origin.size,
            backward_error=errors,
            ok=fields.ok,
        )
        return report if batch else report.picked(0)

    def _tell(self, report: Report, reasons: dict[int, str], batch: int | None) -> None:
        """Tell `map_samples` what has happened, or else warn once of the samples that failed."""
        own = journal.current(batch)
        if own:
            own.note(report, reasons, self.bytes_each)
        elif reasons.keys() - self._reported:
            self._reported |= reasons.keys()
            first = min(reasons)
            warn(f"{len(reasons)} of {batch} samples failed; sample {first}: {reasons[first]}")


def _gathered(
    backend: Backend, found: list[tuple[np.ndarray, ChunkFields]], sizes: list[int], n: int
) -> ChunkFields:
    """Put the solutions of some chunks in the order of the samples. Those that failed are NaN."""
    missing = ChunkFields(
        [backend.zeros((size, 1)) + np.nan for size in sizes],
        np.full(1, np.nan),
        np.full(1, np.nan),
        np.zeros(1, bool),
    )
    pieces = [fields for _, fields in found] + [missing]
    starts = np.cumsum([0] + [len(fields.ok) for fields in pieces])
    sources = np.full(n, starts[-2])
    for (samples, fields), start in zip(found, starts, strict=False):
        places = np.flatnonzero(fields.ok[: len(samples)])
        sources[samples[places]] = start + places
    by_field = zip(*(fields.columns for fields in pieces), strict=True)
    columns = [
        backend.take_columns(backend.joined(x, axis=1), backend.asarray(sources)) for x in by_field
    ]
    residuals, errors, ok = (np.concatenate([x[i] for x in pieces])[sources] for i in (1, 2, 3))
    return ChunkFields(columns, residuals, errors, ok, max(fields.steps for fields in pieces))
