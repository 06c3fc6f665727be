"""Spread samples over a `concurrent.futures` executor or a Dask client."""

import concurrent.futures as futures
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from .study import Outcome, Study

MAX_RESENDS = 3
_worker = threading.local()


def _run(key: str, payload: bytes | Study | None, samples: np.ndarray) -> list[Outcome] | None:
    """On a worker, which keeps its last study. None asks for the study to be sent."""
    if getattr(_worker, "key", None) != key:
        if payload is None:
            return None
        _worker.study = payload.replaced() if isinstance(payload, Study) else pickle.loads(payload)
        _worker.key = key
    return list(_worker.study.solve(samples))


def _serialized(study: Study) -> bytes:
    try:
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return dumps(study)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"the problem cannot be sent to workers ({error}): define its functions at the top of "
            f"a module, or install cloudpickle"
        ) from error


def _shares(study: Study, samples: np.ndarray, n_workers: int) -> list[np.ndarray]:
    """Reduced shares are few, as each builds a basis. Direct ones are short, to lose little."""
    n = max(8 * n_workers, len(samples) // 8) if study.method == "direct" else n_workers
    return np.array_split(samples, min(n, len(samples)))


class Executor(Protocol):
    """One of `concurrent.futures`, or a Dask client."""

    def submit(self, function: Callable, /, *arguments: Any) -> Any: ...


def distribute(executor: Executor, study: Study, samples: np.ndarray) -> Iterator[Outcome]:
    if hasattr(executor, "scatter"):
        return _on_dask(executor, study, samples)
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    return _on_pool(executor, study, samples)


def _on_pool(executor: Executor, study: Study, samples: np.ndarray) -> Iterator[Outcome]:
    n_workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    payload = study if isinstance(executor, futures.ThreadPoolExecutor) else _serialized(study)
    key, waiting = os.urandom(16).hex(), _shares(study, samples, n_workers)[::-1]
    running: dict[futures.Future, np.ndarray] = {}

    def submit(share: np.ndarray, with_study: bool) -> None:
        running[executor.submit(_run, key, payload if with_study else None, share)] = share

    try:
        # A pool cannot address a worker. But with one task in flight for each, the worker that has
        # just answered is the idle one, and gets the next task.
        for _ in range(min(n_workers, len(waiting))):
            submit(waiting.pop(), with_study=True)
        while running:
            for future in futures.wait(running, return_when=futures.FIRST_COMPLETED).done:
                share, outcomes = running.pop(future), future.result()
                if outcomes is None:
                    submit(share, with_study=True)
                elif waiting:
                    submit(waiting.pop(), with_study=False)
                yield from outcomes or []
    finally:
        for future in running:
            future.cancel()


def _on_dask(client: Any, study: Study, samples: np.ndarray) -> Iterator[Outcome]:
    from distributed import as_completed

    key, payload = os.urandom(16).hex(), _serialized(study)
    shares = _shares(study, samples, max(1, sum(client.nthreads().values())))
    for _ in range(1 + MAX_RESENDS):
        sent = client.scatter(payload, broadcast=True, hash=False)
        running = {client.submit(_run, key, sent, share, pure=False): share for share in shares}
        shares = []
        try:
            for future in as_completed(list(running)):
                share = running.pop(future)
                try:
                    outcomes = future.result()
                except futures.CancelledError:  # every worker that held the problem is gone
                    shares.append(share)
                else:
                    yield from outcomes
        finally:
            client.cancel(list(running))
        if not shares:
            return
    raise RuntimeError(f"the cluster lost the problem {1 + MAX_RESENDS} times")
