"""What a thread minimises: φ of `penalty`, on the shared simulations."""

import numpy as np

from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._surrogate.penalty import Prices
from jaxtrs.distributed._surrogate.training import HUGE, TrainingSet
from jaxtrs.distributed._surrogate.values import Values


class Lagrangian:
    """F + weightsᵀc. The weights are the thread's latest estimate of the multipliers."""

    def __init__(self, objective: Objective, rows: Rows) -> None:
        self._objective, self._rows = objective, rows
        self.weights = np.zeros(0)

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        return self._objective.value(x, y) + self.weights @ self._rows.values(x, y)

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_x, in_y = self._objective.partials(x, y)
        if not self.weights.any():
            return in_x, in_y
        rows_in_x, rows_in_y = self._rows.partials(x, y, self.weights)
        return in_x + rows_in_x, in_y + rows_in_y


class _Magnitude:
    """Σ|c|, plus the sides' sizes. It is huge where a simulator returns 1e30 to mean failure."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        values = self._rows.at(x, y)
        sides = np.r_[self._rows.lower, self._rows.upper]
        return float(np.abs(values).sum() + np.abs(sides[np.abs(sides) < HUGE]).sum())

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._rows.partials(x, y, np.sign(self._rows.at(x, y)))


class Merit(Values):
    """Maps the number of a simulation to φ, at the thread's present prices.

    Attributes:
        unpenalized: Maps it to f.
        prices: None until the thread has a model to set them by. Until then φ is f.
    """

    objective: Lagrangian

    def __init__(
        self, training: TrainingSet, objective: Objective, rows: Rows, first_radius: float
    ) -> None:
        super().__init__(training, Lagrangian(objective, rows), first_radius)
        self.rows, self.unpenalized = rows, Values(training, objective, first_radius)
        self._magnitudes = Values(training, _Magnitude(rows), first_radius)
        self.prices: Prices | None = None

    def __getitem__(self, number: int) -> float:
        if not self.rows:
            return self.unpenalized[number]
        if self.unpenalized[number] == np.inf or self._magnitudes[number] == np.inf:
            return np.inf
        cost = 0.0 if self.prices is None else self.prices.cost(self.rows_of(number))
        return self.unpenalized[number] + cost

    def is_lower(self, number: int, other: int) -> bool:
        """Until there are prices, f is a reason to move only between feasible points."""
        is_unpriced = self.rows and self.prices is None
        if is_unpriced and any(
            self.rows.violations(self.rows_of(n)).any() for n in (number, other)
        ):
            return False
        return self[number] < self[other]

    def at(self, x: np.ndarray, y: np.ndarray) -> float:
        """φ for an output that was predicted, not simulated."""
        assert self.prices is not None
        return self.unpenalized.objective.value(x, y) + self.prices.cost(self.rows.values(x, y))

    def rows_of(self, number: int) -> np.ndarray:
        return self.rows.at(*self._training.simulation(number))

    def are_tame(self, center: int, numbers: np.ndarray) -> np.ndarray:
        are_tame = self.unpenalized.are_tame(center, numbers)
        return are_tame & self._magnitudes.are_tame(center, numbers) if self.rows else are_tame

    def forget(self) -> None:
        self.unpenalized.forget()
        self._magnitudes.forget()
