"""A loop over samples, shared among one process for each core, each with a single thread."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from unittest import mock

import numpy as np

from .harness import CORES, WITHOUT_FAST
from .rivals import ng

ONE_THREAD = dict.fromkeys(
    ["BBGPU_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
)
_held = {}  # in a worker, the function that it has prepared


@cache
def _workers():
    context = multiprocessing.get_context("spawn")
    workers = [ProcessPoolExecutor(1, context) for _ in range(CORES)]
    with mock.patch.dict(os.environ, ONE_THREAD | WITHOUT_FAST):  # they start at their first task
        for started in [worker.submit(int) for worker in workers]:
            started.result()
    return workers


def _prepare(name, make, samples):
    if ng:
        ng.SetNumThreads(1)
    _held[name] = make(), samples


def _run(name):
    function, samples = _held[name]
    return [function(sample) for sample in samples]


def on_each_core(name, make, samples):
    """Return work that gives `[make()(x) for x in samples]`, and replace any earlier of that name.

    Each process calls `make` and gets its samples beforehand, so neither is timed.
    """
    shares = np.array_split(np.arange(len(samples)), CORES)
    preparing = [
        worker.submit(_prepare, name, make, [samples[i] for i in share])
        for worker, share in zip(_workers(), shares, strict=True)
    ]
    for prepared in preparing:
        prepared.result()

    def work():
        running = [worker.submit(_run, name) for worker in _workers()]
        return [result for share in running for result in share.result()]

    return work


def by_threads_and_processes(name, make, samples):
    """Two contenders for a rival that has threads of its own. `fastest` picks the better."""
    own = make()
    return {
        f"{name}, threads": lambda: [own(sample) for sample in samples],
        f"{name}, processes": on_each_core(name, make, samples),
    }


def fastest(seconds, *names):
    """The best time of these rivals in any of their variants, or None if none has run."""
    return min((x for key, x in seconds.items() if key.split(",")[0] in names), default=None)
