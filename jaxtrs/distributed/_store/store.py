"""The store as a search uses it: a lock held by someone else neither stops it nor loses a row."""

import logging
import os
import sqlite3
import threading
import time
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxtrs.distributed._result import Simulations
from jaxtrs.distributed._running import Outcome
from jaxtrs.distributed._store import file, pending
from jaxtrs.distributed._store.file import Problem, Row
from jaxtrs.distributed._store.fingerprint import Fingerprint

_log = logging.getLogger("jaxtrs.distributed")

# In seconds. A writer that waits keeps new readers out, so it waits briefly and tries again later.
_WRITE_PATIENCE = 1.0
_RETRY_PATIENCE, _RETRY_PAUSE = 0.2, 0.5
_CLOSE_PATIENCE = 5.0


class Store:
    """An open store. Each write is on the disk when its method returns, if the disk takes it.

    Attributes:
        rows: What it held when it was opened.
        inherited: The highest id among those.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        variables: int,
        label: str | None,
        basis: Fingerprint | None = None,
    ) -> None:
        """Open the store, or create it. One that is for another problem raises, unchanged."""
        self.path = Path(path).absolute()  # a simulator in this process may change the directory
        given = Problem(variables, None, label, basis)
        with file.explained(self.path):
            contents = _read(self.path) if self.path.exists() else None
            self._problem, self.rows = contents or self._create(given)
        self._check(given)
        self.inherited = self.rows[-1].id if self.rows else 0
        self._unwritten: list[Row] = []
        self._lock = threading.Lock()  # of the files, between the search and `_catch_up`
        self._catching_up: threading.Thread | None = None
        if pending.paths(self.path):
            self._start_catching_up()

    def _check(self, given: Problem) -> None:
        stored = self._problem
        if _unknowns(stored) != _unknowns(given):
            raise self.mismatch(_unknowns(stored), _unknowns(given))
        if stored.basis and given.basis and not stored.basis.matches(given.basis):
            raise self.mismatch("one prior mean and basis from `pca`", "a different mean or basis")
        if stored.label != given.label:
            raise self.mismatch(f"the label {stored.label!r}", f"{given.label!r}")

    def _create(self, problem: Problem) -> tuple[Problem, list[Row]]:
        strays = pending.paths(self.path)
        if strays and not (self.path.exists() and self.path.stat().st_size):
            raise ValueError(
                f"{strays[0]} holds simulations of an earlier store named {self.path.name}. "
                "Delete or move the files named like it, or give `store` another name."
            )
        file.create(self.path, problem)
        contents = _read(self.path)
        assert contents is not None
        return contents

    @property
    def shape(self) -> tuple[int, ...] | None:
        return self._problem.shape

    def mismatch(self, stored: str, given: str) -> ValueError:
        return ValueError(
            f"The store {self.path} is for a problem with {stored}, but this one has {given}. "
            "It was left as it is; give `store` a new file."
        )

    def add(self, simulations: Iterable[tuple[np.ndarray, Outcome]]) -> None:
        """Write the simulations, in place of any earlier ones at their points."""
        self._unwritten += [Row(0, x, outcome, self.inherited) for x, outcome in simulations]
        try:
            with self._lock:
                self._write(self._unwritten)
        except (sqlite3.DatabaseError, OSError) as error:
            count = len(self._unwritten)
            _log.error("Cannot write to %s (%s). In memory only: %d.", self.path, error, count)
        else:
            self._unwritten = []

    def settle(self, shape: tuple[int, ...]) -> None:
        """Record the shape of the simulator's output, once it is known."""
        self._problem = self._problem._replace(shape=shape)
        self.add([])

    def close(self) -> None:
        if self._unwritten:
            self.add([])
        if (thread := self._catching_up) is not None:
            thread.join(_CLOSE_PATIENCE)
            if thread.is_alive():
                _log.warning("%s is still locked. Keep the .pending files beside it.", self.path)

    def _write(self, rows: list[Row]) -> None:
        if self._catching_up is None:  # otherwise these would overtake those that wait
            try:
                return file.write(self.path, rows, self.shape, _WRITE_PATIENCE)
            except sqlite3.OperationalError as error:
                if not _is_locked(error):
                    raise
            _log.warning("%s is locked. Simulations wait in files beside it.", self.path)
        pending.put(self.path, self._problem, rows)
        self._start_catching_up()

    def _start_catching_up(self) -> None:
        if self._catching_up is None:
            self._catching_up = threading.Thread(target=self._catch_up, daemon=True)
            self._catching_up.start()

    def _catch_up(self) -> None:
        """Move the pending files into the store once it is free, even after the search."""
        while True:
            with self._lock:
                try:
                    pending.absorb(self.path, _RETRY_PATIENCE)
                    locked = False
                except (sqlite3.DatabaseError, OSError, ValueError) as error:
                    if not (locked := _is_locked(error)):
                        _log.error("The .pending files stay beside %s: %s", self.path, error)
                if not locked:
                    self._catching_up = None
                    return
            time.sleep(_RETRY_PAUSE)


def read_store(path: str | os.PathLike[str]) -> Simulations:
    """Read the simulations in a store, in the order in which they finished.

    It is safe to call while a search is writing to the store, from any thread or process.
    For a prior from `pca`, `x` holds the coefficients of the components.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {path}.")
    with file.explained(path):
        if (contents := _read(path)) is None:
            raise ValueError(f"{path} is empty, not a jaxtrs store.")
    problem, rows = contents
    x = np.array([row.x for row in rows]).reshape(len(rows), problem.variables)
    return Simulations.of(x, [row.outcome for row in rows], problem.shape)


def _read(path: Path) -> tuple[Problem, list[Row]] | None:
    """The store as it will be once its pending files are in it."""
    # In this order, a batch that is moved meanwhile is seen twice and not missed.
    waiting, shape = pending.read(pending.paths(path))
    if (contents := file.read(path)) is None:
        return None
    problem, rows = contents
    by_point = {row.x.tobytes(): row for row in rows}
    for number, row in enumerate(waiting, rows[-1].id + 1 if rows else 1):
        by_point[row.x.tobytes()] = row._replace(id=number)
    if problem.shape is None:
        problem = problem._replace(shape=shape)
    return problem, sorted(by_point.values(), key=lambda row: row.id)


def _unknowns(problem: Problem) -> str:
    if problem.basis is None:
        return f"{problem.variables} variables"
    return f"a basis of {problem.variables} components for {problem.basis.cells} cells"


def _is_locked(error: Exception) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
