"""Simulations on workers that are the user's, and not ours to kill."""

import logging
import queue
import time
from abc import ABC, abstractmethod
from concurrent.futures import Future

from jaxtrs.distributed._running.runner import Finished, Job, Lost, poll_interval
from jaxtrs.distributed._running.worker import Outcome, timed_out

_log = logging.getLogger("jaxtrs.distributed")

GRACE = 30.0  # seconds beyond a second timeout, for abandoned simulations to free a worker


class FuturesRunner(ABC):
    """Follows futures to their end. One that outlasts the timeout is abandoned.

    An abandoned simulation keeps its worker until it returns, so the executor's limit holds.
    """

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self._jobs: dict[Future[Outcome], Job] = {}
        self._done: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
        self._abandoned: dict[Future[Outcome], Job] = {}
        self._clogged_since: float | None = None
        self._next_check = 0.0
        self.broken: str | None = None

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def collect(self, wait: bool) -> Finished:
        finished = []
        interval = poll_interval(self._timeout)
        try:
            future = self._done.get(wait, interval)
            while True:
                if (job := self._jobs.pop(future, None)) is not None:
                    finished.append((job, self._outcome(job, future)))
                future = self._done.get_nowait()
        except queue.Empty:
            pass
        if wait and time.monotonic() >= self._next_check:
            finished += self._abandon_overdue()
            self._check_workers()
            self._next_check = time.monotonic() + interval / 2
        return finished

    def close(self) -> None:
        self._give_up(self.broken)

    @abstractmethod
    def _overdue(self, job: Job) -> bool:
        """Whether it has been running for longer than the timeout."""

    @abstractmethod
    def _capacity(self) -> int | None:
        """How many simulations can run at once, if that is known."""

    def _follow(self, job: Job, future: Future[Outcome]) -> None:
        self._jobs[future] = job
        future.add_done_callback(self._done.put)

    def _outcome(self, job: Job, future: Future[Outcome]) -> Outcome:
        if future.cancelled():
            return Lost("the executor cancelled it")
        if (error := future.exception()) is None:
            return future.result()
        # The simulator's own errors come back as text, so this one is the executor's.
        return Lost(f"the executor raised {type(error).__name__}: {error}")

    def _abandon_overdue(self) -> Finished:
        if self._timeout is None:
            return []
        late = [f for f, job in self._jobs.items() if self._overdue(job) and not f.done()]
        self._abandoned |= {future: self._jobs[future] for future in late}
        return [(self._jobs.pop(future), timed_out(self._timeout, "abandoned")) for future in late]

    def _check_workers(self) -> None:
        """Give up if abandoned simulations have long held every worker."""
        self._abandoned = {f: job for f, job in self._abandoned.items() if not f.done()}
        capacity = self._capacity() if self._abandoned and self._jobs else None
        if not capacity or len(self._abandoned) < capacity or self._timeout is None:
            self._clogged_since = None
        elif self._clogged_since is None:
            self._clogged_since = time.monotonic()
            _log.warning("Every worker is held by a simulation that timed out. Waiting for one.")
        elif time.monotonic() - self._clogged_since > self._timeout + GRACE:
            self._give_up("its workers are taken up by simulations that hang")

    def _give_up(self, reason: str | None) -> None:
        """Cancel all but the futures that are done, which `collect` will still give."""
        self.broken = reason
        for future in [*self._jobs, *self._abandoned]:
            if not future.done():
                future.cancel()
                self._jobs.pop(future, None)
