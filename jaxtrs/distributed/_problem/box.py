"""The bounds and integer variables, and the starts within them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._problem.checks import (
    MAX_THREADS,
    MAX_VARIABLES,
    count,
    floats,
    per_variable,
    threads,
)
from jaxtrs.distributed._problem.options import Options

ENDLESS = 1e100  # bounds that are so far apart are no measure of anything


class Box:
    """The bounds, and which variables are integers."""

    def __init__(self, n: int, options: Options) -> None:
        if not 1 <= n <= MAX_VARIABLES:
            raise ValueError(f"There must be 1 to {MAX_VARIABLES} variables, got {n}.")
        self.integers = _mask(options.integers, n)
        low, high = (
            _side("lower", options.lower, n, -np.inf),
            _side("upper", options.upper, n, np.inf),
        )
        self.lower = np.where(self.integers, np.ceil(low), low)
        self.upper = np.where(self.integers, np.floor(high), high)
        empty = (self.lower > self.upper) | (low == np.inf) | (high == -np.inf)
        for i in np.flatnonzero(empty):
            kind = "integer" if self.integers[i] else "value"
            raise ValueError(
                f"Variable {i} has no {kind} between `lower` = {low[i]} and `upper` = {high[i]}."
            )

    @property
    def is_bounded(self) -> np.ndarray:
        """For each variable, whether it has two bounds."""
        return self.upper / 2 - self.lower / 2 < ENDLESS / 2

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest points that may be simulated."""
        rounded = np.where(self.integers, np.round(x), x)
        return np.clip(rounded, self.lower, self.upper) + 0.0  # -0.0 and 0.0 are one point


def read_starts(starts: ArrayLike, options: Options) -> tuple[Box, np.ndarray]:
    """The box, and one start inside it for each thread."""
    if np.ndim(starts) == 0:
        return _spread(count("starts", starts, MAX_THREADS), options)
    rows = np.atleast_2d(floats("starts", starts))
    if rows.ndim != 2 or not 1 <= len(rows) <= MAX_THREADS:
        raise ValueError(
            f"`starts` must be a count, a point, or 1 to {MAX_THREADS} points as rows; "
            f"got shape {rows.shape}."
        )
    box = Box(rows.shape[1], options)
    threads("starts", len(rows), rows.shape[1])
    return box, box.nearest(rows)


def _spread(number: int, options: Options) -> tuple[Box, np.ndarray]:
    """Starts on a Latin hypercube."""
    sides: list[Any] = [options.lower, options.upper]
    n = max(np.size(side) if np.ndim(side) else 0 for side in sides)
    box = Box(n, options) if n else None
    if box is None or not np.isfinite(box.upper - box.lower).all():
        raise ValueError(
            "A count of `starts` needs finite `lower` and `upper`, at least one of them a vector. "
            "Or give the starts themselves, one a row."
        )
    margin = box.integers / 2  # so that the end integers are as likely as the others
    rng = np.random.default_rng(options.seed)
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
