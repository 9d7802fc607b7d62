"""Simulations on the user's own `concurrent.futures.Executor`."""

import sys
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from functools import partial

from jaxtrs.distributed._running.clock import Clock
from jaxtrs.distributed._running.futures import FuturesRunner
from jaxtrs.distributed._running.pool import LocalPool
from jaxtrs.distributed._running.runner import Job
from jaxtrs.distributed._running.worker import Outcome, Simulator, attempt, attempt_within


class PoolRunner(FuturesRunner):
    """Executors have no public way to tell their size and initializer, so both may be unknown."""

    def __init__(self, simulate: Simulator, executor: Executor, timeout: float | None) -> None:
        super().__init__(timeout)
        self._simulate, self._executor = simulate, executor
        self._clock = None if timeout is None else Clock(timeout)
        self._shut_down = False

    def submit(self, job: Job) -> None:
        task = attempt
        if self._clock is not None and self._timeout is not None:
            task = partial(attempt_within, self._timeout, self._clock.watch(job))
        try:
            self._follow(job, self._executor.submit(task, self._simulate, job.x))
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
