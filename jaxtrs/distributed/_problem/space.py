"""The user's variables x, and the coordinates u in which a thread searches.

The *plain* coordinates leave out the fixed variables, take the logarithms that the user asks for,
and undo a prior's correlations. All threads share them. Then u = (plain − origin) / scale, and each
thread may have its own origin and scale. Radii and tolerances are lengths in u.
"""

from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from jaxtrs.distributed._problem.box import Box


class Space:
    """The map between x and u.

    Args:
        factor: A lower triangular T with x = T · plain. It would turn bounds and integers askew.

    Attributes:
        scale: For each variable that is not fixed.
        lower: The bounds on u.
        upper: Likewise.
        spacing: The distance between an integer variable's values, and 0 for the others.
    """

    def __init__(
        self, box: Box, origin: np.ndarray, scale: np.ndarray, factor: np.ndarray | None = None
    ) -> None:
        self.box, self.scale, self._factor, self.size = box, scale, factor, len(scale)
        self._x, self._origin = np.where(box.is_free, origin, box.lower), self.plain(origin)
        self.spacing = box.integers[box.is_free] / scale
        with np.errstate(over="ignore"):  # a bound near the largest float becomes infinite
            self.lower, self.upper = (
                (box.plain(side) - self._origin) / scale for side in (box.lower, box.upper)
            )

    def rescaled(self, origin: np.ndarray, scale: np.ndarray) -> Self:
        return type(self)(self.box, origin, scale, self._factor)

    def plain(self, x: np.ndarray) -> np.ndarray:
        if self._factor is None:
            return self.box.plain(x)
        return solve_triangular(self._factor, x.T, lower=True, check_finite=False).T

    def from_plain(self, plain: np.ndarray) -> np.ndarray:
        return (plain - self._origin) / self.scale

    def to_u(self, x: np.ndarray) -> np.ndarray:
        return self.from_plain(self.plain(x))

    def to_x(self, u: np.ndarray) -> np.ndarray:
        """The point to simulate for one `u`. A bound of u gives exactly that of x."""
        box, free, x = self.box, self.box.is_free, self._x.copy()
        offset, logs = self.scale * u, box.logs[free]
        x[free] += offset if self._factor is None else self._factor @ offset
        if logs.any():
            x[box.logs & free] = self._x[box.logs & free] * np.exp(offset[logs])
        x[free] = np.where(u <= self.lower, box.lower[free], x[free])
        x[free] = np.where(u >= self.upper, box.upper[free], x[free])
        return box.nearest(x)

    def pull_back(self, derivative: np.ndarray, x: np.ndarray | float = 1.0) -> np.ndarray:
        """A derivative in x, along the last axis, as one in u. Only logarithms need the point."""
        free = (derivative * np.where(self.box.logs, x, 1))[..., self.box.is_free]
        return (free if self._factor is None else free @ self._factor) * self.scale
