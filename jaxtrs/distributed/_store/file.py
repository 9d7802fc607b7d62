"""One SQLite file of simulations. docs/distributed-store.md describes its format.

Only SQLite may open the file while it can be in use: closing any other descriptor of it would drop
every lock that this process holds on it.
"""

import contextlib
import json
import os
import sqlite3
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._running import Outcome
from jaxtrs.distributed._store.fingerprint import Fingerprint

# A store has the lowest version that can hold it, so that older releases open what they can.
_PLAIN, _WITH_BASIS = 1, 2
VERSION = _WITH_BASIS
_APPLICATION_ID = b"jtrs"
_APPLICATION_ID_BYTES = slice(68, 72)  # of SQLite's header
_FLOAT = "<f8"
_READ_PATIENCE = 60.0  # seconds for which opening or reading waits for a writer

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


class Problem(NamedTuple):
    variables: int
    shape: tuple[int, ...] | None  # of the output, once it is known
    label: str | None
    basis: Fingerprint | None  # if the variables are the coefficients of a field


class Row(NamedTuple):
    id: int  # rises in the order of writing, and is ignored when writing
    x: np.ndarray
    outcome: Outcome
    inherited: int  # the highest id in the store when the call that made this row opened it


def create(path: Path, problem: Problem) -> None:
    """Make an empty or missing file a store, unless another call is first to do so."""
    if not path.exists():
        # By a link it appears whole, so that a watcher never finds it empty.
        with draft(path, problem) as whole, contextlib.suppress(OSError):
            os.link(whole, path)
    _initialise(path, problem)  # where there are no links, or the file was there but empty


@contextlib.contextmanager
def draft(path: Path, problem: Problem) -> Iterator[Path]:
    """A new store beside `path`, which nobody else knows of, and which is deleted afterwards."""
    private = path.with_name(f"{path.name}.draft-{uuid.uuid4().hex[:8]}")
    try:
        _initialise(private, problem)
        yield private
    finally:
        private.unlink(missing_ok=True)


def _initialise(path: Path, problem: Problem) -> None:
    with _connect(path, "rwc", _READ_PATIENCE) as database, database:
        database.execute("BEGIN IMMEDIATE")
        if database.execute("PRAGMA user_version").fetchone() == (0,):
            database.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}")
            version = _PLAIN if problem.basis is None else _WITH_BASIS
            database.execute(f"PRAGMA user_version = {version}")
            for table in _TABLES:
                database.execute(table)
            values = (problem.variables, problem.label)
            database.execute("INSERT INTO problem VALUES (?, NULL, ?)", values)
            if (basis := problem.basis) is not None:
                database.execute("CREATE TABLE basis (cells INTEGER NOT NULL, sums BLOB NOT NULL)")
                database.execute(
                    "INSERT INTO basis VALUES (?, ?)", (basis.cells, _bytes(basis.sums))
                )


def write(path: Path, rows: Iterable[Row], shape: tuple[int, ...] | None, patience: float) -> None:
    """Add the rows, in place of any earlier ones at their points, and the shape if it is new."""
    values = [(_bytes(row.x), *_columns(row.outcome), row.inherited) for row in rows]
    with _connect(path, "rw", patience) as database, database:
        database.execute("BEGIN EXCLUSIVE")
        database.executemany("REPLACE INTO simulations VALUES (NULL, ?, ?, ?, ?, ?)", values)
        if shape is not None:
            database.execute(
                "UPDATE problem SET shape = ? WHERE shape IS NULL", [json.dumps(shape)]
            )


def read(path: Path) -> tuple[Problem, list[Row]] | None:
    """None for an empty file. One that is not a store raises, unchanged."""
    _refuse_foreign_journal(path)
    with _connect(path, "rw", _READ_PATIENCE) as database:
        database.execute("BEGIN")  # so that all is read from one state of the file
        if not _is_store(database, path):
            return None
        variables, shape, label = database.execute("SELECT * FROM problem").fetchone()
        query = "SELECT id, x, y, shape, reason, inherited FROM simulations ORDER BY id"
        rows = [_row(*columns) for columns in database.execute(query).fetchall()]
        basis = _read_basis(database)
    shape = None if shape is None else tuple(json.loads(shape))
    return Problem(variables, shape, label, basis), rows


def _read_basis(database: sqlite3.Connection) -> Fingerprint | None:
    if database.execute("PRAGMA user_version").fetchone() != (_WITH_BASIS,):
        return None
    cells, sums = database.execute("SELECT cells, sums FROM basis").fetchone()
    return Fingerprint(cells, np.frombuffer(sums, _FLOAT))


def _connect(path: Path, mode: str, patience: float) -> contextlib.closing[sqlite3.Connection]:
    # The default rollback journal, unlike WAL, needs no shared memory, which network file systems
    # lack. It does need their locks to work.
    address = f"{path.absolute().as_uri()}?mode={mode}"
    return contextlib.closing(sqlite3.connect(address, timeout=patience, uri=True))


def _refuse_foreign_journal(path: Path) -> None:
    """Opening a database for writing applies its journal. Leave that of another program alone."""
    if not any(Path(f"{path}{suffix}").exists() for suffix in ("-journal", "-wal")):
        return
    try:
        with _connect(path, "ro", _READ_PATIENCE) as database:
            database.execute("BEGIN")
            _is_store(database, path)
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname != "SQLITE_READONLY_ROLLBACK":
            raise
        # Its writer crashed, so no connection has a lock to lose.
        with path.open("rb") as file:
            if file.read(_APPLICATION_ID_BYTES.stop)[_APPLICATION_ID_BYTES] != _APPLICATION_ID:
                raise _foreign(path) from None


def _is_store(database: sqlite3.Connection, path: Path) -> bool:
    """False for an empty file."""
    try:
        (application,) = database.execute("PRAGMA application_id").fetchone()
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorname == "SQLITE_NOTADB":
            raise _foreign(path) from None
        raise
    if not path.stat().st_size:
        return False
    if application != int.from_bytes(_APPLICATION_ID):
        raise _foreign(path)
    (version,) = database.execute("PRAGMA user_version").fetchone()
    if version > VERSION:
        raise ValueError(
            f"The store {path} has format version {version}, and this jaxtrs reads up to "
            f"{VERSION}. It was left as it is; upgrade jaxtrs."
        )
    return True


def _foreign(path: Path) -> ValueError:
    return ValueError(f"{path} is not a jaxtrs store. It was left as it is.")


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn SQLite's errors into ones that name the store."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder for the store {path} does not exist.")
    if path.is_dir():
        raise ValueError(f"{path} is a folder, not a jaxtrs store.")
    try:
        yield
    except sqlite3.DatabaseError as error:
        raise ValueError(f"The store {path} cannot be used: {error}.") from error


def _row(number: int, x: bytes, y: bytes | None, shape: str, reason: str, inherited: int) -> Row:
    outcome = reason if y is None else np.frombuffer(y, _FLOAT).reshape(json.loads(shape))
    return Row(number, np.frombuffer(x, _FLOAT), outcome, inherited)


def _columns(outcome: Outcome) -> tuple[bytes | None, str | None, str | None]:
    if isinstance(outcome, str):
        # An error's text can hold undecodable bytes of a simulator's log, which SQLite refuses.
        return None, None, outcome.encode(errors="replace").decode()
    return _bytes(outcome), json.dumps(outcome.shape), None


def _bytes(array: np.ndarray) -> bytes:
    return array.astype(_FLOAT).tobytes()
