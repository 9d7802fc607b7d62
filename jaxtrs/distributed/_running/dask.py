"""Simulations on a Dask cluster.

Each is a task of its own. Dask moves its result, and runs it again if its worker leaves or dies.
After several deaths Dask fails every task that was on those workers, also those that only waited
there. Such suspects get one more try, each apart from the others, which clears the innocent.
"""

import contextlib
import logging
import threading
import time
import uuid
from collections import deque
from concurrent.futures import Future
from typing import Any

import numpy as np

from jaxtrs._optional import require
from jaxtrs.distributed._running.futures import FuturesRunner
from jaxtrs.distributed._running.runner import Finished, Job, Lost
from jaxtrs.distributed._running.worker import Outcome, Simulator, attempt

_log = logging.getLogger("jaxtrs.distributed")

_CENSUS_INTERVAL = 2.0  # seconds between counts of the workers


def _task(
    timeout: float | None, topic: str, ticket: int, simulate: Simulator, x: np.ndarray
) -> Outcome:
    """The timer runs beside the simulation, so time in a queue or on a dead worker is left out."""
    dask = require("distributed", "dask")
    worker = dask.get_worker()
    timer = threading.Timer(timeout or 0, worker.log_event, (topic, ticket))
    timer.daemon = True
    if timeout is not None:
        timer.start()
    try:
        outcome = attempt(simulate, x)
    finally:
        timer.cancel()
    if isinstance(outcome, str) and worker.status.name.startswith("clos"):
        # The signal that ends a worker's allocation also ends the simulator's programs.
        raise dask.Reschedule
    return outcome


class DaskRunner(FuturesRunner):
    """`executor` is what `Client.get_executor` returns."""

    def __init__(self, simulate: Simulator, executor: Any, timeout: float | None) -> None:
        super().__init__(timeout)
        self._simulate, self._executor, self._client = simulate, executor, executor._client
        self._topic = f"jaxtrs-timeouts-{uuid.uuid4().hex}"
        self._subscribed = False
        self._tickets: dict[Job, int] = {}
        self._late: set[int] = set()  # tickets
        self._suspects: deque[Job] = deque()  # the first is running
        self._workers: dict[str, int] | None = None  # the threads of each, at the last count
        self._next_census = 0.0

    def submit(self, job: Job) -> None:
        if job.suspect and job not in self._suspects:
            self._suspects.append(job)
        if not job.suspect or job is self._suspects[0]:
            self._start(job)

    def collect(self, wait: bool) -> Finished:
        finished = super().collect(wait)
        if self._suspects and any(job is self._suspects[0] for job, _ in finished):
            self._suspects.popleft()
            if self._suspects:
                self._start(self._suspects[0])
        return finished

    def close(self) -> None:
        if self._connected():
            super().close()
            if self._subscribed:
                self._client.unsubscribe_topic(self._topic)

    def _start(self, job: Job) -> None:
        if not self._connected():
            return
        if self._timeout is not None and not self._subscribed:
            self._client.subscribe_topic(self._topic, lambda event: self._late.add(event[1]))
            self._subscribed = True
        ticket = self._tickets.setdefault(job, len(self._tickets))
        # A suspect goes first, so that it does not wait behind a task that kills the worker.
        with (
            require("dask", "dask").annotate(priority=1)
            if job.suspect
            else contextlib.nullcontext()
        ):
            arguments = (self._timeout, self._topic, ticket, self._simulate, job.x)
            self._follow(job, self._executor.submit(_task, *arguments))

    def _outcome(self, job: Job, future: Future[Outcome]) -> Outcome:
        killed = require("distributed", "dask").KilledWorker
        if future.cancelled() or not isinstance(future.exception(), killed):
            return super()._outcome(job, future)
        if job.suspect:
            return "its worker died each time that it was run"
        job.suspect = True
        return Lost("its workers died")

    def _overdue(self, job: Job) -> bool:
        return self._tickets[job] in self._late

    def _capacity(self) -> int | None:
        return sum((self._workers or {}).values())

    def _connected(self) -> bool:
        if self._client.status != "running":
            self.broken = f"the Dask client is {self._client.status}"
            # Cancelling needs the scheduler.
            self._jobs = {future: job for future, job in self._jobs.items() if future.done()}
        return self._client.status == "running"

    def _check_workers(self) -> None:
        if self._connected() and time.monotonic() >= self._next_census:
            self._next_census = time.monotonic() + _CENSUS_INTERVAL
            with contextlib.suppress(OSError):  # if the scheduler is gone, the client will close
                self._count_workers()
        super()._check_workers()

    def _count_workers(self) -> None:
        had_none, self._workers = self._workers == {}, self._client.nthreads()
        if not self._workers and not had_none:
            _log.warning("The Dask cluster has no workers. The search goes on when some join.")
        elif self._workers and had_none:
            _log.warning("The Dask cluster has workers, and the search goes on.")

    def _unclog(self) -> None:
        """Restart the workers. Only abandoned simulations are running on them."""
        _log.warning("Restarting the Dask workers, to end the simulations that hang.")
        for future in self._abandoned:
            future.cancel()  # or Dask would run them again
        try:
            self._client.restart_workers(list(self._workers or ()), raise_for_error=False)
        except (ValueError, OSError):  # they have no nannies
            super()._unclog()
