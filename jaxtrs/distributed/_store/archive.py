"""Which stored simulations a search reuses, and which new ones it stores."""

import logging

import numpy as np

from jaxtrs.distributed._result import failure
from jaxtrs.distributed._running import Lost, Outcome
from jaxtrs.distributed._store.file import Row
from jaxtrs.distributed._store.store import Store

_log = logging.getLogger("jaxtrs.distributed")

_CHANGED = 3  # so many outputs of another shape, and none of the store's, and it has changed


class Archive:
    """One call's view of its store. Without a store it holds nothing and keeps nothing."""

    def __init__(self, store: Store | None, retry_failed: bool) -> None:
        self._store, self._retry_failed = store, retry_failed
        self._shape = None if store is None else store.shape
        self._unused: dict[bytes, Row] = {}  # not yet in the training set, oldest first
        self._retried: dict[bytes, Row] = {}
        self._adopted = 0  # every success up to this id is in the training set
        self._doubtful: list[tuple[np.ndarray, Outcome]] | None = None
        self.nreused = self._failures_reused = 0

    def agree_on(self, shape: tuple[int, ...] | None) -> tuple[int, ...] | None:
        """Returns the shape of the output: the one that the call expects, or else the store's."""
        if (store := self._store) is None:
            return shape
        if shape is not None:
            if store.shape is not None and np.prod(shape) != np.prod(store.shape):
                raise store.mismatch(f"outputs of shape {store.shape}", f"{shape}")
            self._shape = shape
        elif store.shape is not None:
            self._doubtful = []
        # A store of nothing but failures tells of a broken set-up, which may be mended by now.
        if not all(self._has_failed(row.outcome) for row in store.rows):
            self._unused = {row.x.tobytes(): row for row in store.rows}
            _log.warning("Reusing the %d simulations in %s.", len(store.rows), store.path)
        return self._shape

    def settle(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        if self._store is not None and self._store.shape is None:
            self._store.settle(shape)

    def take(self, x: np.ndarray) -> Row | None:
        """The stored simulation at x, unless there is none or it is to be run again."""
        if (row := self._unused.pop(x.tobytes(), None)) is None:
            return None
        if self._has_failed(row.outcome):
            if self._retry_failed:
                self._retried[x.tobytes()] = row
                return None
            self._failures_reused += 1
        self.nreused += 1
        return row

    def adopt(self, inherited: int) -> list[Row]:
        """The stored successes up to this id that the search has not asked for.

        They are those of other calls. They join once the replay is over, or in a later replay at
        the same moment, since joining changes which points the threads ask for.
        """
        if inherited <= self._adopted:
            return []
        self._adopted = inherited
        rows = [row for row in self._unused.values() if row.id <= inherited]
        return [self._unused.pop(r.x.tobytes()) for r in rows if not self._has_failed(r.outcome)]

    def keep(self, finished: list[tuple[np.ndarray, Outcome]]) -> list[int]:
        """Store new outcomes. Returns for each the id up to which `adopt` is then due."""
        if self._store is None:
            return [0] * len(finished)
        new, inherited = [], []
        for x, outcome in finished:
            earlier = self._retried.pop(x.tobytes(), None)
            if earlier is not None and self._has_failed(outcome):
                inherited.append(earlier.inherited)  # nothing has changed, so the replay goes on
                continue
            inherited.append(self._store.inherited)
            if not isinstance(outcome, Lost):
                new.append((x, outcome))
        if new := self._vouch_for(new, self._store):
            self._store.add(new)
        return inherited

    def advice(self) -> str:
        if not self._failures_reused:
            return ""
        return (
            f"{self._failures_reused} stored failures were not run again. If their cause is "
            "mended, pass retry_failed=True."
        )

    def _has_failed(self, outcome: Outcome) -> bool:
        return failure(outcome, self._shape) is not None

    def _vouch_for(
        self, finished: list[tuple[np.ndarray, Outcome]], store: Store
    ) -> list[tuple[np.ndarray, Outcome]]:
        """Hold back what may come from another simulator than the store's.

        That shows only in the outputs. So in a resumed search, the ones of another shape wait for
        one of the store's shape to show that they were mere failures.
        """
        if self._doubtful is None:
            return finished
        held = self._doubtful = self._doubtful + finished
        outputs = [outcome for _, outcome in held if not isinstance(outcome, str)]
        if not all(self._has_failed(output) for output in outputs):
            self._doubtful = None
        elif len(outputs) >= _CHANGED and finished:
            raise store.mismatch(f"outputs of shape {self._shape}", f"{outputs[0].shape}")
        elif outputs:
            return []
        else:
            self._doubtful = []
        return held
