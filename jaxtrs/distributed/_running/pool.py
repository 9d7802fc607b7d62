"""The default pool of local processes.

When a worker of a loky executor dies, all its tasks fail, and none can be killed alone. So each
worker here is an executor of one process: a crash or a timeout costs only the simulation at fault.
"""

import contextlib
import math
import os
import re
import signal
import time
from collections import deque
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from typing import Any

import jax
import numpy as np

from jaxtrs._optional import require
from jaxtrs.distributed._running import worker
from jaxtrs.distributed._running.runner import Finished
from jaxtrs.distributed._running.worker import Outcome, Simulator

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class _Process:
    """One worker. It is loading while `pid` is None, and otherwise idle while `row` is None."""

    def __init__(self, pickled_simulator: bytes, environment: dict[str, str]) -> None:
        self._executor = require("loky", "distributed").ProcessPoolExecutor(
            max_workers=1,
            initializer=worker.start,
            initargs=(pickled_simulator, os.getpid()),
            env=environment,
        )
        self.future: Future[Any] = self._executor.submit(worker.load)
        self.pid: int | None = None
        self.row: int | None = None
        self.deadline = math.inf

    @property
    def idle(self) -> bool:
        return self.pid is not None and self.row is None

    def begin(self, row: int, x: np.ndarray, timeout: float) -> None:
        self.future = self._executor.submit(worker.attempt_loaded, x)
        self.row, self.deadline = row, time.monotonic() + timeout

    def stop(self) -> None:
        """End the process, and whatever its simulations have left running."""
        self._executor.shutdown(wait=True, kill_workers=True)
        if self.pid is not None and os.name == "posix":
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.pid, signal.SIGKILL)


class LocalPool:
    """Runs simulations in up to `workers` fresh processes, started as they are needed."""

    def __init__(self, simulate: Simulator, workers: int | None, timeout: float | None) -> None:
        cores = require("loky", "distributed").cpu_count()
        cloudpickle = require("cloudpickle", "distributed")
        cloudpickle.register_pickle_by_value(worker)
        try:
            self._pickled_simulator = cloudpickle.dumps(simulate)
        except Exception as error:
            raise TypeError(
                f"The simulator cannot be sent to another process ({error}). Open files, locks and "
                "connections inside it, or pass executor=ThreadPoolExecutor()."
            ) from error
        self._size = workers or cores
        self._timeout = timeout or math.inf
        self._processes: list[_Process] = []
        share = str(max(1, cores // self._size))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_LIMITS}
        # A simulator written in JAX should compute in a worker as it does for the caller.
        x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8
        self._environment["JAX_ENABLE_X64"] = str(int(x64))

    def run(self, points: np.ndarray) -> Finished:
        waiting, unfinished = deque(range(len(points))), len(points)
        while unfinished:
            while len(self._processes) < min(self._size, unfinished):
                self._processes.append(_Process(self._pickled_simulator, self._environment))
            for process in [process for process in self._processes if process.idle][: len(waiting)]:
                try:
                    process.begin(waiting[0], points[waiting[0]], self._timeout)
                    waiting.popleft()
                except BrokenExecutor:  # it died while idle, which is no point's fault
                    self._discard(process)
            if finished := self._collect():
                unfinished -= len(finished)
                yield finished

    def _collect(self) -> dict[int, Outcome]:
        """Wait until a process has loaded, finished, died or run out of time."""
        busy = [process for process in self._processes if not process.idle]
        if not busy:
            return {}
        patience = min(min(process.deadline for process in busy) - time.monotonic(), 3600)
        wait([process.future for process in busy], max(patience, 0), FIRST_COMPLETED)
        finished = {}
        for process in busy:
            if process.row is None:
                if process.future.done():
                    process.pid = _loaded(process.future)
            elif process.future.done() or time.monotonic() >= process.deadline:
                finished[process.row] = self._outcome(process)
                process.row, process.deadline = None, math.inf
        return finished

    def _outcome(self, process: _Process) -> Outcome:
        if not process.future.done():
            self._discard(process)
            return worker.timed_out(self._timeout, "killed")
        if (error := process.future.exception()) is None:
            return process.future.result()
        self._discard(process)
        code = re.search(r"exit codes .* \{(.+)\}", str(error))
        return f"its worker died: {code[1] if code else type(error).__name__}"

    def _discard(self, process: _Process) -> None:
        self._processes.remove(process)
        process.stop()

    def close(self) -> None:
        processes, self._processes = self._processes, []
        with ThreadPoolExecutor() as waiters:  # each stop is mostly waiting
            list(waiters.map(_Process.stop, processes))


def _loaded(future: Future[int]) -> int:
    if (error := future.exception()) is not None:
        raise RuntimeError(
            f"A worker process could not load the simulator: {type(error).__name__}: {error}"
        ) from error
    return future.result()
