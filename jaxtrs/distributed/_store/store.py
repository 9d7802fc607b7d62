"""The SQLite file that keeps every simulation. docs/distributed.md describes its format."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._result import Simulations
from jaxtrs.distributed._running import Outcome

VERSION = 1
_APPLICATION_ID = b"jtrs"  # in the header, where it can be read without opening the database
_FLOAT = "<f8"

_TABLES = (
    "CREATE TABLE problem (variables INTEGER NOT NULL, shape TEXT, label TEXT)",
    """CREATE TABLE simulations (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        x BLOB NOT NULL UNIQUE,
        y BLOB,
        shape TEXT,
        reason TEXT,
        inherited INTEGER NOT NULL
    )""",
)


class Row(NamedTuple):
    id: int
    x: np.ndarray
    outcome: Outcome
    inherited: int  # the highest id in the store when the call that made this row opened it


class Store:
    """An open store. Each write is on the disk when its method returns."""

    def __init__(self, path: str | os.PathLike[str], variables: int, label: str | None) -> None:
        """Open the store, or create it. One that is for another problem raises, unchanged."""
        self.path = Path(path)
        self._database = _connect(self.path)
        try:
            with _readable(self.path):
                if _version(self._database, self.path) == 0:
                    self._create(variables, label)
                self.shape = self._check(variables, label)
                self.rows = list(_rows(self._database))
        except BaseException:
            self.close()
            raise
        self.inherited = self.rows[-1].id if self.rows else 0

    def _create(self, variables: int, label: str | None) -> None:
        with self._database as database:
            database.execute("BEGIN IMMEDIATE")
            database.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}")
            database.execute(f"PRAGMA user_version = {VERSION}")
            for table in _TABLES:
                database.execute(table)
            database.execute("INSERT INTO problem VALUES (?, NULL, ?)", (variables, label))

    def _check(self, variables: int, label: str | None) -> tuple[int, ...] | None:
        stored_variables, shape, stored_label = _problem(self._database)
        if stored_variables != variables:
            raise self.mismatch(f"{stored_variables} variables", f"{variables}")
        if stored_label != label:
            raise self.mismatch(f"the label {stored_label!r}", f"{label!r}")
        return shape

    def mismatch(self, stored: str, given: str) -> ValueError:
        return ValueError(
            f"The store {self.path} is for a problem with {stored}, but this one has {given}. "
            "It was left as it is; give `store` a new file."
        )

    def add(self, simulations: Iterable[tuple[np.ndarray, Outcome]]) -> None:
        """Write the simulations, in place of any earlier ones at their points."""
        values = [(_bytes(x), *_columns(outcome), self.inherited) for x, outcome in simulations]
        with self._database as database:
            database.executemany("REPLACE INTO simulations VALUES (NULL, ?, ?, ?, ?, ?)", values)

    def settle(self, shape: tuple[int, ...]) -> None:
        """Record the shape of the simulator's output, once it is known."""
        with self._database as database:
            database.execute("UPDATE problem SET shape = ?", (json.dumps(shape),))
        self.shape = shape

    def close(self) -> None:
        self._database.close()


def read_store(path: str | os.PathLike[str]) -> Simulations:
    """Read the simulations in a store, in the order in which they finished.

    It is safe to call while a search is writing to the store.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"There is no store at {path}.")
    with contextlib.closing(_connect(path)) as database, _readable(path):
        if _version(database, path) == 0:
            raise ValueError(f"{path} is empty, not a jaxtrs store.")
        rows = list(_rows(database))
        variables, shape, _ = _problem(database)
    x = np.array([row.x for row in rows]).reshape(len(rows), variables)
    return Simulations.of(x, [row.outcome for row in rows], shape)


def _connect(path: Path) -> sqlite3.Connection:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder for the store {path} does not exist.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not a jaxtrs store.")
    # Opening a database can change it, by rolling back a journal, so the header is read first.
    if path.exists():
        with path.open("rb") as file:
            header = file.read(72)
        if header and (header[:16], header[68:]) != (b"SQLite format 3\0", _APPLICATION_ID):
            raise ValueError(f"{path} is not a jaxtrs store. It was left as it is.")
    with _readable(path):
        # The default rollback journal, unlike WAL, works on the network file systems of clusters.
        return sqlite3.connect(path, timeout=60)


@contextlib.contextmanager
def _readable(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise ValueError(f"The store {path} cannot be used: {error}.") from error


def _version(database: sqlite3.Connection, path: Path) -> int:
    """The format's version, or 0 for an empty file."""
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise ValueError(
            f"The store {path} has format version {version}, and this jaxtrs reads up to "
            f"{VERSION}. It was left as it is; upgrade jaxtrs."
        )
    return version


def _problem(database: sqlite3.Connection) -> tuple[int, tuple[int, ...] | None, str | None]:
    variables, shape, label = database.execute("SELECT * FROM problem").fetchone()
    return variables, None if shape is None else tuple(json.loads(shape)), label


def _rows(database: sqlite3.Connection) -> Iterator[Row]:
    query = "SELECT id, x, y, shape, reason, inherited FROM simulations ORDER BY id"
    for number, x, y, shape, reason, inherited in database.execute(query).fetchall():
        outcome = reason if y is None else np.frombuffer(y, _FLOAT).reshape(json.loads(shape))
        yield Row(number, np.frombuffer(x, _FLOAT), outcome, inherited)


def _columns(outcome: Outcome) -> tuple[bytes | None, str | None, str | None]:
    if isinstance(outcome, str):
        # An error's text can hold undecodable bytes of a simulator's log, which SQLite refuses.
        return None, None, outcome.encode(errors="replace").decode()
    return _bytes(outcome), json.dumps(outcome.shape), None


def _bytes(array: np.ndarray) -> bytes:
    return array.astype(_FLOAT).tobytes()
