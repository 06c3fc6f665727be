"""Many source problems at once."""

from collections.abc import Callable, Iterable, Mapping
from typing import cast

import numpy as np

from bbgpu.core.checks import check_choice
from bbgpu.core.types import FilePath
from bbgpu.forms import Form
from bbgpu.spaces import Conditions
from bbgpu.sweeps.engine import run
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.result import Sweep
from bbgpu.sweeps.sources import BatchStudy, BuiltStudy
from bbgpu.sweeps.study import Output, Study, check_outputs
from bbgpu.systems.system import Forms, Loads, System
from bbgpu_backends import to_numpy


def sweep(
    a: Forms | Callable[..., tuple],
    f: Loads | Iterable,
    bc: Conditions = None,
    *,
    outputs: Mapping[str, Output] | None = None,
    method: str = "auto",
    rtol: float = 1e-8,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    parameters: Mapping[str, Iterable] | None = None,
) -> Sweep:
    """Solve a batch of problems. A sample that fails is marked in `ok`, and the others go on.

    Parameters
    ----------
    a : Form, a nested list of them, or a function
        A function is called with each item of `f`, and returns (a, f), (a, f, bc) or
        (a, f, bc, outputs).
    f : Load, a list of them, or the function's arguments
    bc : conditions, optional
        One condition or a list of them. A mixed problem takes one such entry for each unknown.
    outputs : dict, optional
        By name: a load, applied unconjugated, or a function from a solution to a number.
    method : {"auto", "direct", "reduced", "dense"}
    rtol : float
        The largest backward error that is accepted. A reduced basis also aims at this residual.
    executor : concurrent.futures.Executor or a Dask client, optional
    checkpoint : str or path, optional
        A file from which the same call resumes.
    parameters : dict, optional
        Labels of the samples, for files and plots.

    Returns
    -------
    Sweep
        With `outputs`, `ok`, `reasons`, `residuals`, `backward_errors`, and `[i]` for a solution.

    Raises
    ------
    SolveError
        If no sample has a solution.
    ValueError
        If batches differ in length, or the checkpoint belongs to another problem.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 1)
    >>> f = bb.load(V, 1)
    >>> a = bb.stiffness(V) + np.array([1, 2, 4]) * bb.mass(V)
    >>> bb.sweep(a, f, outputs={"mean": f}).outputs["mean"].round(6).tolist()
    [1.0, 0.5, 0.25]
    """
    check_choice(method, ("auto", "direct", "reduced", "dense"))
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must be between 0 and 1, not {rtol}")
    study: Study
    if callable(a) and not isinstance(a, Form):
        if method not in ("auto", "direct"):
            raise ValueError(f"method {method!r} needs an affine batch of forms, not a function")
        values = (
            list(cast(Iterable, f)) if np.iterable(f) and not isinstance(f, Mapping | str) else []
        )
        if not values:
            raise ValueError(
                "after a function comes a sequence of its arguments, one for each sample"
            )
        study = BuiltStudy(a, values, bc, check_outputs(outputs))
        if parameters is None and all(np.isscalar(value) for value in values):
            parameters = {"parameter": values}
    else:
        study = BatchStudy(System.of(a, cast(Loads, f), bc), check_outputs(outputs), method, rtol)
    return run(study, float(rtol), _labels(parameters or {}, study.n_samples), executor, checkpoint)


def _labels(parameters: Mapping[str, Iterable], n_samples: int) -> dict[str, np.ndarray]:
    labels: dict[str, np.ndarray] = {
        str(name): np.array(to_numpy(x)) for name, x in parameters.items()
    }
    for name, values in labels.items():
        if values.shape != (n_samples,) or values.dtype.kind not in "biufcU":
            raise ValueError(f"parameter {name!r} must be {n_samples} numbers or strings")
    return labels
