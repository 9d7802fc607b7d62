"""Simulations on the user's own `concurrent.futures.Executor`."""

import sys
from collections import deque
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from functools import partial

from jaxtrs.distributed._running.clock import Clock
from jaxtrs.distributed._running.futures import FuturesRunner
from jaxtrs.distributed._running.pool import LocalPool
from jaxtrs.distributed._running.runner import Finished, Job
from jaxtrs.distributed._running.worker import OnField, Outcome, Simulator, attempt, attempt_within

_FIELDS_PER_WORKER = 2  # that are with the executor at once, so that no worker waits for its next
_ASSUMED_WORKERS = 128  # of an executor that does not tell


class PoolRunner(FuturesRunner):
    """Executors have no public way to tell their size and initializer, so both may be unknown.

    Nor can they give something to each worker. So a basis stays here, and a job carries its own
    field, which is made only when a worker will soon be free for it.
    """

    def __init__(self, simulate: Simulator, executor: Executor, timeout: float | None) -> None:
        super().__init__(timeout)
        self._simulate, self._executor = simulate, executor
        self._clock = None if timeout is None else Clock(timeout)
        self._shut_down = False
        self._waiting: deque[Job] = deque()

    @property
    def busy(self) -> bool:
        return super().busy or bool(self._waiting and not self.broken)

    def submit(self, job: Job) -> None:
        self._waiting.append(job)
        self._dispatch()

    def collect(self, wait: bool) -> Finished:
        if wait:
            self._dispatch()
        return super().collect(wait)

    def _dispatch(self) -> None:
        most = _FIELDS_PER_WORKER * (self._capacity() or _ASSUMED_WORKERS)
        while self._waiting and not self.broken:
            if isinstance(self._simulate, OnField) and len(self._jobs) >= most:
                break
            self._start(self._waiting.popleft())

    def _start(self, job: Job) -> None:
        task, simulate, x = attempt, self._simulate, job.x
        if isinstance(simulate, OnField):
            x, simulate = simulate.field(x), simulate.simulate
        if self._clock is not None and self._timeout is not None:
            task = partial(attempt_within, self._timeout, self._clock.watch(job))
        try:
            self._follow(job, self._executor.submit(task, simulate, x))
        except RuntimeError as error:
            self.broken = f"{type(error).__name__}: {error}"
            self._shut_down = not isinstance(error, BrokenExecutor)

    def stand_in(self) -> LocalPool | None:
        """A pool like the user's, if that was one of local processes and broke by itself."""
        executor, loky = self._executor, sys.modules.get("loky")
        pools = (ProcessPoolExecutor, loky.ProcessPoolExecutor) if loky else ProcessPoolExecutor
        if self._shut_down or not isinstance(executor, pools):
            return None
        initializer = getattr(executor, "_initializer", None)
        prepare = initializer and partial(initializer, *getattr(executor, "_initargs", ()))
        environment = getattr(executor, "_env", None)
        try:
            return LocalPool(self._simulate, self._capacity(), self._timeout, prepare, environment)
        except (TypeError, ImportError) as error:
            self.broken = f"{self.broken}; no other pool can stand in: {error}"
            return None

    def close(self) -> None:
        """The executor is the user's to shut down."""
        super().close()
        if self._clock is not None:
            self._clock.close()

    def _outcome(self, job: Job, future: Future[Outcome]) -> Outcome:
        if self._clock is not None:
            self._clock.forget(job)
        return super()._outcome(job, future)

    def _overdue(self, job: Job) -> bool:
        return self._clock is not None and self._clock.overdue(job)

    def _capacity(self) -> int | None:
        return getattr(self._executor, "_max_workers", None)
