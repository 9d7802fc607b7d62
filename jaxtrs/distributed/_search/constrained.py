"""The trust region of a thread under constraints, which minimises φ and must end feasible."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.feasibility import step_inside
from jaxtrs.distributed._search.kinks import is_at_kink
from jaxtrs.distributed._search.multipliers import estimate_multipliers
from jaxtrs.distributed._search.pricing import Pricing
from jaxtrs.distributed._search.region import Asking, Region, Settings, Standing, Trial
from jaxtrs.distributed._surrogate.constrained import ConstrainedModel
from jaxtrs.distributed._surrogate.merit import Merit
from jaxtrs.distributed._surrogate.penalty import Prices
from jaxtrs.distributed._surrogate.training import TrainingSet

_FAR = 0.2  # first radii
_TOLERANCE = 1e-3  # last radii, by which a feasible point may miss a constraint


class ConstrainedRegion(Region):
    """`value` is φ at the center, and so changes with the prices."""

    values: Merit
    model: ConstrainedModel
    is_constrained = True

    def __init__(
        self,
        rows: Rows,
        training: TrainingSet,
        objective: Objective,
        start: np.ndarray,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(training, objective, start, settings, rng)
        self.rows, self.values = rows, Merit(training, objective, rows, settings.radius)
        self.pricing = Pricing(self)
        self._fun = np.inf
        self._tolerances = np.zeros(())  # for each row, the violation that counts as none
        self._sensitivities = np.full((), np.nan)  # d(fun)/d(side), once it has converged
        self._visited: list[int] = []  # its own simulations that have a value
        self._has_failed = False  # at one of its latest points

    @property
    def row_values(self) -> np.ndarray:
        assert self.center is not None
        return self.values.rows_of(self.center)

    @property
    def fun(self) -> float:
        return self._fun

    @property
    def violation(self) -> float:
        return np.nan if self.center is None else float(self.violations(self.center).max())

    @property
    def standing(self) -> Standing:
        if self.center is None or self.is_feasible(self.center):
            return super().standing
        return Standing(is_infeasible=True, level=self.violation)

    @property
    def multipliers(self) -> tuple[Any, ...]:
        return self.rows.spread(self._sensitivities)

    def violations(self, number: int) -> np.ndarray:
        return self.rows.violations(self.values.rows_of(number))

    def is_feasible(self, number: int) -> bool:
        return bool(np.all(self.violations(number) <= self._tolerances))

    def look(self, points: Sequence[np.ndarray]) -> None:
        center = self.center
        super().look(points)
        self._visited += self._seen
        self._has_failed = len(self._seen) < len(points)
        if center is not None and self.values.prices is None:  # f alone is no reason to move
            self.move_to(center)

    def move_to(self, number: int) -> None:
        super().move_to(number)
        self._fun = self.values.unpenalized[number]

    def reprice(self, prices: Prices) -> None:
        assert self.center is not None
        self.values.prices = prices
        self.value, self.first_value = self.values[self.center], self.values[self._visited[0]]

    def go_to_lowest(self) -> None:
        """Of its own points, at the present prices."""
        before, lowest = self.u, min(self._visited, key=self.values.__getitem__)
        if lowest != self.center:
            self.move_to(lowest)
            distance = float(np.linalg.norm(self.u - before))
            self.resize(max(self.radius, min(distance, self.settings.radius)))

    def plan(self) -> Trial:
        self.pricing.update(self._has_failed)
        self._tolerances = self.pricing.change_over(_TOLERANCE * self.last_radius)
        return super().plan()

    def is_far_outside(self) -> bool:
        distances = self.rows.violations(self.row_values) / self.pricing.lengths
        return bool(distances.max() > _FAR * self.settings.radius)

    def is_at_kink(self) -> bool:
        return is_at_kink(self)

    def tighten(self) -> bool:
        return self.pricing.tighten()

    def conclude(self, ending: Ending) -> Asking[Ending]:
        """A thread has converged only if it is feasible."""
        has_model = self.values.prices is not None  # it has none if no variable is free
        if has_model and ending in (Ending.CONVERGED, Ending.BLOCKED):
            yield from self._step_inside()
        assert self.center is not None
        if ending is not Ending.CONVERGED:
            return ending
        if not self.is_feasible(self.center):
            return Ending.STALLED if self.is_feasible(self._best_visited()) else Ending.INFEASIBLE
        if has_model:
            self._sensitivities = estimate_multipliers(self)
        return ending

    def release(self, converged: bool) -> None:
        if self._visited and not converged:  # the center may have overshot a constraint
            self.move_to(self._best_visited())
        self._visited = []
        super().release(converged)

    def _new_model(self, outputs: int) -> ConstrainedModel:
        return ConstrainedModel(self.training, self.values, outputs)

    def _step_inside(self) -> Asking[None]:
        if self.blur > self.radius:  # the slopes are lost in the noise
            self.resize(self.blur)
        exact = self.pricing.change_over(_TOLERANCE * self.last_radius)
        # A margin keeps noise from violating an inequality, but an equality has no room for one.
        is_equality = self.rows.lower == self.rows.upper
        self._tolerances = exact + is_equality * self.pricing.hidden_gaps()
        self.move_to((yield from step_inside(self, aims=is_equality * exact)))

    def _best_visited(self) -> int:
        """Its lowest feasible point, or failing that the nearest to being feasible."""
        if feasible := [number for number in self._visited if self.is_feasible(number)]:
            return min(feasible, key=self.values.unpenalized.__getitem__)
        return min(self._visited, key=lambda n: np.max(self.violations(n) / self.pricing.lengths))
