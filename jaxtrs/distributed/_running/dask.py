"""Simulations on a Dask cluster.

When a worker dies, Dask runs its tasks again elsewhere, and after a few deaths it fails them all,
those that only waited there included. So each task keeps a note with the scheduler: that it has
begun, then its outcome. A task that finds its own note reports it and does not simulate again.
"""

import contextlib
import uuid
from concurrent.futures import CancelledError
from typing import Any

import numpy as np

from jaxtrs._optional import require
from jaxtrs.distributed._running.runner import Finished, RunnerBroken
from jaxtrs.distributed._running.worker import Outcome, Simulator, attempt_within

_BEGUN = "its worker died"  # the outcome, unless the task lives to replace it


def _task(
    note: tuple[str, str], timeout: float | None, simulate: Simulator, x: np.ndarray
) -> Outcome:
    client = require("distributed", "dask").get_client()
    if (earlier := client.get_metadata(list(note), None)) is not None:
        return earlier if isinstance(earlier, str) else np.array(earlier)
    client.set_metadata(list(note), _BEGUN)
    outcome = attempt_within(timeout, simulate, x)
    client.set_metadata(list(note), outcome if isinstance(outcome, str) else outcome.tolist())
    return outcome


class DaskRunner:
    def __init__(self, simulate: Simulator, client: Any, timeout: float | None) -> None:
        self._simulate, self._client, self._timeout = simulate, client, timeout
        self._notes = f"jaxtrs-{uuid.uuid4().hex}"

    def run(self, points: np.ndarray) -> Finished:
        dask = require("distributed", "dask")
        rows: dict[Any, int] = {}

        def submit(row: int) -> Any:
            note = (self._notes, str(row))
            arguments = (note, self._timeout, self._simulate, points[row])
            future = self._client.submit(_task, *arguments, key=f"simulate-{uuid.uuid4().hex}")
            rows[future] = row
            return future

        try:
            if self._client.status != "running":
                raise RunnerBroken(f"the Dask client is {self._client.status}")
            self._client.set_metadata([self._notes], {})
            completed = dask.as_completed(map(submit, range(len(points))), loop=self._client.loop)
            for future in completed:
                row = rows.pop(future)
                if future.status != "error":
                    yield {row: future.result()}
                elif not isinstance(error := future.exception(), dask.KilledWorker):
                    yield {row: f"the executor raised {type(error).__name__}: {error}"}
                elif (note := self._client.get_metadata([self._notes, str(row)], None)) is None:
                    completed.add(submit(row))  # it only waited on the workers that died
                else:
                    yield {row: note if isinstance(note, str) else np.array(note)}
        except (CancelledError, OSError) as error:  # the scheduler is gone
            raise RunnerBroken(error) from error
        finally:
            if rows and self._client.status == "running":
                with contextlib.suppress(OSError):
                    self._client.cancel(list(rows))

    def close(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError):
                self._client.set_metadata([self._notes], None)
