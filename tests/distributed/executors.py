"""Executors that start no process, and so cost no time."""

import heapq
import itertools
from concurrent.futures import Executor, Future

import numpy as np

from jaxtrs.distributed._running import worker


class Inline(Executor):
    """Runs each task inside `submit`, and keeps its point."""

    def __init__(self):
        self.points = []

    def submit(self, function, /, *args):
        self.points.append(args[-1].copy())
        future = Future()
        future.set_result(function(*args))
        return future


class Cluster:
    """A runner whose workers take 1 to 10 units of a simulated clock."""

    broken = None

    def __init__(self, simulate, workers, seed):
        self._simulate, self._rng = simulate, np.random.default_rng(seed)
        self._free, self._ends, self._order = [0.0] * workers, [], itertools.count()
        self.now, self.submitted = 0.0, 0

    @property
    def busy(self):
        return bool(self._ends)

    def submit(self, job):
        end = max(self.now, self._free[0]) + 10 ** self._rng.random()
        heapq.heapreplace(self._free, end)
        heapq.heappush(self._ends, (end, next(self._order), job))
        self.submitted += 1

    def collect(self, wait):
        if not wait:
            return []
        self.now, _, job = heapq.heappop(self._ends)
        return [(job, worker.attempt(self._simulate, job.x))]

    def close(self):
        pass
