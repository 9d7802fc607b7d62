"""The user's variables x, and the coordinates u in which the threads search.

x = origin + Tu, where T makes all variables about one size and leaves out the fixed ones. Radii
and tolerances are lengths in u.
"""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from jaxtrs.distributed._problem.checks import (
    MAX_THREADS,
    MAX_VARIABLES,
    count,
    floats,
    per_variable,
    threads,
)

# The least scale of an integer variable, so that a first radius of 0.1 reaches the next integer.
_INTEGER_SCALE = 10.0


class Box:
    """The bounds, and which variables are integers."""

    def __init__(
        self, n: int, lower: ArrayLike | None, upper: ArrayLike | None, integers: ArrayLike | None
    ) -> None:
        if not 1 <= n <= MAX_VARIABLES:
            raise ValueError(f"There must be 1 to {MAX_VARIABLES} variables, got {n}.")
        self.integers = _mask(integers, n)
        low, high = _side("lower", lower, n, -np.inf), _side("upper", upper, n, np.inf)
        self.lower = np.where(self.integers, np.ceil(low), low)
        self.upper = np.where(self.integers, np.floor(high), high)
        empty = (self.lower > self.upper) | (low == np.inf) | (high == -np.inf)
        for i in np.flatnonzero(empty):
            kind = "integer" if self.integers[i] else "value"
            raise ValueError(
                f"Variable {i} has no {kind} between `lower` = {low[i]} and `upper` = {high[i]}."
            )

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest points that may be simulated."""
        rounded = np.where(self.integers, np.round(x), x)
        return np.clip(rounded, self.lower, self.upper) + 0.0  # -0.0 and 0.0 are one point


class Space:
    """The map between x and u. `stretch` is T's diagonal, or all of a lower triangular T."""

    def __init__(self, box: Box, origin: np.ndarray, stretch: np.ndarray) -> None:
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
            self.lower, self.upper = self.to_u(box.lower), self.to_u(box.upper)
            self.spacing = box.integers[self._free] / self._stretch
        """The distance between an integer variable's values, and 0 for the others."""

    @classmethod
    def around(cls, box: Box, starts: np.ndarray, scale: ArrayLike | None) -> Self:
        """Measure each variable by `scale`, or its bounds' width, or the size of its starts."""
        width = box.upper - box.lower
        if scale is None:
            size = np.abs(starts).max(axis=0)
            stretch = np.where(np.isfinite(width), width, np.where(size > 0, size, 1.0))
            stretch = np.where(box.integers, np.maximum(stretch, _INTEGER_SCALE), stretch)
        else:
            stretch = per_variable("scale", scale, len(width))
            if not np.all(np.isfinite(stretch) & (stretch > 0)):
                raise ValueError(f"`scale` must be positive and finite, got {scale!r}.")
        return cls(box, starts[0], stretch)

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


def read_starts(
    starts: ArrayLike,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    integers: ArrayLike | None,
    seed: int,
) -> tuple[Box, np.ndarray]:
    """The box, and one start inside it for each thread."""
    if np.ndim(starts) == 0:
        return _spread(count("starts", starts, MAX_THREADS), lower, upper, integers, seed)
    rows = np.atleast_2d(floats("starts", starts))
    if rows.ndim != 2 or not 1 <= len(rows) <= MAX_THREADS:
        raise ValueError(
            f"`starts` must be a count, a point, or 1 to {MAX_THREADS} points as rows; "
            f"got shape {rows.shape}."
        )
    box = Box(rows.shape[1], lower, upper, integers)
    threads("starts", len(rows), rows.shape[1])
    return box, box.nearest(rows)


def _spread(
    number: int,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    integers: ArrayLike | None,
    seed: int,
) -> tuple[Box, np.ndarray]:
    """Starts on a Latin hypercube."""
    n = max(np.size(side) if np.ndim(side) else 0 for side in (lower, upper))  # type: ignore[arg-type]
    box = Box(n, lower, upper, integers) if n else None
    if box is None or not np.isfinite(box.upper - box.lower).all():
        raise ValueError(
            "A count of `starts` needs finite `lower` and `upper`, at least one of them a vector. "
            "Or give the starts themselves, one a row."
        )
    margin = box.integers / 2  # so that the end integers are as likely as the others
    rng = np.random.default_rng(count("seed", seed, least=0))
    strata = rng.random((threads("starts", number, n), n)).argsort(axis=0)
    fractions = (strata + rng.random(strata.shape)) / number
    return box, box.nearest(box.lower - margin + fractions * (box.upper - box.lower + 2 * margin))


def _side(name: str, bound: ArrayLike | None, n: int, default: float) -> np.ndarray:
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    values = per_variable(name, default if bound is None else bound, n)
    if np.isnan(values).any():
        raise ValueError(f"`{name}` holds NaN. Use None or infinity for an open side.")
    return values


def _mask(integers: ArrayLike | None, n: int) -> np.ndarray:
    given = np.asarray([] if integers is None else integers)
    mask = np.zeros(n, bool)
    if given.dtype == bool and given.shape in ((), (n,)):
        mask[:] = given
    elif given.dtype.kind in "iu" and given.ndim <= 1 and np.all((-n <= given) & (given < n)):
        if len(np.unique(given)) < given.size:
            raise ValueError(
                f"`integers` repeats an index: {integers!r}. For a mask, use booleans."
            )
        mask[given] = True
    elif given.size:
        raise ValueError(
            f"`integers` must be indices below {n}, or {n} booleans; got {integers!r}."
        )
    return mask
