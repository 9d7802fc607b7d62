"""Further threads, that look for the minima which the first ones missed."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.thread import Thread

_CANDIDATES = 20  # for each restart
_CLOSING = 0.01  # of the first radius: a thread with a smaller one is closing in on its minimum


class Restarts:
    """Starts `count` threads, if the `first` ones lead to several minima.

    In rounds they start once the first have ended. Without rounds they start as soon as two are
    closing in on different minima, so that the last ones to end do not leave the workers idle.
    """

    def __init__(
        self, engine: Engine, first: list[Thread], objective: Objective, count: int
    ) -> None:
        self._engine, self._first, self._objective, self._count = engine, first, objective, count
        self._rng = engine.rng()

    def recruit(self) -> None:
        engine, space = self._engine, self._engine.training.space
        if engine.stopped or not self._count or not self._are_due():
            return
        # A thread that is still running marks a minimum that is about to be found.
        minima = [space.to_u(thread.region.x) for thread in self._standing()]
        starts = space.to_u(np.array([thread.region.start for thread in self._first]))
        ends = [
            start if thread.center is None else space.to_u(thread.destination())
            for thread, start in zip(self._first, starts, strict=True)
        ]
        points = self._choose(starts, np.array(ends), np.array(minima))
        engine.start([space.to_x(u) for u in points], [self._objective] * len(points))
        self._count = 0

    def _standing(self) -> list[Thread]:
        threads = (thread for thread in self._first if thread.center is not None)
        return [thread for thread in threads if thread.ending in (None, Ending.CONVERGED)]

    def _are_due(self) -> bool:
        """Whether the first threads have shown that there are several minima."""
        options = self._engine.options
        if not options.asynchronous and not all(thread.ending for thread in self._first):
            return False
        regions = [thread.region for thread in self._standing() if thread.ending]
        if len(regions) > 1 or not options.asynchronous:
            return len(regions) > 1
        regions = [thread.region for thread in self._standing()]
        closing = (region for region in regions if region.radius < _CLOSING * options.radius)
        places = [self._engine.training.u(region.here) for region in closing]
        return bool(places) and np.ptp(places, axis=0).max(initial=0) > options.radius

    def _choose(self, starts: np.ndarray, ends: np.ndarray, minima: np.ndarray) -> list[np.ndarray]:
        """Points in the box that the starts span, far from the minima and from each other.

        Two kinds take turns. One is a + (b − c) for three known minima, as in differential
        evolution: a change that led from one minimum to another may do so from a third. The other
        lies behind a start, as seen from where its thread ended: it may have stood beside a ridge.
        """
        a, b, c = self._rng.choice(minima, (3, _CANDIDATES * self._count))
        kinds = [a + (b - c), starts + (starts - ends) / 2]
        candidates = np.clip(np.vstack(kinds), starts.min(axis=0), starts.max(axis=0))
        kind = np.repeat([0, 1], [len(points) for points in kinds])
        room = cdist(candidates, minima).min(axis=1)
        chosen = []
        for turn in range(self._count):
            chosen.append(candidates[np.argmax(np.where(kind == turn % 2, room, 0))])
            room = np.minimum(room, np.linalg.norm(candidates - chosen[-1], axis=1))
        return chosen
