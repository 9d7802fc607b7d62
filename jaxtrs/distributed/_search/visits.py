"""The points that a thread has simulated, and how far each is from meeting the constraints."""

import numpy as np

from jaxtrs.distributed._surrogate.merit import Merit


class Visits:
    """Without constraints, every point is feasible.

    Attributes:
        numbers: Those of its simulations that have a value, oldest first.
        lengths: For each row, the size of its gradient hereabouts.
        tolerances: For each row, the violation that counts as none.
    """

    def __init__(self, values: Merit) -> None:
        self._values = values
        self.numbers: list[int] = []
        self.lengths, self.tolerances = np.ones(()), np.zeros(())

    def violations(self, number: int) -> np.ndarray:
        return self._values.rows.violations(self._values.rows_of(number))

    def is_feasible(self, number: int) -> bool:
        return bool(np.all(self.violations(number) <= self.tolerances))

    def distance_outside(self, number: int) -> float:
        return float(np.max(self.violations(number) / self.lengths, initial=0))

    def best(self) -> int:
        """Its lowest feasible point, or failing that the nearest to being feasible."""
        if feasible := [number for number in self.numbers if self.is_feasible(number)]:
            return min(feasible, key=self._values.unpenalized.__getitem__)
        return min(self.numbers, key=self.distance_outside)
