"""Where simulations wait while another program has the store locked.

Each batch is a small store of its own beside the main one. It appears whole and never changes, so
whoever finds it may copy it into the main store and then delete it.
"""

import sqlite3
import time
import uuid
from pathlib import Path

from jaxtrs.distributed._store import file
from jaxtrs.distributed._store.file import Problem, Row


def paths(store: Path) -> list[Path]:
    """Oldest first."""
    prefix = f"{store.name}.pending-"
    return sorted(path for path in store.parent.iterdir() if path.name.startswith(prefix))


def put(store: Path, problem: Problem, rows: list[Row]) -> None:
    name = f"{time.time_ns():020d}-{uuid.uuid4().hex[:8]}"
    with file.draft(store, problem) as draft:
        file.write(draft, rows, problem.shape, patience=0)
        draft.rename(store.with_name(f"{store.name}.pending-{name}"))


def read(batches: list[Path]) -> tuple[list[Row], tuple[int, ...] | None]:
    """Their rows, and the shape of the output if one of them knows it."""
    rows, shape = [], None
    for path in batches:
        try:
            contents = file.read(path)
        except (sqlite3.OperationalError, FileNotFoundError):
            if path.exists():
                raise
            continue  # it is in the main store by now
        if contents is not None:
            rows += contents[1]
            shape = contents[0].shape if shape is None else shape
    return rows, shape


def absorb(store: Path, patience: float) -> None:
    """Move all batches into the store. Raises if it is still locked."""
    if batches := paths(store):
        file.write(store, [], None, patience)  # before the work of reading them
        file.write(store, *read(batches), patience)
        for path in batches:
            path.unlink(missing_ok=True)
