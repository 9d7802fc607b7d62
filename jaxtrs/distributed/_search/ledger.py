"""From the points that threads ask for to the training set: the store, the budget, the runner.

Resuming is a replay. The search is deterministic, so the same call asks for the same points, and
finds them in the store until it reaches the round that was cut short.
"""

import contextlib
import logging
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from jaxtrs.distributed._result import Ending, Simulations, commonest_shape, failure
from jaxtrs.distributed._running import LocalPool, Outcome, Runner, RunnerBroken
from jaxtrs.distributed._store.store import Row, Store
from jaxtrs.distributed._surrogate.training import TrainingSet

_log = logging.getLogger("jaxtrs.distributed")

_HOPELESS = 10  # so many failures without one success, and the simulator itself is at fault
_CHANGED = 3  # so many outputs of another shape, and none of the store's, and it has changed


class Ledger:
    """Gets each point simulated once, and keeps count.

    Args:
        shape: That of the simulator's output, if known. Otherwise the first outputs decide.
        stand_in: Makes a pool of so many processes, to replace a user's pool that has broken.
        notify: Called whenever simulations have finished.
    """

    def __init__(
        self,
        training: TrainingSet,
        runner: Runner,
        store: Store | None,
        budget: int | None,
        shape: tuple[int, ...] | None,
        stand_in: Callable[[int], LocalPool],
        notify: Callable[[int, int], None],
    ) -> None:
        self.training, self.runner, self.shape = training, runner, shape
        self._store, self._stand_in, self._notify = store, stand_in, notify
        self._allowance = math.inf if budget is None else budget
        self._x: list[np.ndarray] = []
        self._outcomes: list[Outcome] = []
        self._stored: dict[bytes, Row] = {}  # not yet in the training set, oldest first
        self._adopted = 0  # every stored row up to this id is in it
        self._doubtful: list[tuple[np.ndarray, Outcome]] | None = None
        self.nreused = self.rounds = 0
        self.stop: Ending | None = None
        if store is not None:
            self._resume(store)

    def _resume(self, store: Store) -> None:
        if store.shape is not None:
            if self.shape is not None and np.prod(self.shape) != np.prod(store.shape):
                raise store.mismatch(f"outputs of shape {store.shape}", f"{self.shape}")
            if self.shape is None:
                self.shape, self._doubtful = store.shape, []
        # A store of nothing but failures tells of a broken set-up, which may be mended by now.
        if any(failure(row.outcome, self.shape) is None for row in store.rows):
            self._stored = {row.x.tobytes(): row for row in store.rows}
            _log.warning("Reusing the %d simulations in %s.", len(store.rows), store.path)

    def simulate(self, points: Sequence[np.ndarray]) -> None:
        """Add the points to the training set, as one round. Sets `stop` if some are left out."""
        if self.stop is not None:
            return
        new = {x.tobytes(): x for x in points if self.training.find(x) is None}
        if len(new) > self._allowance:
            new, self.stop = dict(list(new.items())[: int(self._allowance)]), Ending.BUDGET
        if not new:
            return
        self.rounds += 1
        self._allowance -= len(new)
        reused = [self._stored.pop(key) for key in new if key in self._stored]
        outcomes = {row.x.tobytes(): row.outcome for row in reused}
        self.nreused += len(reused)
        self._tell(list(outcomes.values()))
        self._run([x for key, x in new.items() if key not in outcomes], outcomes)
        self._enter([(x, outcomes[key]) for key, x in new.items() if key in outcomes])
        if self._store is not None:
            ran = len(reused) < len(new)
            self._adopt(self._store.inherited if ran else max(row.inherited for row in reused))
        if len(self._x) >= _HOPELESS:
            self.require_success()

    def _run(self, points: list[np.ndarray], outcomes: dict[bytes, Outcome]) -> None:
        if not points:
            return
        try:
            with contextlib.closing(self.runner.run(np.array(points))) as batches:
                for batch in batches:
                    self._keep([(points[row], outcome) for row, outcome in batch.items()])
                    outcomes.update({points[row].tobytes(): batch[row] for row in batch})
                    self._tell(list(batch.values()))
        except RunnerBroken as broken:
            lost = [x for x in points if x.tobytes() not in outcomes]
            self._run(self._recover(broken, lost), outcomes)

    def _recover(self, broken: RunnerBroken, lost: list[np.ndarray]) -> list[np.ndarray]:
        """Replace the runner if that can be done, and return the points to give to the new one."""
        if not broken.local_workers:
            _log.error("The executor stopped working (%s).", broken)
            self.stop = Ending.EXECUTOR
            return []
        warnings.warn(
            f"The executor's process pool broke ({broken}) and cannot be restarted. The search "
            "goes on in jaxtrs's own pool, from the simulations that were lost.",
            RuntimeWarning,
            stacklevel=2,
        )
        self.runner = self._stand_in(broken.local_workers)
        self._allowance -= min(len(lost), broken.local_workers)  # those that may have begun
        if self._allowance < 0:
            lost, self._allowance, self.stop = lost[: int(self._allowance)], 0, Ending.BUDGET
        return lost

    def _tell(self, outcomes: list[Outcome]) -> None:
        self._notify(len(outcomes), sum(failure(o, self.shape) is not None for o in outcomes))

    def _keep(self, finished: list[tuple[np.ndarray, Outcome]]) -> None:
        """Write to the store, unless these may come from another simulator than its own.

        That shows only in the outputs. So in a resumed search, the ones of another shape wait for
        one of the store's shape to show that they were mere failures.
        """
        if self._store is None or not finished:
            return
        if self._doubtful is not None:
            self._doubtful += finished
            outputs = [outcome for _, outcome in self._doubtful if not isinstance(outcome, str)]
            if any(failure(output, self.shape) is None for output in outputs):
                finished, self._doubtful = self._doubtful, None
            elif len(outputs) >= _CHANGED:
                raise self._store.mismatch(f"outputs of shape {self.shape}", f"{outputs[0].shape}")
            elif outputs:
                return
            else:
                self._doubtful = []
        self._store.add(finished)

    def _enter(self, finished: list[tuple[np.ndarray, Outcome]]) -> None:
        outcomes = [outcome for _, outcome in finished]
        if self.shape is None:
            self.shape = commonest_shape(outcomes)
        for x, outcome in finished:
            self._train_on(x, outcome)
            self._x.append(x)
        self._outcomes += outcomes
        unsettled = self._store is not None and self._store.shape is None
        if unsettled and any(failure(outcome, self.shape) is None for outcome in outcomes):
            assert self._store is not None and self.shape is not None
            self._store.settle(self.shape)

    def _train_on(self, x: np.ndarray, outcome: Outcome) -> None:
        usable = failure(outcome, self.shape) is None
        self.training.add(x, np.reshape(outcome, self.shape or ()) if usable else None)

    def _adopt(self, inherited: int) -> None:
        """Train on the stored simulations up to this id that the search has not asked for.

        They are those of other calls. They join once the replay is over, or in a later replay at
        the same round, since joining changes which points the threads ask for.
        """
        if inherited <= self._adopted or self.shape is None:
            return
        self._adopted = inherited
        for key in [key for key, row in self._stored.items() if row.id <= inherited]:
            row = self._stored.pop(key)
            if self.training.space.holds(row.x):
                self._train_on(row.x, row.outcome)

    def require_success(self) -> None:
        if all(y is None for y in self.training.y):
            if not self._outcomes:
                raise RuntimeError("The executor stopped working before any simulation finished.")
            if self.shape == () and not any(isinstance(o, str) for o in self._outcomes):
                raise ValueError(
                    f"The simulator returns {np.size(self._outcomes[0])} numbers, but `minimize` "
                    "needs one. Give an `objective` F(x, y) that combines them, or use "
                    "`least_squares`."
                )
            raise RuntimeError(
                f"All {len(self._x)} simulations failed. The first, at x = {self._x[0]}: "
                f"{failure(self._outcomes[0], self.shape)}"
            )

    def simulations(self) -> Simulations:
        """Those that the search asked for."""
        x = np.array(self._x).reshape(len(self._x), len(self.training.space.box.lower))
        return Simulations.of(x, self._outcomes, self.shape)
