"""A thread's objective on the shared simulations, and which of them its model may use."""

import numpy as np

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._surrogate.training import HUGE, TrainingSet

_STEEPEST = 1e3  # rise over the first radius, in sizes of the objective
_HIGHEST_JUMP = 10  # rise over no distance at all, likewise
_NEAR = 3  # first radii; a farther point may be level with the center by symmetry
_APART = 1.5  # the least ratio of two distances that shows how the rise depends on them
_DEGREE = 5  # the highest power of the distance that counts as a slope


class Values:
    """Maps the number of a simulation to its objective: infinite if it has none.

    Many simulators report a failure as a huge number. One such point would ruin a fit, so a point
    that lies far higher than its distance can explain is treated as having failed.
    """

    def __init__(self, training: TrainingSet, objective: Objective, first_radius: float) -> None:
        self._training, self.objective, self._first_radius = training, objective, first_radius
        self._known: dict[int, float] = {}
        self._size = 0.0  # the largest |f| at any center, or rise of a slope that proved real
        self._gentlest = np.inf  # change seen nearby, scaled as a quadratic's to the first radius

    def __getitem__(self, number: int) -> float:
        if number not in self._known:
            value = np.inf
            if self._training.y[number] is not None:
                value = self.objective.value(*self._training.simulation(number))
            if abs(value) < 1 / HUGE:  # the squares of its slopes would underflow
                value = 0.0
            self._known[number] = value if abs(value) < HUGE else np.inf
        return self._known[number]

    def are_tame(self, center: int, numbers: np.ndarray) -> np.ndarray:
        """For each simulation, whether it can lie on one smooth surface with the center."""
        training, value = self._training, self[center]
        if not len(numbers):
            return np.zeros(0, bool)
        rises = np.array([self[number] for number in numbers.tolist()]) - value
        lengths = np.linalg.norm(training.u(numbers) - training.u(center), axis=1)
        lengths /= self._first_radius
        changes = np.abs(rises) / lengths**2  # NaN for the center itself
        is_near = (changes > 0) & (lengths <= _NEAR)
        self._gentlest = changes[is_near].min(initial=self._gentlest)
        self._size = max(self._size, abs(value))
        gentlest = self._gentlest if self._gentlest < np.inf else 0.0
        reach = np.maximum(_STEEPEST * np.maximum(lengths, lengths**2), _HIGHEST_JUMP)
        is_finite = np.isfinite(rises)
        if not (self._size or gentlest):
            return is_finite
        is_high = is_finite & (rises > max(self._size, gentlest) * reach)
        self._size = max(self._size, _steepness(rises[is_high], lengths[is_high]))
        return is_finite & (rises <= max(self._size, gentlest) * reach)

    def forget(self) -> None:
        self._known.clear()


def _steepness(rises: np.ndarray, lengths: np.ndarray) -> float:
    """If some of these high points lie on a real slope, its rise over the first radius; else 0.

    A slope falls towards the center, like a low power of the distance. A mark of failure does not.
    """
    farther, higher = np.divide.outer(lengths, lengths), np.divide.outer(rises, rises)
    on_slope = (farther > _APART) & (np.sqrt(farther) < higher) & (higher < farther**_DEGREE)
    slopes = (rises / np.maximum(lengths, lengths**2))[on_slope.any(axis=1)]
    return float(slopes.min()) if slopes.size else 0.0
