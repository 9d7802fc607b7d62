"""Gets an outcome for each point, running it again where the machinery, not the point, failed."""

import logging
import sys
import warnings
from concurrent.futures import Executor
from typing import Any

import numpy as np

from jaxtrs.distributed._running.dask import DaskRunner
from jaxtrs.distributed._running.executor import PoolRunner
from jaxtrs.distributed._running.pool import LocalPool
from jaxtrs.distributed._running.runner import Job, Lost, Runner
from jaxtrs.distributed._running.worker import Outcome, Simulator

_log = logging.getLogger("jaxtrs.distributed")

_MOST_LOSSES = 3  # of one job, after which it is given up


class Dispatcher:
    """Nothing starts until it is given a point.

    Attributes:
        stopped: Whether the executor has stopped for good. Its unfinished points get no outcome.
    """

    def __init__(
        self, simulate: Simulator, executor: Any, workers: int | None, timeout: float | None
    ) -> None:
        self._runner = make_runner(simulate, executor, workers, timeout)
        self._jobs: dict[Job, None] = {}  # those without an outcome, oldest first
        self.stopped = False

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    def submit(self, x: np.ndarray) -> None:
        job = Job(x)
        self._jobs[job] = None
        self._send(job)

    def collect(self, wait: bool) -> list[tuple[np.ndarray, Outcome]]:
        """The points that have ended since the last call. May be empty even after a `wait`."""
        finished = []
        for job, outcome in self._runner.collect(wait and self._runner.busy):
            if isinstance(outcome, Lost):
                job.losses += 1
                if job.losses < _MOST_LOSSES or self._runner.broken:
                    self._send(job)
                    continue
            del self._jobs[job]
            finished.append((job.x, outcome))
        # Only when waiting, so that the caller has stored all that the broken runner finished.
        if wait and not finished and self._runner.broken and not self._runner.busy:
            self._recover()
        return finished

    def close(self) -> None:
        self._runner.close()

    def _send(self, job: Job) -> None:
        if not self._runner.broken:
            self._runner.submit(job)

    def _recover(self) -> None:
        broken = self._runner
        stand_in = broken.stand_in() if isinstance(broken, PoolRunner) else None
        if stand_in is None:
            _log.error("The executor stopped working (%s).", broken.broken)
            self.stopped, self._jobs = True, {}
            return
        broken.close()
        self._runner = stand_in
        warnings.warn(
            f"The executor's process pool broke ({broken.broken}) and cannot be restarted. The "
            "search goes on in jaxtrs's own pool, from the simulations that were lost.",
            RuntimeWarning,
            stacklevel=2,
        )
        for job in self._jobs:
            self._send(job)


def make_runner(
    simulate: Simulator, executor: Any, workers: int | None, timeout: float | None
) -> Runner:
    if executor is None:
        return LocalPool(simulate, workers, timeout)
    if workers is not None:
        raise ValueError("`workers` sizes the default pool; give it or `executor`, not both.")
    # Whoever holds a Dask client has imported Dask; nobody else should have to.
    if (dask := sys.modules.get("distributed.client")) is not None:
        if isinstance(executor, dask.Client):
            executor = executor.get_executor(pure=False)
        if isinstance(executor, dask.ClientExecutor):
            return DaskRunner(simulate, executor, timeout)
    if isinstance(executor, Executor):
        return PoolRunner(simulate, executor, timeout)
    raise TypeError(
        "`executor` must be a concurrent.futures.Executor or a Dask Client, "
        f"got {type(executor).__name__}."
    )
