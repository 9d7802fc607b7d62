"""What every way of running simulations offers."""

from collections.abc import Generator
from typing import Protocol

import numpy as np

from jaxtrs.distributed._running.worker import Outcome

# Yields the outcomes that have come in since it last did, by the row of their point.
Finished = Generator[dict[int, Outcome], None, None]


class Runner(Protocol):
    def run(self, points: np.ndarray) -> Finished:
        """Simulate each row once. Closing the generator gives up those that remain."""

    def close(self) -> None:
        """End whatever the runner itself has started."""


class RunnerBroken(Exception):
    """The user's executor can take no more work, through no known fault of any one point."""

    def __init__(self, cause: BaseException | str, local_workers: int = 0) -> None:
        super().__init__(cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}")
        self.local_workers = local_workers
        """If it was a pool of local processes, which ours can stand in for, its size."""
