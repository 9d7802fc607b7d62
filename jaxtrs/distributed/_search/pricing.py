"""How a thread sets the multipliers and the penalties in φ.

The penalties are such that f, with no multiplier against it, would push the thread a short way
past a constraint: the *overshoot*. The multipliers are learnt on the model, which costs no
simulation. Where that is slow to close the gaps, the penalties rise by a factor, the *hardness*.
"""

import numpy as np

from jaxtrs.distributed._search.region import AT_EDGE, CLEAR, ROUNDING, Region
from jaxtrs.distributed._surrogate.penalty import Prices

_OVERSHOOT = 0.1  # first radii
_FARTHEST = 10  # radii: a row that is nearly level counts as no farther from its side
_MOST_SHIFT = 10  # overshoots, by which a multiplier may move the minimum of φ
_UPDATES = 3  # of the multipliers, before each step
_CLOSING = 0.25  # the share of the gaps that those may leave
_HARDENING, _HARDEST = 10.0, 1e8
_CLOSED = 0.1  # last radii: a gap on the model that needs no more updates
_CAUTION = 0.1  # radii: how far inside the constraints a step aims, after a failure
_TOLERANCE = 1e-3  # last radii, by which a feasible point may miss a constraint


class Pricing:
    """New prices change φ, so each method here may also move the center and resize the region.

    Attributes:
        force: The size of f's gradient hereabouts.
    """

    def __init__(self, region: Region) -> None:
        self._region = region
        self.force, self._space = 1.0, region.space
        self._overshoot = _OVERSHOOT * region.settings.radius
        self._chosen_at = np.full(region.space.size, np.inf)  # the penalties, last time
        self._hardness = self._least_hardness = 1.0
        self._centers: dict[int, None] = {}  # at which it has priced, the latest last

    @property
    def _prices(self) -> Prices:
        assert self._region.values.prices is not None
        return self._region.values.prices

    @property
    def lengths(self) -> np.ndarray:
        return self._region.visits.lengths

    def update(self) -> None:
        """Call before each step."""
        region, is_first = self._region, self._region.values.prices is None
        if not region.rows:
            return
        if region.space is not self._space:
            self._space, self._chosen_at = region.space, self._chosen_at + np.inf
        if self._has_come_back():  # softer penalties had let it stray, and would again
            self._least_hardness = min(_HARDENING * self._least_hardness, _HARDEST)
            self._choose_penalties()
        elif not np.linalg.norm(region.u - self._chosen_at) < self._overshoot:
            self._choose_penalties()
        if is_first:
            self._go_to_lowest()
        region.visits.tolerances = self.exact_tolerances()
        if region.model.free_step(*region.room(), region.radius) is not None:
            return
        self._learn_multipliers()
        if region.has_failed:  # the simulator may fail just past a constraint, so aim inside
            is_inequality = region.rows.lower < region.rows.upper
            inwards = is_inequality * min(1, _CAUTION * region.radius / self._overshoot)
            self._set((1 + inwards) * self._prices.multipliers, self._prices.penalties)

    def tighten(self) -> bool:
        """Call at the end of a descent. Returns whether gaps remain, and another is to follow."""
        region = self._region
        if not region.model.is_engaged:
            return False
        gaps = self._prices.gaps(region.row_values)
        if self._are_closed(gaps, region.last_radius) or self._hardness >= _HARDEST:
            return False
        self._set(self._prices.next_multipliers(region.row_values), self._prices.penalties)
        self._harden()
        farthest = np.max(abs(gaps) / self.lengths)
        region.resize(np.clip(2 * farthest, region.radius, region.longest_step))
        return True

    def exact_tolerances(self) -> np.ndarray:
        """For each row, the violation that counts as none if there is no noise."""
        return self.change_over(_TOLERANCE * self._region.last_radius)

    def change_over(self, distance: float) -> np.ndarray:
        """Of each row. Noise can only inflate the latest slopes, so the lesser ones count."""
        lengths = np.minimum(self.lengths, np.linalg.norm(self._region.model.slopes, axis=1))
        return distance * lengths + ROUNDING * abs(self._region.row_values)

    def hidden_gaps(self) -> np.ndarray:
        """Those that change φ by no more than its noise does."""
        return np.sqrt(2 * CLEAR * self._region.noise / self._prices.penalties)

    def _has_come_back(self) -> bool:
        """Whether the center is an earlier one, reached from afar or from other integers."""
        region, center, is_back = self._region, self._region.here, False
        if center in self._centers:
            way = region.u - region.training.u(next(reversed(self._centers)))
            is_far = np.linalg.norm(way) >= self._overshoot
            is_back = bool(is_far or way[region.space.spacing > 0].any())
            del self._centers[center]
        self._centers[center] = None
        return is_back

    def _choose_penalties(self) -> None:
        """From the slopes here, so that no unit of f or of a constraint matters."""
        region, prices = self._region, self._region.values.prices
        rows, values = region.rows, region.row_values
        self._chosen_at, reach = region.u.copy(), max(region.radius, region.settings.radius)
        nearest_side = np.minimum(abs(values - rows.lower), abs(values - rows.upper))
        least = np.where(np.isfinite(nearest_side), nearest_side, 0) / (_FARTHEST * reach)
        lengths = np.maximum(np.linalg.norm(region.model.slopes, axis=1), least)
        region.visits.lengths = np.where(lengths > 0, lengths, 1)
        self.force = self._force_within(2 * reach)
        multipliers = np.zeros(len(values)) if prices is None else prices.multipliers
        needed = np.max(abs(multipliers) * self.lengths) / (_MOST_SHIFT * self.force)
        self._hardness = max(self._least_hardness, needed)
        self._set(multipliers, self._hardness * self.force / self._overshoot / self.lengths**2)

    def _force_within(self, reach: float) -> float:
        """The size of f's gradient, or of its secants, which do not vanish at a minimum of f."""
        region = self._region
        near = region.nearby(reach)
        changes = np.array([region.values.unpenalized[number] for number in near]) - region.fun
        secants = abs(changes) / region.distances()[near]
        typical = float(np.median(secants)) if near.size else 0.0
        return max(float(np.linalg.norm(region.model.objective_gradient())), typical) or 1.0

    def _learn_multipliers(self) -> None:
        """The method of multipliers, on the model. It repeats while the step is a whole one."""
        region, distances = self._region, []
        # What an integer variable leaves of a constraint's slack has no multiplier.
        lower, upper = (np.where(region.space.spacing > 0, 0, side) for side in region.room())
        for _ in range(_UPDATES):
            problem = region.model.subproblem()
            step = problem.solve(lower, upper, region.radius, region.space.spacing)
            reached = problem.reached(step)
            multipliers, gaps = self._prices.next_multipliers(reached), self._prices.gaps(reached)
            region.model.reweigh(multipliers)
            self._set(multipliers, self._prices.penalties)
            is_cut = np.linalg.norm(step) > AT_EDGE * region.radius
            if is_cut or self._are_closed(gaps, _CLOSED * region.last_radius):
                return
            distances.append(np.max(abs(gaps) / self.lengths))
        # A model that noise has ruined leaves gaps too, and its predictions fail.
        is_slow = distances[-1] > _CLOSING * distances[0] and all(region.foreseen)
        if is_slow and self._hardness < _HARDEST:
            self._harden()

    def _harden(self) -> None:
        self._hardness *= _HARDENING
        self._set(self._prices.multipliers, _HARDENING * self._prices.penalties)
        self._go_to_lowest()

    def _go_to_lowest(self) -> None:
        """Of the thread's own points, at the present prices."""
        region = self._region
        before, lowest = region.u, min(region.visits.numbers, key=region.values.__getitem__)
        if lowest != region.center:
            region.move_to(lowest)
            distance = float(np.linalg.norm(region.u - before))
            region.resize(max(region.radius, min(distance, region.settings.radius)))

    def _set(self, multipliers: np.ndarray, penalties: np.ndarray) -> None:
        rows, most = self._region.rows, _MOST_SHIFT * self._overshoot * self.lengths * penalties
        multipliers = np.clip(multipliers, -most, most)
        self._region.reprice(Prices(rows.lower, rows.upper, multipliers, penalties))

    def _are_closed(self, gaps: np.ndarray, distance: float) -> bool:
        return bool(np.all(abs(gaps) <= self.change_over(distance) + self.hidden_gaps()))
