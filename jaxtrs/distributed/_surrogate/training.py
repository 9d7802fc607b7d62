"""The training set: every simulation so far, shared by all threads."""

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from jaxtrs.distributed._problem.space import Space

HUGE = 1e150  # an output or objective beyond this stands for a failure; its square would overflow


class _Table:
    """The plain coordinates of each point, and whether it failed, with room to grow."""

    def __init__(self, size: int) -> None:
        self.plain, self.failed = np.empty((64, size)), np.empty(64, bool)

    def set(self, number: int, plain: np.ndarray, failed: bool) -> None:
        if number == len(self.plain):
            self.plain = np.concatenate([self.plain, self.plain])
            self.failed = np.concatenate([self.failed, self.failed])
        self.plain[number], self.failed[number] = plain, failed


class TrainingSet:
    """Points by number, in the order in which they were received, as seen in one `space`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.x: list[np.ndarray] = []
        self.y: list[np.ndarray | None] = []  # None where the simulation failed
        self.inherited: list[int] = []  # the numbers of those that an earlier search left
        self._numbers: dict[bytes, int] = {}
        self._table = _Table(space.size)

    def __len__(self) -> int:
        return len(self.x)

    def view(self) -> Self:
        """The same points, now and later, for a thread that may change its `space`."""
        return copy.copy(self)

    def add(self, x: np.ndarray, y: np.ndarray | None) -> None:
        if y is not None and np.abs(y).max() >= HUGE:
            y = None
        self._table.set(len(self), self.space.plain(x), y is None)
        self._numbers[x.tobytes()] = len(self)
        self.x.append(x)
        self.y.append(y)

    def find(self, x: np.ndarray) -> int | None:
        return self._numbers.get(x.tobytes())

    def u(self, numbers: ArrayLike) -> np.ndarray:
        return self.space.from_plain(self._table.plain[np.asarray(numbers, int)])

    def simulation(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The point and the output of one that succeeded."""
        y = self.y[number]
        assert y is not None
        return self.x[number], y

    def outputs(self, numbers: np.ndarray | list[int]) -> np.ndarray:
        """The outputs of successful simulations, as the rows of a matrix."""
        return np.array([self.y[number] for number in numbers]).reshape(len(numbers), -1)

    def distances(self, number: int, to_failures: bool = False) -> np.ndarray:
        """From one point to all, in u. By default they are infinite to those that failed."""
        plain, failed = self._table.plain[: len(self)], self._table.failed[: len(self)]
        distances = cdist(plain[number, None], plain, w=self.space.scale**-2)[0]
        return distances if to_failures else np.where(failed, np.inf, distances)
