"""Simulations on a Dask cluster.

Each is a task of its own. Dask moves its result, and runs it again if its worker leaves or dies.
After several deaths Dask fails every task that was on those workers, also those that only waited
there. Unless the culprit is plain, each such suspect gets one more try, apart from the others.
"""

import asyncio
import contextlib
import logging
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from jaxtrs.distributed._running import worker
from jaxtrs.distributed._running.futures import FuturesRunner
from jaxtrs.distributed._running.runner import Finished, Job, Lost
from jaxtrs.distributed._running.worker import OnField, Outcome, Simulator
from jaxtrs.distributed._surrogate.kernels import require

_log = logging.getLogger("jaxtrs.distributed")

_CENSUS_INTERVAL = 2.0  # seconds between counts of the workers
_RESTART_GRACE = 5.0  # seconds beyond a second timeout, for a simulation to free its worker


class _Late(NamedTuple):
    """A worker's report that a simulation has outlasted the timeout."""

    address: str
    has_nanny: bool  # which alone can restart it
    heard: float  # when the report came


class DaskRunner(FuturesRunner):
    """`executor` is what `Client.get_executor` returns."""

    def __init__(self, simulate: Simulator, executor: Any, timeout: float | None) -> None:
        super().__init__(timeout)
        self._simulate, self._client = simulate, executor._client
        self._options = executor._kwargs | {"pure": False}
        self._topic = f"jaxtrs-timeouts-{uuid.uuid4().hex}"
        self._task = _by_value(timeout, self._topic)
        self._subscribed = False
        self._plugin: str | None = None  # the name of the one that holds the simulator
        self._tickets: dict[Job, int] = {}  # by which the workers name the jobs
        self._late: dict[int, _Late] = {}  # by ticket
        self._dead: set[str] = set()  # the dead workers for which Dask has failed a task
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
            if self._plugin is not None:
                self._client.unregister_worker_plugin(self._plugin)

    def _start(self, job: Job) -> None:
        if not self._connected():
            return
        if self._timeout is not None and not self._subscribed:
            self._client.subscribe_topic(self._topic, self._hear)
            self._subscribed = True
        if isinstance(self._simulate, OnField) and self._plugin is None:
            self._plugin = _install(self._client, self._simulate)
        simulate = self._plugin or self._simulate
        ticket = self._tickets.setdefault(job, len(self._tickets))
        # A suspect goes first, so that it does not wait behind a task that kills the worker.
        annotate = require("dask", "dask").annotate
        with annotate(priority=1) if job.suspect else contextlib.nullcontext():
            task = self._client.submit(self._task, ticket, simulate, job.x, **self._options)
        self._follow(job, self._fetch(task))

    def _fetch(self, task: Any) -> Future[Outcome]:
        """The future of Dask's own executor never ends if a result is lost and its rerun fails."""

        async def result() -> Outcome:
            return await task

        def pass_on_cancelling(future: Future[Outcome]) -> None:
            if future.cancelled() and self._client.status == "running":
                task.cancel()

        future = asyncio.run_coroutine_threadsafe(result(), self._client.loop.asyncio_loop)
        future.add_done_callback(pass_on_cancelling)
        return future

    def _hear(self, event: tuple[float, tuple[int, str, bool]]) -> None:
        ticket, address, has_nanny = event[1]
        self._late[ticket] = _Late(address, has_nanny, time.monotonic())

    def _outcome(self, job: Job, future: Future[Outcome]) -> Outcome:
        killed = require("distributed", "dask").KilledWorker
        error: Any = None if future.cancelled() else future.exception()
        if not isinstance(error, killed):
            return super()._outcome(job, future)
        last = error.last_worker
        was_alone = not self._jobs and last.address not in self._dead
        self._dead.add(last.address)
        # Which tasks were executing is known only as of the worker's last heartbeat.
        if job.suspect or was_alone or list(last.executing) == [error.task]:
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
        if self._connected():
            with contextlib.suppress(OSError):  # if the scheduler is gone, the client will close
                self._count_workers()
            self._restart_held_workers()
        super()._check_workers()

    def _count_workers(self) -> None:
        if time.monotonic() < self._next_census:
            return
        self._next_census = time.monotonic() + _CENSUS_INTERVAL
        had_none, self._workers = self._workers == {}, self._client.nthreads()
        if not self._workers and not had_none:
            _log.warning("The Dask cluster has no workers. The search goes on when some join.")
        elif self._workers and had_none:
            _log.warning("The Dask cluster has workers, and the search goes on.")

    def _restart_held_workers(self) -> None:
        """Those whose every thread has long been held by an abandoned simulation."""
        long_ago = time.monotonic() - (self._timeout or 0) - _RESTART_GRACE
        held: dict[str, list[Future[Outcome]]] = {}
        for future, job in self._abandoned.items():
            late = self._late[self._tickets[job]]
            if late.has_nanny and late.heard < long_ago and not future.done():
                held.setdefault(late.address, []).append(future)
        threads = self._workers or {}
        full = [address for address in held if len(held[address]) == threads.get(address)]
        for address in full:
            _log.warning("Restarting the Dask worker %s, whose simulations hang.", address)
            for future in held[address]:
                future.cancel()  # or Dask would run it again
        if full:  # Dask returns only once they are back, and the search need not wait for that
            threading.Thread(target=self._restart, args=(full,), daemon=True).start()

    def _restart(self, addresses: list[str]) -> None:
        try:
            self._client.restart_workers(addresses, raise_for_error=False)
        except Exception as error:  # as when the client closes meanwhile
            _log.warning("Dask did not finish restarting %s: %r", addresses, error)


def _install(client: Any, simulate: Simulator) -> str:
    """Send the simulator once to each worker, also to those that join later. Returns its name."""
    # Made here, so that it is sent by value.
    holder = type("Holder", (require("distributed", "dask").WorkerPlugin,), {})()
    holder.simulate, name = simulate, f"jaxtrs-simulator-{uuid.uuid4().hex}"
    client.register_plugin(holder, name=name)
    return name


def _by_value(timeout: float | None, topic: str) -> Callable[..., Outcome]:
    """Dask sends a closure by value, so that the cluster need not have or import JAX."""
    require("cloudpickle", "dask").register_pickle_by_value(worker)
    attempt = worker.attempt_on_dask

    def simulation(ticket: int, simulate: Simulator | str, x: np.ndarray) -> Outcome:
        return attempt(timeout, topic, ticket, simulate, x)

    return simulation
