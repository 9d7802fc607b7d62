"""Steps for a sum of squares that allow for the residuals' own curvature, as the fit has it.

Gauss-Newton leaves that out. So it leaves the floor of a valley that bends, and where the residuals
stay large, it closes in only linearly.
"""

from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._surrogate.hessians import Measured
from jaxtrs.distributed._surrogate.step import feasible_step

_ITERATIONS = 3


class CurvedResiduals(NamedTuple):
    """r + Js + ½ sᵀCs."""

    r: np.ndarray
    J: np.ndarray
    C: np.ndarray

    def after(self, step: np.ndarray) -> np.ndarray:
        return self.r + self.J @ step + self.C @ step @ step / 2

    def reduction(self, step: np.ndarray) -> float:
        change = self.J @ step + self.C @ step @ step / 2
        return -float(change @ (2 * self.r + change))

    def improve(
        self,
        step: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        radius: float,
        spacing: np.ndarray,
    ) -> np.ndarray:
        """The best of a few iterates of Newton's method, from the Gauss-Newton step."""
        steps = [step]
        for _ in range(_ITERATIONS):
            r, J = self.after(step), self.J + self.C @ step
            H = 2 * (J.T @ J + np.tensordot(r, self.C, 1))
            step = feasible_step(Measured(H), 2 * r @ J - H @ step, lower, upper, radius, spacing)
            steps.append(step)
        return max(steps, key=self.reduction)
