"""What a sweep does for a set of samples, whether here or on a worker."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bbgpu.forms import Load
from bbgpu.forms.algebra import batch_length
from bbgpu.solvers.coordinates import constraint_residual
from bbgpu.solvers.direct import invert
from bbgpu.solvers.inverse import Inverse
from bbgpu.solvers.problem import Problem
from bbgpu.solvers.solve import make_report, solve_problem
from bbgpu_backends import Array, FallbackError, SolveError, SolverChain, to_numpy

from . import dense, fingerprint
from .family import Family
from .reduced import ReducedBasis

FEWEST_FOR_REDUCED = 24
KEPT_BYTES = 1 << 30


@dataclass
class Outcome:
    """Host results for some samples. `reason` says why there is no solution."""

    samples: Array
    method: str
    residuals: Array
    outputs: dict[str, Array] = field(default_factory=dict)
    reason: str = ""
    fallbacks: tuple[str, ...] = ()


def check_outputs(outputs: Any) -> dict[str, Any]:
    if outputs is not None and not (
        isinstance(outputs, Mapping) and all(isinstance(name, str) for name in outputs)
    ):
        raise TypeError("outputs must be a dict from names to loads, or to functions of a solution")
    return dict(outputs or {})


def _is_function(output: Any) -> bool:
    return callable(output) and not isinstance(output, Load)


def _number(value: Any, name: str) -> Array:
    array = to_numpy(value)
    if array.size != 1 or array.dtype.kind not in "biufc":
        raise ValueError(f"output {name!r} must give one number, not {value!r}")
    return array.reshape(1) * 1.0


class Job(ABC):
    """A description that can be pickled. What is derived from it stays where it was computed."""

    n_samples: int
    method: str
    names: list[str]
    _state: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_state": None}

    @abstractmethod
    def run(self, samples: Array) -> Iterator[Outcome]: ...

    @abstractmethod
    def solution(self, sample: int) -> Any: ...

    @abstractmethod
    def signature(self) -> Array: ...


class AffineJob(Job):
    def __init__(self, problem: Problem, outputs: dict[str, Any], method: str, rtol: float) -> None:
        self.problem, self.rtol, self.names = problem, rtol, list(outputs)
        self.functions = {name: x for name, x in outputs.items() if _is_function(x)}
        self.functionals = {
            name: problem.grid.loads(x, f"output {name!r}")
            for name, x in outputs.items()
            if not _is_function(x)
        }
        batches = [load.batch for loads in self.functionals.values() for load in loads.values()]
        self.n_samples = batch_length([problem.batch, *batches]) or 1
        size = self.state.family.size
        if method == "auto" and self.n_samples > 1 and size <= dense.LARGEST:
            method = "dense"
        elif method == "auto":
            method = "reduced" if self.n_samples >= FEWEST_FOR_REDUCED else "direct"
        if method == "dense" and size > 16 * dense.LARGEST:
            raise ValueError(f"{size} unknowns are too many for method='dense'")
        self.method = method if size else "direct"

    @property
    def state(self) -> "_AffineState":
        if self._state is None:
            self._state = _AffineState(self)
        return self._state

    def signature(self) -> Array:
        return fingerprint.of_problem(self.problem, self.functionals.values())

    def run(self, samples: Array) -> Iterator[Outcome]:
        state, backend = self.state, self.problem.backend
        if self.method != "direct":
            batched = state.batched(self.method, samples)
            rows = state.rows
            if isinstance(batched, ReducedBasis):
                rows = {name: r @ batched.basis.mT for name, r in rows.items()}
            missed = []
            for piece in batched.pieces(samples):
                y, residuals = batched.solve(piece)
                good = residuals <= self.rtol
                missed.append(piece[~good])
                if good.any():
                    y = backend.take(y, backend.asarray(np.flatnonzero(good)))
                    yield self._outcome(piece[good], self.method, residuals[good], y, rows)
            samples = np.concatenate(missed)
        for sample in samples.tolist():
            try:
                x, residual = state.direct(sample)
            except FallbackError:
                raise
            except SolveError as error:
                yield Outcome(np.array([sample]), "direct", np.array([np.nan]), reason=str(error))
            else:
                yield self._outcome(
                    np.array([sample]), "direct", np.array([residual]), x.mT, state.rows
                )

    def _outcome(
        self, samples: Array, method: str, residuals: Array, y: Array, rows: dict
    ) -> Outcome:
        state = self.state
        outputs = {
            name: ((to_numpy(y @ rows[name].mT) + offsets) * weights[samples]).sum(axis=1)
            for name, (weights, _, offsets) in state.functionals.items()
        }
        values: dict[str, list[Array]] = {name: [] for name in self.functions}
        for i in range(len(samples) if self.functions else 0):
            solution = state.fields(
                state.expanded(y[i : i + 1, :], method), method, float(residuals[i])
            )
            for name, function in self.functions.items():
                values[name].append(_number(function(solution), name))
        outputs |= {name: np.concatenate(numbers) for name, numbers in values.items()}
        return Outcome(samples, method, residuals, outputs, fallbacks=tuple(state.chain.fallbacks))

    def solution(self, sample: int) -> Any:
        state = self.state
        if state.solver is not None and sample not in state.kept:
            y, residuals = state.solver.solve(np.array([sample]))
            if residuals[0] <= self.rtol:
                return state.fields(
                    state.expanded(y, self.method), self.method, float(residuals[0])
                )
        x, residual = state.direct(sample)
        return state.fields(x, "direct", residual)


class _AffineState:
    def __init__(self, job: AffineJob) -> None:
        self.problem, self.rtol = job.problem, job.rtol
        self.family = family = Family(job.problem, job.n_samples)
        self.chain = SolverChain(family.backend)
        self.functionals = {
            name: family.functional(loads) for name, loads in job.functionals.items()
        }
        self.rows = {name: rows for name, (_, rows, _) in self.functionals.items()}
        self.solver: ReducedBasis | dense.DenseBatches | None = None
        self.last: tuple[Array, Inverse] | None = None
        # Without outputs, the solutions are what the caller is after.
        self.room = 0 if job.names else KEPT_BYTES // (16 * family.size + 1)
        self.kept: dict[int, tuple[Array, float]] = {}

    def batched(self, method: str, samples: Array) -> ReducedBasis | dense.DenseBatches:
        if method == "dense":
            self.solver = self.solver or dense.DenseBatches(self.family)
            return self.solver
        if not isinstance(self.solver, ReducedBasis):
            self.solver = ReducedBasis(self.family, self.chain, self.rtol)
        self.solver.train(samples)
        return self.solver

    def expanded(self, y: Array, method: str) -> Array:
        """One row of results as a column of coordinates."""
        if method == "reduced" and isinstance(self.solver, ReducedBasis):
            return self.family.backend.matmul(self.solver.basis.mT, y.mT)
        return y.mT

    def direct(self, sample: int) -> tuple[Array, float]:
        if sample in self.kept:
            return self.kept[sample]
        weights, rhs = self.family.weights[sample], self.family.rhs(np.array([sample]))
        if not self.family.size:
            return rhs, 0.0
        if self.last is None or not np.array_equal(self.last[0], weights):
            reuse, self.last = self.last[1].factorization if self.last else None, None
            self.last = weights, invert(self.family.at(weights), self.chain, reuse=reuse, first=rhs)
        result = self.last[1].solve(rhs)[:2]
        if len(self.kept) < self.room:
            self.kept[sample] = result
        return result

    def fields(self, x: Array, method: str, residual: float) -> Any:
        coefficients, factorization = self.family.coordinates.coefficients(x), None
        if method == "direct" and self.last:
            factorization = self.last[1].factorization
        missed = constraint_residual(self.problem.reductions, coefficients)
        report = make_report(
            method, self.chain, factorization, residual, constraint_residual=missed
        )
        return self.problem.grid.fields(coefficients, report)


class FunctionJob(Job):
    """build(parameter) returns (a, f), (a, f, bc) or (a, f, bc, outputs)."""

    method = "direct"

    def __init__(self, build: Callable, values: Sequence, bc: Any, outputs: dict[str, Any]) -> None:
        self.build, self.values, self.bc, self.outputs = build, values, bc, outputs
        self.n_samples, self.names = len(values), list(outputs)

    def _problem(self, sample: int) -> tuple[Problem, dict[str, Any]]:
        built = self.build(self.values[sample])
        if not isinstance(built, tuple) or not 2 <= len(built) <= 4:
            raise TypeError("the function must return (a, f), (a, f, bc) or (a, f, bc, outputs)")
        a, f, bc, outputs = list(built) + [self.bc, None][len(built) - 2 :]
        return Problem(a, f, bc), self.outputs | check_outputs(outputs)

    def _solve(self, problem: Problem) -> Any:
        if self._state is None or self._state.backend is not problem.backend:
            self._state = SolverChain(problem.backend)
        return solve_problem(problem, self._state)

    def signature(self) -> Array:
        problem, outputs = self._problem(self.n_samples - 1)
        loads = [problem.grid.loads(x) for x in outputs.values() if not _is_function(x)]
        return np.concatenate(
            [
                fingerprint.of_problem(problem, loads),
                fingerprint.of_values([self.values, list(outputs)]),
            ]
        )

    def run(self, samples: Array) -> Iterator[Outcome]:
        for sample in samples.tolist():
            try:
                problem, outputs = self._problem(sample)
                solution = self._solve(problem)
            except FallbackError:
                raise
            except SolveError as error:
                yield Outcome(np.array([sample]), "direct", np.array([np.nan]), reason=str(error))
                continue
            fields = solution if problem.grid.mixed else (solution,)
            values = {
                name: x(solution)
                if _is_function(x)
                else sum(
                    load(fields[i]) for i, load in problem.grid.loads(x, f"output {name!r}").items()
                )
                for name, x in outputs.items()
            }
            numbers = {name: _number(value, name) for name, value in values.items()}
            report = fields[0].report
            yield Outcome(
                np.array([sample]),
                "direct",
                np.array([report.residual]),
                numbers,
                fallbacks=report.fallbacks,
            )

    def solution(self, sample: int) -> Any:
        return self._solve(self._problem(sample)[0])
