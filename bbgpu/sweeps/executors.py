"""Spread samples over a `concurrent.futures` executor or a Dask client."""

import concurrent.futures as futures
import os
import pickle
import threading
import time
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from bbgpu_backends.errors import logger

from .shipping import OtherFileError, serialized
from .study import Outcome, Study

# A worker's share takes about so long. That hides the cost of sending it, and is all that a kill or
# Ctrl-C can lose. Without an executor, no clock is read.
SHARE_SECONDS = 2.0
# Samples in a share, before any has been timed.
FIRST_SHARE = 2
WAITING_TASKS = 16  # beyond those that run, by which an adaptive cluster knows to grow
_worker = threading.local()


class Executor(Protocol):
    """A `concurrent.futures` executor, or a Dask client."""

    def submit(self, function: Callable, /, *arguments: Any) -> Any: ...


def _run(
    key: str, payload: bytes | Study | None, samples: np.ndarray
) -> tuple[list[Outcome], float] | None:
    """Solve some samples on a worker, which keeps its last study. Returns outcomes and seconds.

    It returns None if the worker lacks the study, which must then be sent.
    """
    if getattr(_worker, "key", None) != key:
        if payload is None:
            return None
        _worker.study = payload.replaced() if isinstance(payload, Study) else pickle.loads(payload)
        _worker.key = key
    start = time.monotonic()
    return list(_worker.study.solve_within_memory(samples)), time.monotonic() - start


class _Workers(ABC):
    """What the dispatcher needs of an executor: to submit, to wait, and to recover from a death."""

    deaths: tuple[type[BaseException], ...]  # what a task raises whose worker has died

    @abstractmethod
    def pack(self, by_file: bool) -> None:
        """Prepare the study for the tasks from now on."""

    @abstractmethod
    def capacity(self) -> int:
        """The number of tasks to keep under way."""

    @abstractmethod
    def submit(self, share: np.ndarray) -> Any: ...

    @abstractmethod
    def wait(self, running: list) -> list:
        """Return the tasks that are done, waiting a second at most."""

    def ask_again(self) -> None:  # noqa: B027
        """Note that a worker lacked the study, so that the next task brings it."""

    def recover(self) -> None:  # noqa: B027
        """Make the executor usable again after a worker has died."""

    def close(self) -> None:  # noqa: B027
        """Release what was made for this run."""


class _Pool(_Workers):
    """The threads or processes of a `concurrent.futures` executor."""

    deaths = (futures.BrokenExecutor,)

    def __init__(self, pool: Any, study: Study) -> None:
        self.pool = pool
        self.given = pool
        self.key = os.urandom(16).hex()
        self.size = getattr(pool, "_max_workers", None) or os.cpu_count() or 1
        self.study = study.replaced(workers=self.size)

    def pack(self, by_file: bool) -> None:
        shares_memory = isinstance(self.pool, futures.ThreadPoolExecutor)
        self.payload = self.study if shares_memory else serialized(self.study, by_file)
        # A pool cannot address a worker. But with one task under way for each, the worker that has
        # just answered is the idle one, and gets the next task.
        self.without_study = self.size

    def capacity(self) -> int:
        return self.size

    def submit(self, share: np.ndarray) -> futures.Future:
        payload = self.payload if self.without_study else None
        self.without_study = max(0, self.without_study - 1)
        try:
            return self.pool.submit(_run, self.key, payload, share)
        except futures.BrokenExecutor as error:
            failed = futures.Future[None]()
            failed.set_exception(error)
            return failed

    def wait(self, running: list) -> list:
        return list(futures.wait(running, 1, futures.FIRST_COMPLETED).done)

    def ask_again(self) -> None:
        self.without_study += 1

    def recover(self) -> None:
        """A pool of processes never works again once one has died. One like it takes over."""
        if not isinstance(self.given, futures.ProcessPoolExecutor):
            raise futures.BrokenExecutor("the executor broke, and cannot be replaced")
        self.close()
        settings = [getattr(self.given, f"_{x}") for x in ("mp_context", "initializer", "initargs")]
        self.pool = futures.ProcessPoolExecutor(self.size, *settings)
        self.without_study = self.size

    def close(self) -> None:
        if self.pool is not self.given:
            self.pool.shutdown(wait=False, cancel_futures=True)


class _Dask(_Workers):
    """The workers of a Dask cluster, which may grow and shrink."""

    def __init__(self, client: Any, study: Study) -> None:
        from distributed import KilledWorker

        self.client = client
        self.key = os.urandom(16).hex()
        self.deaths = (KilledWorker,)
        self.study = study.replaced(workers=max(1, self._threads()))

    def pack(self, by_file: bool) -> None:
        payload = serialized(self.study, by_file)
        # As a task's result, it waits for no worker, and the scheduler can make it again.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self.payload = self.client.submit(bytes, payload, pure=False)

    def _threads(self) -> int:
        return sum(self.client.nthreads().values())

    def capacity(self) -> int:
        return 2 * self._threads() + WAITING_TASKS

    def submit(self, share: np.ndarray) -> Any:
        return self.client.submit(_run, self.key, self.payload, share, pure=False)

    def wait(self, running: list) -> list:
        from distributed import wait

        try:
            with self.client.as_current():  # it need not be the default one
                return list(wait(running, 1, "FIRST_COMPLETED").done)
        except TimeoutError:
            return []


def distribute(executor: Executor, study: Study, samples: np.ndarray) -> Iterator[Outcome]:
    if not hasattr(executor, "submit"):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}"
        )
    workers = (_Dask if hasattr(executor, "scatter") else _Pool)(executor, study)
    workers.pack(by_file=True)
    return _Dispatch(workers, samples).outcomes()


class _Dispatch:
    """Hands out shares of the samples, which grow to a few seconds of work each.

    After a worker's death, the shares that were under way run one at a time, to find the culprit.
    """

    def __init__(self, workers: _Workers, samples: np.ndarray) -> None:
        self.workers = workers
        self.waiting = samples
        self.size = FIRST_SHARE
        self.running: dict[Any, np.ndarray] = {}
        self.again: deque[np.ndarray] = deque()
        self.suspects: deque[np.ndarray] = deque()
        self.on_trial: np.ndarray | None = None
        self.fallbacks: tuple[str, ...] = ()

    def _fill(self) -> None:
        """Submit shares until the workers are busy; or just one, while a death is being traced."""
        if self.suspects or self.on_trial is not None:
            if not self.running:
                share = self.suspects.popleft()
                self.on_trial = share
                self.running[self.workers.submit(share)] = share
            return
        capacity = self.workers.capacity()
        while len(self.running) < capacity and (self.again or len(self.waiting)):
            if not self.again:
                size = min(self.size, max(FIRST_SHARE, len(self.waiting) // capacity))
                self.again.append(self.waiting[:size])
                self.waiting = self.waiting[size:]
            share = self.again.popleft()
            self.running[self.workers.submit(share)] = share

    def outcomes(self) -> Iterator[Outcome]:
        try:
            while self.running or self.again or self.suspects or len(self.waiting):
                self._fill()
                for future in self.workers.wait(list(self.running)):
                    yield from self._finished(future)
        finally:
            for future in self.running:
                future.cancel()
            self.workers.close()

    def _send_by_value(self, error: OtherFileError) -> None:
        if not self.fallbacks:
            self.fallbacks = (f"{error}; it is sent whole",)
            logger.warning(self.fallbacks[0])
            self.workers.pack(by_file=False)

    def _finished(self, future: Any) -> list[Outcome]:
        """Take a finished task's outcomes, and size the next share. A dead one's share is split."""
        share = self.running.pop(future)
        was_on_trial = share is self.on_trial
        self.on_trial = None
        try:
            result = future.result()
        except OtherFileError as error:
            self._send_by_value(error)
            result = None
        except self.workers.deaths as error:
            if not self.running:
                self.workers.recover()
            if was_on_trial and len(share) == 1:
                death = RuntimeError(f"it killed its worker ({type(error).__name__})")
                return [Outcome.failure(int(share[0]), death)]
            self.suspects += np.array_split(share, min(len(share), 4))
            return []
        if result is None:
            self.workers.ask_again()
            (self.suspects if was_on_trial else self.again).appendleft(share)
            return []
        outcomes, seconds = result
        for outcome in outcomes:
            outcome.fallbacks += self.fallbacks
        fitting = int(len(share) * SHARE_SECONDS / (seconds + 1e-9))
        self.size = max(1, min(fitting, 4 * max(self.size, len(share))))
        return outcomes
