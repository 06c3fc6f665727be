"""Many source problems at once."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sized
from functools import partial
from typing import cast

import numpy as np

from bbgpu.core.checks import check_choice, check_sample_count
from bbgpu.core.spill import on_one_backend
from bbgpu.core.types import FilePath
from bbgpu.forms import Form
from bbgpu.spaces import Conditions
from bbgpu.sweeps.engine import run
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.labels import labelled
from bbgpu.sweeps.outputs import Output, check_outputs
from bbgpu.sweeps.sources.batch import BatchStudy
from bbgpu.sweeps.sources.built import BuiltStudy
from bbgpu.sweeps.store.result import Sweep
from bbgpu.sweeps.store.table import Labels
from bbgpu.sweeps.study import Study
from bbgpu.systems.system import Fields, Forms, Loads, System

# Each is a Python object, and its call takes a millisecond or more.
MOST_ARGUMENTS = 10_000_000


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
    derivatives: bool = False,
) -> Sweep[Fields]:
    """Solve a batch of problems. A sample that fails is marked in `ok`, and the others go on.

    Parameters
    ----------
    a : Form, a nested list of them, or a function
        A function is called with each item of `f`, and returns (a, f), (a, f, bc) or
        (a, f, bc, outputs).
    f : Load, a list of them, or the function's arguments
        A dict of sequences is a grid, whose points the function gets as keywords.
    bc : conditions, optional
        One condition or a list of them. A mixed problem takes one such entry for each unknown.
    outputs : dict, optional
        By name: a load, applied unconjugated, or a function from a solution to a number or an
        array.
    method : {"auto", "direct", "reduced", "dense"}
    rtol : float
        The largest backward error that is accepted. A reduced basis also aims at this residual.
    executor : concurrent.futures.Executor or a Dask client, optional
    checkpoint : str or path, optional
        A file from which the same call resumes.
    parameters : dict, optional
        Labels for files and plots: a value for each sample, or the axes of a grid, of which the
        last varies fastest.
    derivatives : bool
        For a function: also find the derivative of each output that is a load, with respect to
        the argument. `derivatives[name]` then has the shape of the arguments.

    Returns
    -------
    Sweep
        With `outputs`, `ok`, `reasons`, `residuals`, `backward_errors`, and `[i]` for a solution.

    Raises
    ------
    SolveError
        If no sample has a solution. Any other error that every sample raises is raised itself.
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
    study: Study[Fields]
    if callable(a) and not isinstance(a, Form):
        if method == "dense":
            raise ValueError("method 'dense' needs an affine batch of forms, not a function")
        build, values, labels = _arguments(a, f, parameters)
        study = BuiltStudy(
            build,
            values,
            bc,
            check_outputs(outputs),
            method,
            rtol,
            with_derivatives=derivatives,
            is_checkpointed=checkpoint is not None,
        )
    elif derivatives:
        raise ValueError("derivatives need a function that builds each sample from its argument")
    else:
        a, f, outputs = on_one_backend((a, f, outputs))
        study = BatchStudy(System.of(a, cast(Loads, f), bc), check_outputs(outputs), method, rtol)
        labels = labelled(parameters, study.n_samples)
    return run(study, float(rtol), labels, executor, checkpoint)


def _with_keywords(build: Callable[..., tuple], point: dict[str, object]) -> tuple:
    return build(**point)


def _arguments(
    build: Callable[..., tuple], given: object, parameters: Mapping[str, Iterable] | None
) -> tuple[Callable[..., tuple], list, Labels]:
    """Expand a sequence or a grid of arguments. Returns a function of one, the list, and labels."""
    axes = given.values() if isinstance(given, Mapping) else [given]
    count = math.prod(
        [len(x) for x in axes if isinstance(x, Sized) and getattr(x, "shape", None) != ()]
    )
    check_sample_count(count, "the sweep of this function", MOST_ARGUMENTS)
    if isinstance(given, Mapping) and all(np.ndim(x) == 1 and len(x) for x in given.values()):
        points = [dict(zip(given, x, strict=True)) for x in itertools.product(*given.values())]
        if given:
            labels = labelled(given if parameters is None else parameters, len(points))
            if parameters is None:
                labels.axes = labels.axes or dict(labels.parameters)
            return partial(_with_keywords, build), points, labels
    is_sequence = np.iterable(given) and not isinstance(given, Mapping | str)
    values = (
        list(itertools.islice(cast(Iterable, given), MOST_ARGUMENTS + 1)) if is_sequence else []
    )
    check_sample_count(len(values), "the start of these arguments", MOST_ARGUMENTS)
    if not values:
        raise ValueError(
            "after a function comes a sequence of its arguments, one for each sample, or a dict "
            "of sequences that are the axes of a grid"
        )
    if parameters is None and all(np.isscalar(value) for value in values):
        parameters = {"parameter": values}
    return build, values, labelled(parameters, len(values))
