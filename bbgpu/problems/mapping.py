"""Whole jobs on any number of samples, a few at a time."""

from collections.abc import Callable, Iterable, Mapping

from bbgpu.core.batch import Batch, batch
from bbgpu.core.types import FilePath, Numbers
from bbgpu.sweeps.engine import run
from bbgpu.sweeps.executors import Executor
from bbgpu.sweeps.fields.mapping import MappedStudy
from bbgpu.sweeps.labels import labelled
from bbgpu.sweeps.store.result import Sweep
from bbgpu_backends import get_backend

RTOL = 1e-8  # a backward error, as in a sweep


def map_samples(
    function: Callable[..., Mapping[str, object]],
    *arrays: Numbers | Batch,
    executor: Executor | None = None,
    checkpoint: FilePath | None = None,
    parameters: Mapping[str, Iterable] | None = None,
) -> Sweep[None]:
    """Run a function of batches on all samples, as many at a time as suit the cache or the device.

    A sample fails alone: if a solve fails for it, if an output is all NaN, or if the function
    raises because of it.

    Parameters
    ----------
    function : callable
        It gets a batch of a few rows of each array, and returns a dict of arrays whose first axis
        is those samples. It is called on several threads at once, and in no particular order.
    arrays : arrays or batches
        The first axis of each is samples. They may be memory-mapped.
    executor, checkpoint, parameters : optional
        As in `sweep`.

    Returns
    -------
    Sweep
        With `outputs`, `ok`, `reasons`, the largest errors of each sample's solves, and the
        exports; but without `[i]`.

    Raises
    ------
    SolveError
        If no sample has a solution. Any other error that every sample raises is raised itself.
    ValueError
        If the arrays differ in length, or the checkpoint belongs to another job.

    Examples
    --------
    >>> V = bb.H1(bb.unit_square(2), 2)
    >>> def job(kappa):
    ...     u = bb.solve(bb.stiffness(V, kappa), bb.load(V, 8), bb.Dirichlet(on=["left", "right"]))
    ...     return {"middle": u(0.5, 0.5)}
    >>> bb.map_samples(job, [1, 2, 4]).outputs["middle"].round(6).tolist()
    [1.0, 0.5, 0.25]
    """
    if not callable(function) or not arrays:
        raise TypeError("map_samples takes a function, and one or more arrays of samples")
    batches = [x if isinstance(x, Batch) else batch(x) for x in arrays]
    study = MappedStudy(function, batches, get_backend())
    return run(study, RTOL, labelled(parameters, study.n_samples), executor, checkpoint)
