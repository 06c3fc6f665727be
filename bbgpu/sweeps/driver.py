"""Run a sweep: choose the job, resume it, watch it, and keep its checkpoint."""

import os
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from bbgpu.forms import Form
from bbgpu.solvers.problem import Problem
from bbgpu.solvers.progress import progress_bar
from bbgpu.solvers.solve import check_choice
from bbgpu_backends import Array, SolveError, to_numpy, warn

from . import fingerprint
from .executors import distribute
from .jobs import AffineJob, FunctionJob, Job, check_outputs
from .result import Sweep, load_sweep

WORK_PER_SAVE = (
    10  # a checkpoint is written once the work since the last took this many saves' time
)


def sweep(
    a: Any,
    f: Any,
    bc: Any = None,
    *,
    outputs: Mapping[str, Any] | None = None,
    method: str = "auto",
    rtol: float = 1e-8,
    executor: Any = None,
    checkpoint: str | os.PathLike | None = None,
    parameters: Mapping[str, Any] | None = None,
) -> Sweep:
    """Solve a batch of forms and loads, or `sweep(build, values)` for problems that are not affine.

    `build(value)` returns (a, f), (a, f, bc) or (a, f, bc, outputs). An output is a load, applied
    unconjugated, or a function from a solution to a number. `parameters` only labels the samples,
    for files and plots. A sample that fails is marked in `ok`, and the others go on.
    """
    check_choice(method, ("auto", "direct", "reduced", "dense"))
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1, not {rtol}")
    job: Job
    if callable(a) and not isinstance(a, Form):
        if method not in ("auto", "direct"):
            raise ValueError(f"method {method!r} needs an affine batch of forms, not a function")
        if isinstance(f, Mapping | str) or not np.iterable(f) or not (values := list(f)):
            raise ValueError(
                "after a function comes a sequence of its arguments, one for each sample"
            )
        job = FunctionJob(a, values, bc, check_outputs(outputs))
        if parameters is None and all(np.isscalar(value) for value in values):
            parameters = {"parameter": values}
    else:
        job = AffineJob(Problem(a, f, bc), check_outputs(outputs), method, rtol)
    result = Sweep(job.n_samples, float(rtol), _labels(parameters or {}, job.n_samples), job)
    if checkpoint is not None:
        result = _resumed(result, job, checkpoint)
    _run(result, job, executor, checkpoint)
    if np.isnan(result.residuals).all():
        raise SolveError(f"no sample has a solution: {result.reasons[0]}")
    if result.reasons:
        first = min(result.reasons)
        warn(
            f"{len(result.reasons)} of {len(result)} samples failed; "
            f"sample {first}: {result.reasons[first]}"
        )
    return result


def _labels(parameters: Mapping[str, Any], n_samples: int) -> dict[str, Array]:
    labels = {str(name): np.array(to_numpy(values)) for name, values in parameters.items()}
    for name, values in labels.items():
        if values.shape != (n_samples,) or values.dtype.kind not in "biufcU":
            raise ValueError(f"parameter {name!r} must be {n_samples} numbers or strings")
    return labels


def _resumed(fresh: Sweep, job: Job, path: str | os.PathLike) -> Sweep:
    settings = [fingerprint.of_values(x) for x in (job.n_samples, fresh.rtol, job.names)]
    fresh._signature = np.concatenate([*settings, job.signature()])
    if not os.path.exists(path):
        fresh.save(path)  # a path that cannot be written should fail now, not after hours
        return fresh
    stored = load_sweep(path)
    if not fingerprint.agree(fresh._signature, stored._signature):
        raise ValueError(
            f"the checkpoint {os.fspath(path)} belongs to another problem, or other outputs or "
            f"rtol. It was left as it is: remove it, or choose another path"
        )
    stored._job, stored.parameters = job, fresh.parameters or stored.parameters
    return stored


def _run(result: Sweep, job: Job, executor: Any, checkpoint: str | os.PathLike | None) -> None:
    pending = np.flatnonzero(result._methods == 0)
    if not len(pending):
        return
    outcomes = job.run(pending) if executor is None else distribute(executor, job, pending)
    next_save = 0.0
    try:
        with progress_bar(len(result), "sweep", len(result) - len(pending)) as bar:
            for outcome in outcomes:
                result._record(outcome)
                bar.update(len(outcome.samples))
                if checkpoint is not None and (start := time.monotonic()) >= next_save:
                    result.save(checkpoint)
                    next_save = start + WORK_PER_SAVE * (time.monotonic() - start)
    finally:
        if checkpoint is not None:
            result.save(checkpoint)
