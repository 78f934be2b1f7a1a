"""Screening on more cores and machines.

Each state is judged by the same test wherever it runs. The rows that follow may differ, and so may
the schedule within the gap. A task that a worker does not finish is done here instead.
"""

import logging
import multiprocessing
import os
import pickle
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, closing, suppress
from itertools import islice
from typing import Any, TypeVar

import psutil
from loky import ProcessPoolExecutor

from pypsa_scuc import compat
from pypsa_scuc.clock import Clock, Stop
from pypsa_scuc.screening.screeners import Screeners
from pypsa_scuc.solvers.highs_calls import releasing_scheduler

T = TypeVar("T")
_here = threading.local()
#: Each worker has one core.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
#: Or else loky takes a large task for a memory leak, and starts its worker afresh.
_NO_RESTART = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}

logger = logging.getLogger("pypsa_scuc")


class Pool:
    """Local processes or a Dask client, which have each been sent `shared` and PyPSA's options."""

    def __init__(self, workers: Any, shared: object = None) -> None:
        self._token = uuid.uuid4().hex
        self._workers = workers
        self.size = (
            workers if isinstance(workers, int) else max(sum(workers.nthreads().values()), 1)
        )
        self._payload = pickle.dumps((shared, compat.pypsa_options()))
        self._may_start = (
            not isinstance(workers, int) or not multiprocessing.current_process().daemon
        )
        if not self._may_start:
            logger.warning("A daemonic process cannot start workers, so it does their work itself.")
        self._executor: Any = None
        self._sent: Any = None

    def submit(self, function: Callable[..., Any], *args: Any) -> Any:
        """Start ``function(shared, *args)``, and return its future; None if no worker can."""
        if not self._may_start:
            return None
        try:
            if isinstance(self._workers, int):
                self._executor = self._executor or ProcessPoolExecutor(
                    self.size,
                    initializer=_start_worker,
                    initargs=(os.getpid(), self._token, self._payload),
                    env=_ONE_THREAD | _NO_RESTART,
                )
                return self._executor.submit(_call, self._token, None, function, *args)
            if self._sent is None or self._sent.status in ("cancelled", "lost"):
                self._sent = self._workers.scatter(
                    self._payload, broadcast=True, hash=False, timeout=5
                )
            return self._workers.submit(_call, self._token, self._sent, function, *args, pure=False)
        except (RuntimeError, OSError, CancelledError):
            self.close()
            return None

    def map(
        self,
        function: Callable[..., T],
        tasks: Iterable[tuple[Any, ...]],
        fallback: Callable[..., T],
        clock: Clock,
    ) -> Iterator[T]:
        """Yield the results in order, running a little ahead of the consumer."""
        remaining = iter(tasks)
        running: deque[tuple[Any, tuple[Any, ...]]] = deque()
        try:
            while True:
                running.extend(
                    (self.submit(function, *x), x)
                    for x in islice(remaining, 2 * self.size - len(running))
                )
                if not running:
                    return
                done, result = _wait(running[0][0], clock)
                task = running.popleft()[1]
                yield result if done else fallback(*task)
        finally:
            for future, _ in running:
                if future is not None and not isinstance(self._workers, int):
                    future.cancel()

    def close(self) -> None:
        """Stop the local processes. A client stays the user's."""
        if self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
        self._executor = self._sent = None


class Screening:
    """Runs tasks that take `Screeners` as their first argument, here or on the workers."""

    def __init__(self, here: Screeners, pool: Pool | None, number: int) -> None:
        self.here = here
        self._pool = pool
        self._number = number

    @classmethod
    def of(cls, screeners: list[Screeners], cleanup: ExitStack) -> list["Screening"]:
        """Return one for each topology. All share their workers, which `cleanup` releases."""
        workers = screeners[0].contingencies.security.workers
        pool = None
        if workers != 1:
            sent = [
                Screeners(x.contingencies.without_workers(), Clock(), x.merge) for x in screeners
            ]
            pool = cleanup.enter_context(closing(Pool(workers, sent)))
        return [cls(own, pool, number) for number, own in enumerate(screeners)]

    def map(self, task: Callable[..., T], arguments: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """Yield the result of each task, in order."""
        if self._pool is None:
            return (task(self.here, *x) for x in arguments)
        clock = self.here.clock
        tasks = ((self._number, clock.remaining, task, *x) for x in arguments)
        return self._pool.map(_within, tasks, lambda *x: task(self.here, *x[3:]), clock)


def _wait(future: Any, clock: Clock) -> tuple[bool, Any]:
    """Return whether a task has finished, and its result."""
    while future is not None and getattr(future, "status", "") != "lost":
        try:
            return True, future.result(timeout=0.2)
        except TimeoutError:
            clock.check()
        except Stop:
            clock.check()
            break
        except (Exception, CancelledError):  # noqa: BLE001
            # Whether the worker died or the task failed, running it here settles it.
            break
    return False, None


def _start_worker(parent: int, token: str, payload: bytes) -> None:
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    _receive(token, payload)


def _end_with(parent: int) -> None:
    """End this process once its parent has gone, which cannot do so itself if it is killed."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(1)
    os._exit(1)


def _receive(token: str, payload: bytes) -> None:
    shared, options = pickle.loads(payload)
    compat.set_pypsa_options(options)
    _here.shared = {token: shared}


def _call(token: str, payload: bytes | None, function: Callable[..., T], *args: Any) -> T:
    if payload is not None and token not in getattr(_here, "shared", {}):
        _receive(token, payload)
    with releasing_scheduler():
        return function(_here.shared[token], *args)


def _within(
    every: list[Screeners], number: int, seconds: float, task: Callable[..., T], *args: Any
) -> T:
    screeners = every[number]
    screeners.clock.limit = screeners.clock.elapsed + seconds
    return task(screeners, *args)
