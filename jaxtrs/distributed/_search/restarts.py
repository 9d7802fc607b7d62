"""Further threads, that look for the minima which the first ones missed."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.thread import Thread

_CANDIDATES = 20  # for each restart
_EARLIEST = 0.5  # the share of the first threads that must have ended, without rounds


class Restarts:
    """Starts `count` threads, if the `first` ones lead to several minima.

    In rounds they all start once the first have ended. Without rounds they take the place of the
    last ones to end, so that those do not leave the workers idle.
    """

    def __init__(
        self, engine: Engine, first: list[Thread], objective: Objective, count: int
    ) -> None:
        self._engine, self._first, self._objective, self._count = engine, first, objective, count
        self._rng = engine.rng()
        self._chosen: list[np.ndarray] = []

    def recruit(self) -> None:
        engine, space = self._engine, self._engine.training.space
        if engine.stopped or (due := self._due() - len(self._chosen)) <= 0:
            return
        # A thread that is still running marks a minimum that is about to be found.
        standing = [t for t in engine.threads if t.center is not None]
        minima = [t.region.u for t in standing if t.ending in (None, Ending.CONVERGED)]
        is_over = all(thread.ending for thread in self._first)
        if len(minima) < 2 or not (is_over or self._converged() > 1):
            return
        starts = space.to_u(np.array([thread.region.start for thread in self._first]))
        ends = [
            start if thread.center is None else thread.destination()
            for thread, start in zip(self._first, starts, strict=True)
        ]
        points = self._choose(starts, np.array(ends), np.array(minima), due)
        engine.start([space.to_x(u) for u in points], [self._objective] * due)

    def _converged(self) -> int:
        return sum(thread.ending is Ending.CONVERGED for thread in self._first)

    def _due(self) -> int:
        """How many should have started by now."""
        ended = np.mean([thread.ending is not None for thread in self._first])
        if ended == 1:
            return self._count
        if not self._engine.options.asynchronous or ended < _EARLIEST:
            return 0
        return self._count

    def _choose(
        self, starts: np.ndarray, ends: np.ndarray, minima: np.ndarray, count: int
    ) -> list[np.ndarray]:
        """`count` points in the box that the starts span, far from the minima and from each other.

        Two kinds take turns. One is a + (b − c) for three known minima, as in differential
        evolution: a change that led from one minimum to another may do so from a third. The other
        lies behind a start, as seen from where its thread ended: it may have stood beside a ridge.
        """
        a, b, c = self._rng.choice(minima, (3, _CANDIDATES * self._count))
        kinds = [a + (b - c), starts + (starts - ends) / 2]
        candidates = np.clip(np.vstack(kinds), starts.min(axis=0), starts.max(axis=0))
        kind = np.repeat([0, 1], [len(points) for points in kinds])
        room = cdist(candidates, np.array([*minima, *self._chosen])).min(axis=1)
        for _ in range(count):
            turn = len(self._chosen) % 2
            self._chosen.append(candidates[np.argmax(np.where(kind == turn, room, 0))])
            room = np.minimum(room, np.linalg.norm(candidates - self._chosen[-1], axis=1))
        return self._chosen[-count:]
