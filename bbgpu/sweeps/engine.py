"""Run a study: resume it, spread it, watch it, and keep its checkpoint."""

from collections.abc import Generator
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

Outcomes = Generator[Outcome, None, None]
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
    """Solve the samples that the checkpoint at `path` lacks, and warn of any that fail."""
    table = Table(study.n_samples, rtol, labels, study.names)
    checkpoint = None
    if path is not None:
        checkpoint = Checkpoint(path, study)
        table = checkpoint.opened(table, partial(_outcomes, study, executor))
    pending = table.pending()
    first_failure = None
    is_finished = False
    outcomes = _outcomes_unless_hopeless(study, executor, pending, table)
    try:
        with progress(len(table), "sweep", len(table) - len(pending)) as advance, closing(outcomes):
            for outcome in outcomes:
                shape_error = table.shape_error(outcome)
                parts = [outcome]
                if shape_error:
                    parts = [Outcome.failure(i, shape_error) for i in outcome.samples.tolist()]
                for part in parts:
                    if part.error is not None:
                        first_failure = first_failure or part
                    table.record(part)
                advance(len(outcome.samples))
                if checkpoint:
                    checkpoint.offer(table)
        is_finished = True
    finally:
        if checkpoint and (len(pending) or any(x.path for x in table.columns.values())):
            checkpoint.save(table, True, is_finished)
    if first_failure and not table.has_solution.any():
        raise _error_of_all(first_failure, len(table))
    if table.reasons:
        first = min(table.reasons)
        warn(
            f"{len(table.reasons)} of {len(table)} samples failed; "
            f"sample {first}: {table.reasons[first]}"
        )
    return Sweep(table, study.as_run())


def _solved(study: Study, executor: Executor | None, samples: np.ndarray) -> Outcomes:
    if executor is None:
        yield from study.solve_within_memory(samples)
    else:
        yield from distribute(executor, study, samples)


def _outcomes(
    study: Study, executor: Executor | None, samples: np.ndarray, table: Table
) -> Outcomes:
    """Yield the finished outcomes of all samples, starting again if the study stops early."""
    while len(samples):
        done = [samples[:0]]
        with closing(_solved(study, executor, samples)) as outcomes:
            for outcome in study.in_caller(outcomes, samples, table.known):
                done.append(outcome.samples)
                yield outcome
        samples = np.setdiff1d(samples, np.concatenate(done))


def _outcomes_unless_hopeless(
    study: Study, executor: Executor | None, samples: np.ndarray, table: Table
) -> Outcomes:
    """Yield `_outcomes`, but if the very first sample fails, try some others before the rest."""
    with closing(_outcomes(study, executor, samples, table)) as outcomes:
        first = next(outcomes, None)
        if first is None:
            return
        if first.error is None or table.has_solution.any():
            yield first
            yield from outcomes
            return
    finished = [first, *_probed(study, executor, first, samples)]
    yield from finished
    done = np.concatenate([outcome.samples for outcome in finished])
    yield from _outcomes(study, executor, np.setdiff1d(samples, done), table)


def _error_of_all(failure: Outcome, n_samples: int) -> Exception:
    error = failure.error
    assert error is not None
    if isinstance(error, SolveError) and not isinstance(error, MemoryError) and n_samples > 1:
        return SolveError(f"no sample has a solution: {failure.reason}")
    return error


def _probed(
    study: Study, executor: Executor | None, failure: Outcome, samples: np.ndarray
) -> list[Outcome]:
    """Solve samples from all over until one fares otherwise than the first, and return them.

    If enough fail alike, their error is raised, without waiting for all to raise it.
    """
    others = samples[samples != failure.samples[0]]
    enough = ENOUGH_MISTAKES if isinstance(failure.error, MISTAKES) else ENOUGH_EQUAL
    tried: list[Outcome] = []
    for i in _by_bisection(len(others), ENOUGH_ALIKE - 1):
        (outcome,) = _solved(study, executor, others[i : i + 1])
        if outcome.unfinished is None:
            tried.append(outcome)
        if type(outcome.error) is not type(failure.error):
            return tried
        if len(tried) + 1 >= enough and all(x.reason == failure.reason for x in tried):
            break
    raise _error_of_all(failure, study.n_samples)


def _by_bisection(n: int, most: int) -> list[int]:
    """Pick up to `most` of 0 to n - 1: the last, the middle, the quarters, and so on."""
    order = [n - 1]
    intervals = [(-1, n - 1)]
    for low, high in intervals:
        if high - low > 1 and len(order) < most:
            middle = (low + high) // 2
            order.append(middle)
            intervals += [(low, middle), (middle, high)]
    return order[:n]
