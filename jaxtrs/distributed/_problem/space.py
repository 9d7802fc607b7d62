"""The user's variables x, and the coordinates u in which the threads search.

x = origin + Tu, where T makes all variables about one size and leaves out the fixed ones. Radii
and tolerances are lengths in u.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from jaxtrs.distributed._problem.box import ENDLESS, Box
from jaxtrs.distributed._problem.checks import per_variable

# The least scale of an integer variable, so that a first radius of 0.1 reaches the next integer.
_INTEGER_SCALE = 10.0
_PLAUSIBLE = 100  # bounds that are wider than so many times the starts may only mean "large"
_ZERO = 1e-50  # a smaller start is no measure of anything
_OWN_SIZE = 10  # times a variable's magnitude, or times 1: the largest scale that suits it
_REMOTE = 1e12  # a thread that has come so far has diverged


class Space:
    """The map between x and u.

    Attributes:
        scale: T's diagonal, with the fixed variables too; or all of a lower triangular T.
        is_guessed: Whether the scale is a guess from the starts and bounds.
        widest: The largest scale that such a guess may grow to.
        spacing: The distance between an integer variable's values, and 0 for the others.
    """

    def __init__(
        self, box: Box, origin: np.ndarray, stretch: np.ndarray, widest: np.ndarray | None = None
    ) -> None:
        self.scale, self.is_guessed = stretch, widest is not None
        self.widest = stretch if widest is None else widest
        self.box = box
        self._free = box.lower < box.upper
        self._origin = np.where(self._free, origin, box.lower)
        self.size = int(self._free.sum())
        if stretch.ndim == 2:  # only without bounds and integers, which it would turn askew
            self._stretch = stretch
            self.lower, self.upper = box.lower, box.upper
            self.spacing = np.zeros(self.size)
        else:
            self._stretch = stretch[self._free]
            with np.errstate(over="ignore"):  # a bound near the largest float becomes infinite
                self.lower, self.upper = self.to_u(box.lower), self.to_u(box.upper)
            self.spacing = box.integers[self._free] / self._stretch

    @classmethod
    def around(cls, box: Box, starts: np.ndarray, scale: ArrayLike | None) -> Self:
        """Measure each variable by `scale`, or guess it from the bounds and the starts."""
        if scale is not None:
            stretch = per_variable("scale", scale, len(box.lower))
            if not np.all(np.isfinite(stretch) & (stretch > 0)):
                raise ValueError(f"`scale` must be positive and finite, got {scale!r}.")
            return cls(box, starts[0], stretch)
        least = np.where(box.integers, _INTEGER_SCALE, 0)
        size = np.abs(starts).max(axis=0)
        size = np.maximum(np.where(size > _ZERO, size, 1.0), least)
        width = np.maximum(np.minimum(box.upper / 2 - box.lower / 2, ENDLESS) * 2, least)
        widest = np.where(box.is_bounded, width, np.where(_PLAUSIBLE * size < 1, 1.0, size))
        return cls(box, starts[0], np.where(widest <= _PLAUSIBLE * size, widest, size), widest)

    def fineness(self, u: np.ndarray) -> float:
        """At most 1: by how much a guessed scale is too large for the point that u has come to."""
        if not self.is_guessed:
            return 1.0
        inside = (self.spacing == 0) & (self.lower < u) & (u < self.upper)
        sizes = np.maximum(np.abs(self._origin[self._free] + self._stretch * u), 1)
        return float((_OWN_SIZE * sizes / self._stretch)[inside].min(initial=1))

    def is_remote(self, offset: np.ndarray) -> bool:
        """Whether an offset in u is huge, even if a guessed scale is much too small."""
        if self.is_guessed:
            offset = offset * self._stretch / self.widest[self._free]
        return bool(np.linalg.norm(offset) > _REMOTE)

    def to_u(self, x: np.ndarray) -> np.ndarray:
        offset = (x - self._origin)[..., self._free]
        if self._stretch.ndim == 2:
            return solve_triangular(self._stretch, offset.T, lower=True).T
        return offset / self._stretch

    def to_x(self, u: np.ndarray) -> np.ndarray:
        """The point to simulate for one `u`. A bound of u gives exactly that of x."""
        free, box = self._free, self.box
        offset = self._stretch @ u if self._stretch.ndim == 2 else self._stretch * u
        inside = self._origin[free] + offset
        x = self._origin.copy()
        x[free] = np.where(u <= self.lower, box.lower[free], inside)
        x[free] = np.where(u >= self.upper, box.upper[free], x[free])
        return box.nearest(x)

    def pull_back(self, derivative: np.ndarray) -> np.ndarray:
        """A derivative in x, along the last axis, as one in u."""
        free = derivative[..., self._free]
        return free @ self._stretch if self._stretch.ndim == 2 else free * self._stretch

    def holds(self, x: np.ndarray) -> bool:
        return bool(np.array_equal(self.box.nearest(x), x))
