"""Run a study: resume it, spread it, watch it, and keep its checkpoint."""

import os
import time

import numpy as np

from bbgpu.core.progress import progress
from bbgpu.core.types import FilePath
from bbgpu_backends import SolveError, warn

from . import fingerprint
from .executors import Executor, distribute
from .result import Sweep, load_sweep
from .study import Study

# A checkpoint is written once the work since the last took this many saves' time.
WORK_PER_SAVE = 10


def run(
    study: Study,
    rtol: float,
    parameters: dict[str, np.ndarray],
    executor: Executor | None,
    checkpoint: FilePath | None,
) -> Sweep:
    result = Sweep(study.n_samples, rtol, parameters, study)
    if checkpoint is not None:
        result = _resumed(result, study, checkpoint)
    if len(pending := result.pending()):
        _solve(result, study, pending, executor, checkpoint)
    if np.isnan(result.residuals).all():
        raise SolveError(f"no sample has a solution: {result.reasons[0]}")
    if result.reasons:
        first = min(result.reasons)
        warn(
            f"{len(result.reasons)} of {len(result)} samples failed; "
            f"sample {first}: {result.reasons[first]}"
        )
    return result


def _resumed(fresh: Sweep, study: Study, path: FilePath) -> Sweep:
    settings = [fingerprint.of_values(x) for x in (study.n_samples, fresh.rtol, study.names)]
    fresh.signature = np.concatenate([*settings, study.signature()])
    if not os.path.exists(path):
        fresh.save(path)  # a path that cannot be written should fail now, not after hours
        return fresh
    stored = load_sweep(path)
    if not fingerprint.agree(fresh.signature, stored.signature):
        raise ValueError(
            f"the checkpoint {os.fspath(path)} belongs to another problem, or other outputs or "
            f"rtol. It was left as it is: remove it, or choose another path"
        )
    stored.study, stored.parameters = study, fresh.parameters or stored.parameters
    return stored


def _solve(
    result: Sweep,
    study: Study,
    pending: np.ndarray,
    executor: Executor | None,
    checkpoint: FilePath | None,
) -> None:
    outcomes = study.solve(pending) if executor is None else distribute(executor, study, pending)
    next_save = 0.0
    try:
        with progress(len(result), "sweep", len(result) - len(pending)) as advance:
            for outcome in outcomes:
                result.record(outcome)
                advance(len(outcome.samples))
                if checkpoint is not None and (start := time.monotonic()) >= next_save:
                    result.save(checkpoint)
                    next_save = start + WORK_PER_SAVE * (time.monotonic() - start)
    finally:
        if checkpoint is not None:
            result.save(checkpoint)
