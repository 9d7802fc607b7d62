"""What every way of running simulations offers."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from jaxtrs.distributed._running.worker import Outcome


class Lost(str):
    """Why the machinery gave no outcome. Unlike a failure, it says nothing about the point."""


@dataclass(eq=False)
class Job:
    """A point to simulate. The future that holds its outcome leads back to it, and to no other."""

    x: np.ndarray
    losses: int = 0  # how often its outcome has been `Lost`
    suspect: bool = False  # whether it has been on a worker that died


Finished = list[tuple[Job, Outcome]]


class Runner(Protocol):
    broken: str | None
    """Why it can take no more jobs, once it cannot."""

    @property
    def busy(self) -> bool:
        """Whether `collect` has more to give."""

    def submit(self, job: Job) -> None: ...

    def collect(self, wait: bool) -> Finished:
        """The jobs that have ended since the last call. May be empty even after a `wait`."""

    def close(self) -> None:
        """Give up the jobs that remain, and end whatever the runner itself has started."""


def poll_interval(timeout: float | None) -> float:
    """Seconds for which `collect` waits before it looks at its clocks and workers again."""
    return 1.0 if timeout is None else min(max(timeout / 10, 0.01), 1.0)
