"""Times simulations from when they begin, which only their workers know."""

import contextlib
import os
import tempfile
import time
import uuid
from pathlib import Path

from jaxtrs.distributed._running.runner import Job


class Clock:
    """A worker marks the start of a job by writing its process id to a file.

    A future cannot tell this: a process pool calls it running while it still waits in a queue.
    """

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        self._folder = tempfile.TemporaryDirectory(prefix="jaxtrs-", ignore_cleanup_errors=True)
        self._marks: dict[Job, Path] = {}
        self._begun: dict[Job, float] = {}

    def watch(self, job: Job) -> str:
        """The path of the file that the job's worker is to write."""
        os.makedirs(self._folder.name, exist_ok=True)  # systems sweep old temporary folders
        self._marks[job] = Path(self._folder.name, uuid.uuid4().hex)
        return str(self._marks[job])

    def overdue(self, job: Job) -> bool:
        if self._timeout is None:
            return False
        if job not in self._begun and self._marks[job].exists():
            self._begun[job] = time.monotonic()
        return job in self._begun and time.monotonic() - self._begun[job] > self._timeout

    def forget(self, job: Job) -> int | None:
        """Returns the id of the process in which the job began, if it did."""
        mark, pid = self._marks.pop(job), None
        self._begun.pop(job, None)
        with contextlib.suppress(OSError, ValueError):
            pid = int(mark.read_text())
            mark.unlink()
        return pid

    def close(self) -> None:
        self._folder.cleanup()
