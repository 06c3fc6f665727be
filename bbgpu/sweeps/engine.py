"""Run a study: resume it, spread it, watch it, and keep its checkpoint."""

from collections.abc import Iterator
from contextlib import closing
from functools import partial

import numpy as np

from bbgpu.core.progress import progress
from bbgpu.core.types import FilePath
from bbgpu_backends import SolveError, warn

from .executors import Executor, distribute
from .store.checkpoint import Checkpoint
from .store.result import Sweep
from .store.table import Labels, Table
from .study import Outcome, Solution, Study

# If the first samples fail, so many from all over the range must fail alike to stop the sweep.
ENOUGH_MISTAKES = 3
ENOUGH_EQUAL = 8
ENOUGH_ALIKE = 16
MISTAKES = TypeError, NameError, AttributeError, ImportError


def run(
    study: Study[Solution],
    rtol: float,
    labels: Labels,
    executor: Executor | None,
    path: FilePath | None,
) -> Sweep[Solution]:
    table = Table(study.n_samples, rtol, labels, study.names)
    checkpoint = None
    solve = partial(_outcomes, study, executor)
    if path is not None:
        checkpoint = Checkpoint(path, study)
        table = checkpoint.opened(table, solve)
    pending = table.pending()
    first_error = None
    is_finished = False
    is_valid = bool(table.has_solution.any())
    try:
        with progress(len(table), "sweep", len(table) - len(pending)) as advance:
            for outcome in solve(pending, table):
                shape_error = table.shape_error(outcome)
                if shape_error:
                    outcome = Outcome.failure(int(outcome.samples[0]), shape_error)
                if outcome.error is not None and not is_valid:
                    first_error = first_error or outcome
                    _require_some_hope(study, executor, outcome, pending)
                is_valid = is_valid or len(outcome.samples) > 0
                table.record(outcome)
                advance(len(outcome.samples))
                if checkpoint:
                    checkpoint.offer(table)
        is_finished = True
    finally:
        if checkpoint and (len(pending) or any(x.path for x in table.columns.values())):
            checkpoint.save(table, True, is_finished)
    if first_error and not table.has_solution.any():
        raise _for_all(first_error, len(table))
    if table.reasons:
        first = min(table.reasons)
        warn(
            f"{len(table.reasons)} of {len(table)} samples failed; "
            f"sample {first}: {table.reasons[first]}"
        )
    return Sweep(table, study.latest())


def _solved(study: Study, executor: Executor | None, samples: np.ndarray) -> Iterator[Outcome]:
    return (
        study.solve_somehow(samples) if executor is None else distribute(executor, study, samples)
    )


def _outcomes(
    study: Study, executor: Executor | None, samples: np.ndarray, table: Table
) -> Iterator[Outcome]:
    while len(samples):
        done = [samples[:0]]
        with closing(_solved(study, executor, samples)) as outcomes:  # type: ignore[type-var]
            for outcome in study.gathered(outcomes, samples, table.known):
                done.append(outcome.samples)
                yield outcome
        samples = np.setdiff1d(samples, np.concatenate(done))


def _for_all(failure: Outcome, n_samples: int) -> Exception:
    error = failure.error
    assert error is not None
    if isinstance(error, SolveError) and not isinstance(error, MemoryError) and n_samples > 1:
        return SolveError(f"no sample has a solution: {failure.reason}")
    return error


def _require_some_hope(
    study: Study, executor: Executor | None, failure: Outcome, samples: np.ndarray
) -> None:
    """Raise an error that every sample would raise, without waiting for all of them to."""
    others = samples[samples != failure.samples[0]]
    are_equal = True
    for count, i in enumerate(_by_bisection(len(others), ENOUGH_ALIKE - 1), 2):
        for outcome in _solved(study, executor, others[i : i + 1]):
            if len(outcome.samples) and type(outcome.error) is not type(failure.error):
                return
            are_equal = are_equal and (outcome.reason == failure.reason or not len(outcome.samples))
        is_mistake = isinstance(failure.error, MISTAKES)
        if count >= (ENOUGH_MISTAKES if is_mistake else ENOUGH_EQUAL) and are_equal:
            break
    raise _for_all(failure, study.n_samples)


def _by_bisection(n: int, most: int) -> list[int]:
    """Of 0 to n - 1: the last, the middle, the quarters, and so on."""
    order = [n - 1]
    intervals = [(-1, n - 1)]
    for low, high in intervals:
        if high - low > 1 and len(order) < most:
            order.append(middle := (low + high) // 2)
            intervals += [(low, middle), (middle, high)]
    return order[:n]
