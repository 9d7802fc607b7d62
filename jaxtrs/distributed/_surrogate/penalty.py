"""The augmented Lagrangian, which the compiled solver judges its steps by too, and its subproblem.

    φ = f + Σ (λᵢeᵢ + ½ ρᵢeᵢ²),    e = clip(−λ / ρ,  c − upper,  c − lower)

φ is smooth, so all that a thread does to minimise f works on it. With the right multipliers λ and
large enough penalties ρ, its minimum is that of f under the constraints, and there e = 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from jaxtrs.distributed._surrogate.hessians import Measured
from jaxtrs.distributed._surrogate.step import feasible_step, hold_rounded

_MOST_PIECES = 40  # that one subproblem visits


class Prices(NamedTuple):
    """What φ adds to f. A multiplier is positive at an upper side, and negative at a lower one."""

    lower: np.ndarray
    upper: np.ndarray
    multipliers: np.ndarray
    penalties: np.ndarray

    def gaps(self, values: np.ndarray) -> np.ndarray:
        """e: a violation, or the slack of a constraint that has a multiplier."""
        return np.clip(-self.multipliers / self.penalties, values - self.upper, values - self.lower)

    def cost(self, values: np.ndarray) -> float:
        gaps = self.gaps(values)
        return float(gaps @ (self.multipliers + self.penalties * gaps / 2))

    def next_multipliers(self, values: np.ndarray) -> np.ndarray:
        """The derivatives of the cost. At a minimum of φ they are better multipliers than λ."""
        shifted = self.multipliers + self.penalties * self.gaps(values)
        return np.where(self.sides(values) != 0, shifted, 0)

    def sides(self, values: np.ndarray) -> np.ndarray:
        """1 for rows that the upper side pushes on, −1 for the lower, and 0 for neither."""
        shifted = values + self.multipliers / self.penalties
        is_above = (shifted > self.upper) | (self.lower == self.upper)
        return np.where(is_above, 1, np.where(shifted < self.lower, -1, 0))


class Subproblem(NamedTuple):
    """Minimise gᵀs + ½ sᵀHs + cost(c + As), which is quadratic on each of several pieces."""

    gradient: np.ndarray
    hessian: np.ndarray
    prices: Prices
    values: np.ndarray  # c
    slopes: np.ndarray  # A

    def solve(
        self, lower: np.ndarray, upper: np.ndarray, radius: float, spacing: np.ndarray
    ) -> np.ndarray:
        """Within the limits of `feasible_step`, which it too applies to the integers."""
        step = self._descend(lower, upper, radius)
        if not np.any((spacing > 0) & (lower < upper)):
            return step
        return self._descend(*hold_rounded(step, lower, upper, radius, spacing))

    def reduction(self, step: np.ndarray) -> float:
        saving = self.prices.cost(self.values) - self.prices.cost(self.reached(step))
        return float(saving - step @ (self.gradient + self.hessian @ step / 2))

    def reached(self, step: np.ndarray) -> np.ndarray:
        """The rows' values after a step."""
        return self.values + self.slopes @ step

    def stiffness(self, step: np.ndarray) -> np.ndarray:
        """The cost's Hessian on the piece that `step` is in."""
        penalties = self.prices.penalties * (self._piece(step) != 0)
        return self.slopes.T * penalties @ self.slopes

    def _descend(self, lower: np.ndarray, upper: np.ndarray, radius: float) -> np.ndarray:
        """Head for the minimum of the present piece, until that lies in the piece itself."""
        step, continuous = np.clip(0.0, lower, upper), np.zeros(len(lower))
        for _ in range(_MOST_PIECES):
            if not np.isfinite(piece := self.hessian + self.stiffness(step)).all():
                break
            # Only the minimum of a convex model is sure to lie downhill.
            curvatures, axes = np.linalg.eigh(piece)
            convex = axes * np.maximum(curvatures, 0) @ axes.T
            gradient = self._gradient_at(step) - convex @ step
            target = feasible_step(Measured(convex), gradient, lower, upper, radius, continuous)
            if np.array_equal(self._piece(step), self._piece(target)):
                return target
            if (share := self._best_share(step, target - step)) == 0:
                break
            step = target if share == 1 else step + share * (target - step)
        return step

    def _piece(self, step: np.ndarray) -> np.ndarray:
        return self.prices.sides(self.reached(step))

    def _gradient_at(self, step: np.ndarray) -> np.ndarray:
        multipliers = self.prices.next_multipliers(self.reached(step))
        return self.gradient + self.hessian @ step + multipliers @ self.slopes

    def _best_share(self, step: np.ndarray, way: np.ndarray) -> float:
        def slope(share: float) -> float:
            return float(way @ self._gradient_at(step + share * way))

        if not slope(0) < 0:
            return 0.0
        return float(brentq(slope, 0, 1, xtol=1e-15, disp=False)) if slope(1) > 0 else 1.0
