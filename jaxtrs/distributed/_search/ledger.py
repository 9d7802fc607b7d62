"""From the points that threads ask for to the training set: the budget, the store, the workers.

Resuming is a replay. Given the order in which simulations are received, the search is
deterministic, and the store keeps that order. So the same call asks for the same points, and finds
them in the store until it reaches those that were cut short.
"""

import heapq
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._result import Ending, Simulations, commonest_shape, failure
from jaxtrs.distributed._running import Dispatcher, Outcome
from jaxtrs.distributed._store import Archive
from jaxtrs.distributed._surrogate.training import TrainingSet

_HOPELESS = 10  # so many failures without one success, and the simulator itself is at fault
_QUORUM = 3  # outputs, or half of those awaited, decide the shape; the first may have crashed


class _Arrival(NamedTuple):
    order: tuple[bool, int]  # stored ones first, and each kind in the order of finishing
    x: np.ndarray
    outcome: Outcome
    inherited: int  # as in the store's rows


class Ledger:
    """Gets each point simulated once, and keeps count.

    A point is requested, arrives when its outcome is known, and is then received: only that step
    changes the training set.

    Args:
        shape: That of the simulator's output, if known. Otherwise the first outputs decide.
        notify: Is told how many simulations have just finished, and how many of them failed.

    Attributes:
        rounds: The longest chain of points, each requested after the one before was received.
        stop: Why no more can be requested, once that is so.
    """

    def __init__(
        self,
        training: TrainingSet,
        dispatcher: Dispatcher,
        archive: Archive,
        budget: int | None,
        shape: tuple[int, ...] | None,
        notify: Callable[[int, int], None],
    ) -> None:
        self._training, self._dispatcher, self._archive = training, dispatcher, archive
        self.shape, self._notify = archive.agree_on(shape), notify
        self._allowance = math.inf if budget is None else budget
        self._awaited: dict[bytes, int] = {}  # the round of each, in the order of request
        self._arrived: list[_Arrival] = []  # a heap
        self._x: list[np.ndarray] = []
        self._outcomes: list[Outcome] = []
        self._fresh = 0  # how many have come from the workers
        self._has_succeeded = False
        self.rounds = 0
        self.stop: Ending | None = None

    def request(self, points: Iterable[np.ndarray]) -> None:
        """Start on the points that are new. Sets `stop` if some are left out."""
        for x in points:
            key = x.tobytes()
            if self.stop or key in self._awaited or self._training.find(x) is not None:
                continue
            if not self._allowance:
                self.stop = Ending.BUDGET
                continue
            self._allowance -= 1
            self._awaited[key] = self.rounds + 1
            if (row := self._archive.take(x)) is not None:
                self._arrive(_Arrival((False, row.id), x, row.outcome, row.inherited))
            else:
                self._dispatcher.submit(x)
                self._collect(wait=False)  # some executors do the work inside `submit`

    def awaits(self, points: Iterable[np.ndarray]) -> bool:
        return any(x.tobytes() in self._awaited for x in points)

    def receive_all(self) -> None:
        """Wait for every requested point, and receive them in the order of request."""
        while self._dispatcher.busy:
            self._collect(wait=True)
        self._settle_shape()
        arrived = {arrival.x.tobytes(): arrival for arrival in self._arrived}
        self._arrived = []
        self._receive([arrived[key] for key in self._awaited if key in arrived])

    def receive_next(self) -> None:
        """Wait for one point, and receive it."""
        self._collect(wait=False)
        while self._dispatcher.busy and not self._can_receive():
            self._collect(wait=True)
        self._settle_shape()
        self._receive([heapq.heappop(self._arrived)] if self._arrived else [])

    def close(self) -> None:
        """Store what has finished since the last look, as when Ctrl-C has cut the search short."""
        self._collect(wait=False)

    def _collect(self, wait: bool) -> None:
        finished = self._dispatcher.collect(wait)
        for (x, outcome), inherited in zip(finished, self._archive.keep(finished), strict=True):
            self._fresh += 1
            self._arrive(_Arrival((True, self._fresh), x, outcome, inherited))
        if self._dispatcher.stopped:
            self.stop = Ending.EXECUTOR

    def _arrive(self, arrival: _Arrival) -> None:
        heapq.heappush(self._arrived, arrival)
        failed = failure(arrival.outcome, self.shape) is not None
        self._has_succeeded |= not failed
        self._notify(1, failed)

    def _can_receive(self) -> bool:
        """Failures tend to come first, so they wait for the slower successes to judge them by."""
        if self.shape is None:
            outputs = sum(not isinstance(arrival.outcome, str) for arrival in self._arrived)
            return outputs >= min(_QUORUM, len(self._awaited) / 2)
        return bool(self._arrived) and self._has_succeeded

    def _settle_shape(self) -> None:
        if self.shape is None:
            self.shape = commonest_shape([arrival.outcome for arrival in self._arrived])
        if self._has_succeeded and self.shape is not None:
            self._archive.settle(self.shape)

    def _receive(self, arrivals: list[_Arrival]) -> None:
        for _, x, outcome, _ in arrivals:
            self.rounds = max(self.rounds, self._awaited.pop(x.tobytes()))
            self._train_on(x, outcome)
            self._x.append(x)
            self._outcomes.append(str(outcome) if isinstance(outcome, str) else outcome)
        if arrivals and self.shape is not None:
            for row in self._archive.adopt(max(arrival.inherited for arrival in arrivals)):
                if self._training.space.box.holds(row.x):
                    self._training.inherited.append(len(self._training))
                    self._train_on(row.x, row.outcome)
        if self._dispatcher.stopped and not self._arrived:
            self._awaited.clear()
        if not self._has_succeeded and len(self._x) + len(self._arrived) >= _HOPELESS:
            self.require_success()

    def _train_on(self, x: np.ndarray, outcome: Outcome) -> None:
        usable = failure(outcome, self.shape) is None
        self._training.add(x, np.reshape(outcome, self.shape or ()) if usable else None)

    def require_success(self) -> None:
        if self._has_succeeded or any(y is not None for y in self._training.y):
            return
        if not self._outcomes:
            raise RuntimeError("The executor stopped working before any simulation finished.")
        if self.shape == () and not any(isinstance(o, str) for o in self._outcomes):
            raise ValueError(
                f"The simulator returns {np.size(self._outcomes[0])} numbers, but `minimize` "
                "needs one. Give an `objective` F(x, y) that combines them, or use "
                "`least_squares`."
            )
        count, reason = len(self._x) + len(self._arrived), failure(self._outcomes[0], self.shape)
        message = f"All {count} simulations failed. The first, at x = {self._x[0]}: {reason}"
        raise RuntimeError(f"{message}\n{self._archive.advice()}".strip())

    def simulations(self) -> Simulations:
        """Those that the search asked for."""
        x = np.array(self._x).reshape(len(self._x), len(self._training.space.box.lower))
        return Simulations.of(x, self._outcomes, self.shape)
