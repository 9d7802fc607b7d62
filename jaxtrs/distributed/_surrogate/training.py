"""The training set: every simulation so far, shared by all threads."""

import numpy as np
from scipy.spatial.distance import cdist

from jaxtrs.distributed._problem.space import Space

HUGE = 1e150  # an output or objective beyond this stands for a failure; its square would overflow


class TrainingSet:
    """Points by number, in the order in which they were received."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.x: list[np.ndarray] = []
        self.y: list[np.ndarray | None] = []  # None where the simulation failed
        self._numbers: dict[bytes, int] = {}
        self._u = np.empty((64, space.size))
        self._failed = np.empty(64, bool)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def u(self) -> np.ndarray:
        return self._u[: len(self)]

    def add(self, x: np.ndarray, y: np.ndarray | None) -> None:
        number = len(self)
        if y is not None and np.abs(y).max() >= HUGE:
            y = None
        if number == len(self._u):
            self._u = np.concatenate([self._u, self._u])
            self._failed = np.concatenate([self._failed, self._failed])
        self._u[number], self._failed[number] = self.space.to_u(x), y is None
        self._numbers[x.tobytes()] = number
        self.x.append(x)
        self.y.append(y)

    def rescale(self, space: Space) -> None:
        """Change to other coordinates for the same variables."""
        self.space = space
        self._u[: len(self)] = space.to_u(np.array(self.x))

    def find(self, x: np.ndarray) -> int | None:
        return self._numbers.get(x.tobytes())

    def simulation(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """The point and the output of one that succeeded."""
        y = self.y[number]
        assert y is not None
        return self.x[number], y

    def outputs(self, numbers: np.ndarray | list[int]) -> np.ndarray:
        """The outputs of successful simulations, as the rows of a matrix."""
        return np.array([self.y[number] for number in numbers]).reshape(len(numbers), -1)

    def distances(self, u: np.ndarray) -> np.ndarray:
        """From `u` to every point; infinite to those that failed."""
        return np.where(self._failed[: len(self)], np.inf, cdist(u[None], self.u)[0])
