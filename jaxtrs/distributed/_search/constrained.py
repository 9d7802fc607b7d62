"""A thread under constraints: how it sets the multipliers and the penalties in φ.

The penalties are such that f, with no multiplier against it, would push the thread a short way
past a constraint: the *give*. The multipliers are learnt on the model, which costs no simulation.
Where that is slow to close the gaps, the penalties rise by a factor, the *hardness*.
"""

from collections.abc import Sequence

import numpy as np

from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._search.region import AT_EDGE, Region, Settings, Trial
from jaxtrs.distributed._surrogate.constrained import ConstrainedModel
from jaxtrs.distributed._surrogate.merit import Merit
from jaxtrs.distributed._surrogate.penalty import Prices
from jaxtrs.distributed._surrogate.training import TrainingSet

_GIVE = 0.1  # first radii
_FARTHEST = 10  # radii: a row that is nearly level counts as no farther from its side
_MOST_SHIFT = 10  # gives, by which a multiplier may move the minimum of φ
_UPDATES = 3  # of the multipliers, before each step
_CLOSING = 0.25  # the share of the gaps that those may leave
_HARDENING, _HARDEST = 10.0, 1e8
_CLOSED = 0.1  # last radii: a gap on the model that needs no more updates
_TOLERANCE = 1e-3  # last radii, by which a feasible point may miss a constraint
_ROUNDING = 1e-14  # and the share of a row's value
_CAUTION = 0.1  # radii: how far inside the constraints a step aims, after a failure
_CLEAR = 3  # a change in φ of so many times its noise is real


class ConstrainedRegion(Region):
    """`value` is φ at the center, and so changes with the prices.

    Attributes:
        lengths: For each row, the size of its gradient hereabouts.
        tolerances: For each row, the violation that counts as none.
        multipliers: For each row, d(fun)/d(side). NaN until the thread has converged.
    """

    values: Merit
    model: ConstrainedModel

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
        self.lengths, self.tolerances = np.ones(()), np.zeros(())
        self.multipliers = np.full((), np.nan)
        self._visited: list[int] = []  # its own simulations that have a value
        self._scaled_at = np.full(self.space.size, np.inf)  # where the penalties were last chosen
        self._give, self._fun = _GIVE * settings.radius, np.inf
        self._hardness = self._least_hardness = 1.0
        self._has_failed = False  # at one of its latest points

    @property
    def prices(self) -> Prices:
        assert self.values.prices is not None
        return self.values.prices

    @property
    def fun(self) -> float:
        return self._fun

    @property
    def violation(self) -> float:
        return np.nan if self.center is None else float(self.violations(self.center).max())

    @property
    def standing(self) -> tuple[bool, float]:
        if self.center is None or not self.is_feasible(self.center):
            return True, np.inf if self.center is None else self.violation
        return False, self.fun

    def violations(self, number: int) -> np.ndarray:
        return self.rows.violations(self.values.rows_of(number))

    def is_feasible(self, number: int) -> bool:
        return bool(np.all(self.violations(number) <= self.tolerances))

    def best_visited(self) -> int:
        """Its lowest feasible point, or failing that the nearest to being feasible."""
        if feasible := [number for number in self._visited if self.is_feasible(number)]:
            return min(feasible, key=self.values.plain.__getitem__)
        return min(self._visited, key=lambda number: np.max(self.violations(number) / self.lengths))

    def look(self, points: Sequence[np.ndarray]) -> None:
        center = self.center
        super().look(points)
        self._visited += self._seen
        self._has_failed = len(self._seen) < len(points)
        if center is not None and self.values.prices is None:  # f alone is no reason to move
            self.move_to(center)

    def move_to(self, number: int) -> None:
        super().move_to(number)
        self._fun = self.values.plain[number]

    def plan(self) -> Trial:
        if not np.linalg.norm(self.u - self._scaled_at) < self._give:
            is_first = self.values.prices is None
            self._choose_penalties()
            if is_first:
                self._go_to_lowest()
        self._learn_multipliers()
        if self._has_failed:  # the simulator may fail just past a constraint, so aim inside
            is_inequality = self.rows.lower < self.rows.upper
            inwards = is_inequality * min(1, _CAUTION * self.radius / self._give)
            self._reprice((1 + inwards) * self.prices.multipliers, self.prices.penalties)
        return super().plan()

    def tighten(self) -> bool:
        """Call at the end of a descent. Returns whether gaps remain, and another is to follow."""
        assert self.center is not None
        values = self.values.rows_of(self.center)
        gaps = self.prices.gaps(values)
        if self._are_closed(gaps, self.last_radius) or self._hardness >= _HARDEST:
            return False
        self._reprice(self.prices.forces(values), self.prices.penalties)
        self._harden()
        self.resize(np.clip(2 * np.max(abs(gaps) / self.lengths), self.radius, self.longest_step))
        return True

    def fix_tolerances(self) -> None:
        """For the point that it has come to. Noise cannot be stepped clear of in an equality."""
        is_equality = self.rows.lower == self.rows.upper
        self.tolerances = self.exactness() + is_equality * self._hidden_gaps()

    def exactness(self) -> np.ndarray:
        """The violations that count as none where there is no noise."""
        return self.change_over(_TOLERANCE * self.last_radius)

    def release(self, converged: bool) -> None:
        if self._visited and not converged:  # the center may lie a give outside
            self.move_to(self.best_visited())
        self._visited = []
        super().release(converged)

    def _new_model(self, outputs: int) -> ConstrainedModel:
        return ConstrainedModel(self.training, self.values, outputs)

    def _choose_penalties(self) -> None:
        """From the slopes here, so that no unit of f or of a constraint matters."""
        assert self.center is not None
        rows, values = self.rows, self.values.rows_of(self.center)
        self._scaled_at, reach = self.u.copy(), max(self.radius, self.settings.radius)
        nearest_side = np.minimum(abs(values - rows.lower), abs(values - rows.upper))
        least = np.where(np.isfinite(nearest_side), nearest_side, 0) / (_FARTHEST * reach)
        lengths = np.maximum(np.linalg.norm(self.model.slopes, axis=1), least)
        self.lengths = np.where(lengths > 0, lengths, 1)
        self.tolerances = self.exactness()
        force, prices = self._force(2 * reach), self.values.prices
        multipliers = np.zeros(len(values)) if prices is None else prices.multipliers
        needed = np.max(abs(multipliers) * self.lengths) / (_MOST_SHIFT * force)
        self._hardness = max(self._least_hardness, needed)
        self._reprice(multipliers, self._hardness * force / self._give / self.lengths**2)

    def _force(self, reach: float) -> float:
        """The size of f's gradient hereabouts, which does not vanish at a minimum of f."""
        near = self.nearby(reach)
        changes = np.array([self.values.plain[number] for number in near]) - self.fun
        secants = abs(changes) / self.training.distances(self.u)[near]
        typical = float(np.median(secants)) if near.size else 0.0
        return max(float(np.linalg.norm(self.model.plain_gradient())), typical) or 1.0

    def _learn_multipliers(self) -> None:
        """The method of multipliers, on the model. It repeats while the step is a whole one."""
        distances = []
        for _ in range(_UPDATES):
            problem = self.model.subproblem()
            step = problem.solve(*self.room(), self.radius, self.space.spacing)
            reached = problem.reached(step)
            forces, gaps = problem.prices.forces(reached), problem.prices.gaps(reached)
            self.model.reweigh(forces)
            self._reprice(forces, self.prices.penalties)
            if np.linalg.norm(step) > AT_EDGE * self.radius:
                return
            if self._are_closed(gaps, _CLOSED * self.last_radius):
                return
            distances.append(np.max(abs(gaps) / self.lengths))
        # A model that noise has ruined leaves gaps too, and its predictions fail.
        is_slow = distances[-1] > _CLOSING * distances[0] and all(self.foreseen)
        if is_slow and self._hardness < _HARDEST:
            self._harden()

    def _harden(self) -> None:
        self._hardness *= _HARDENING
        self._reprice(self.prices.multipliers, _HARDENING * self.prices.penalties)
        if self._go_to_lowest() >= self._give:  # softer penalties had let it stray
            self._least_hardness = self._hardness

    def _go_to_lowest(self) -> float:
        """Of its own points, at the new prices. Returns how far that is."""
        before, lowest = self.u, min(self._visited, key=self.values.__getitem__)
        if lowest == self.center:
            return 0.0
        self.move_to(lowest)
        distance = float(np.linalg.norm(self.u - before))
        self.resize(max(self.radius, min(distance, self.settings.radius)))
        return distance

    def _reprice(self, multipliers: np.ndarray, penalties: np.ndarray) -> None:
        assert self.center is not None
        most = _MOST_SHIFT * self._give * self.lengths * penalties
        multipliers = np.clip(multipliers, -most, most)
        self.values.prices = Prices(self.rows.lower, self.rows.upper, multipliers, penalties)
        self.value, self.first_value = self.values[self.center], self.values[self._visited[0]]

    def _are_closed(self, gaps: np.ndarray, distance: float) -> bool:
        return bool(np.all(abs(gaps) <= self.change_over(distance) + self._hidden_gaps()))

    def change_over(self, distance: float) -> np.ndarray:
        """Of each row. Noise can only inflate the latest slopes, so the lesser ones count."""
        assert self.center is not None
        lengths = np.minimum(self.lengths, np.linalg.norm(self.model.slopes, axis=1))
        return distance * lengths + _ROUNDING * abs(self.values.rows_of(self.center))

    def _hidden_gaps(self) -> np.ndarray:
        """Those that change φ by no more than its noise does."""
        return np.sqrt(2 * _CLEAR * self.noise / self.prices.penalties)
