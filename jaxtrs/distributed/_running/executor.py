"""Simulations on the user's own `concurrent.futures.Executor`."""

import sys
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    wait,
)

import numpy as np

from jaxtrs.distributed._running.runner import Finished, RunnerBroken
from jaxtrs.distributed._running.worker import Outcome, Simulator, attempt_within, timed_out

_GRACE = 30.0  # seconds for a worker to start and do its imports


class ExecutorRunner:
    def __init__(self, simulate: Simulator, executor: Executor, timeout: float | None) -> None:
        self._simulate, self._executor, self._timeout = simulate, executor, timeout
        self._stuck: list[Future[Outcome]] = []

    def run(self, points: np.ndarray) -> Finished:
        rows: dict[Future[Outcome], int] = {}
        try:
            for row, x in enumerate(points):
                try:
                    future = self._executor.submit(attempt_within, self._timeout, self._simulate, x)
                except RuntimeError as error:  # broken, or shut down
                    raise self._broken(error) from error
                rows[future] = row
                # Some executors do the work inside `submit`.
                if future.done():
                    yield from self._report(rows)
            while rows:
                yield from self._wait(rows)
        except RunnerBroken:
            yield self._succeeded(rows)
            raise
        finally:
            for future in rows:
                future.cancel()

    def _wait(self, rows: dict[Future[Outcome], int]) -> Finished:
        """Wait for the next outcomes.

        The worker enforces the timeout, unless the simulator hangs while holding its interpreter
        lock. Then all we see is a task that is running and a long silence.
        """
        running = [future for future in rows if future.running()]
        patience = None if self._timeout is None else self._timeout + _GRACE
        if wait(rows, patience, FIRST_COMPLETED).done:
            yield from self._report(rows)
        elif running:
            assert self._timeout is not None
            self._stuck += running
            yield {rows.pop(future): timed_out(self._timeout, "abandoned") for future in running}
        elif not any(f.running() for f in rows) and not all(f.done() for f in self._stuck):
            raise self._broken("its workers are taken up by simulations that hang")

    def _report(self, rows: dict[Future[Outcome], int]) -> Finished:
        done = [future for future in rows if future.done()]
        yield self._succeeded(rows)
        for future in done:
            if future not in rows:
                continue
            error = CancelledError("a task") if future.cancelled() else future.exception()
            assert error is not None
            if isinstance(error, BrokenExecutor | CancelledError):
                raise self._broken(error) from error
            # The simulator's own errors come back as text, so this one is the executor's.
            yield {rows.pop(future): f"the executor raised {type(error).__name__}: {error}"}

    @staticmethod
    def _succeeded(rows: dict[Future[Outcome], int]) -> dict[int, Outcome]:
        """Take from `rows` the futures that hold an outcome."""
        ready = [f for f in rows if f.done() and not f.cancelled() and f.exception() is None]
        return {rows.pop(future): future.result() for future in ready}

    def _broken(self, cause: BaseException | str) -> RunnerBroken:
        loky = sys.modules.get("loky")
        pools = (ProcessPoolExecutor, loky.ProcessPoolExecutor) if loky else ProcessPoolExecutor
        replaceable = isinstance(self._executor, pools) and isinstance(cause, BrokenExecutor | str)
        return RunnerBroken(cause, getattr(self._executor, "_max_workers", 1) if replaceable else 0)

    def close(self) -> None:
        """The executor is the user's to shut down."""
