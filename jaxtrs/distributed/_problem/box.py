"""The bounds, the kinds of variable, and the starts within them."""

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

_EXTREME = 1e100  # no scale or logarithmic variable goes beyond this, or its reciprocal


class Box:
    """The bounds, and which variables are integers, or are searched by their logarithms."""

    def __init__(self, n: int, options: Options) -> None:
        if not 1 <= n <= MAX_VARIABLES:
            raise ValueError(f"There must be 1 to {MAX_VARIABLES} variables, got {n}.")
        self.integers, self.logs = (
            _mask("integers", options.integers, n),
            _mask("log", options.log, n),
        )
        low, high = (
            _side("lower", options.lower, n, -np.inf),
            _side("upper", options.upper, n, np.inf),
        )
        for i in np.flatnonzero(self.logs & (self.integers | (high <= 0))):
            reason = "is an integer" if self.integers[i] else f"has `upper` = {high[i]}"
            raise ValueError(
                f"Variable {i} is in `log`, which is for positive reals, but {reason}."
            )
        self.is_bounded = np.isfinite(low) & np.isfinite(high) & ~(self.logs & (low <= 0))
        low = np.where(self.logs & (low <= 0), np.minimum(1 / _EXTREME, high), low)
        high = np.where(self.logs & (high == np.inf), np.maximum(_EXTREME, low), high)
        self.lower = np.where(self.integers, np.ceil(low), low)
        self.upper = np.where(self.integers, np.floor(high), high)
        empty = (self.lower > self.upper) | (low == np.inf) | (high == -np.inf)
        for i in np.flatnonzero(empty):
            kind = "integer" if self.integers[i] else "value"
            raise ValueError(
                f"Variable {i} has no {kind} between `lower` = {low[i]} and `upper` = {high[i]}."
            )
        self.is_free = self.lower < self.upper
        halves = self.plain(self.upper) / 2 - self.plain(self.lower) / 2
        self.widths = 2 * np.minimum(halves, _EXTREME)

    def plain(self, x: np.ndarray) -> np.ndarray:
        """The variables that are not fixed, along the last axis, with their logarithms taken."""
        return np.log(x, out=x.astype(float), where=self.logs)[..., self.is_free]

    def holds(self, x: np.ndarray) -> bool:
        return bool(np.array_equal(self.nearest(x), x))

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
    for i in np.flatnonzero(box.logs & (rows <= 0).any(axis=0)):
        raise ValueError(f"Variable {i} is in `log`, so its starts must be positive.")
    return box, box.nearest(rows)


def _spread(number: int, options: Options) -> tuple[Box, np.ndarray]:
    """Starts on a Latin hypercube."""
    sides: list[Any] = [options.lower, options.upper]
    n = max(np.size(side) if np.ndim(side) else 0 for side in sides)
    box = Box(n, options) if n else None
    if box is None or not (box.is_bounded & np.isfinite(box.upper - box.lower)).all():
        raise ValueError(
            "A count of `starts` needs finite `lower` and `upper`, at least one of them a vector, "
            "and positive for the variables in `log`. "
            "Or give the starts themselves, one a row."
        )
    margin = box.integers / 2  # so that the end integers are as likely as the others
    rng = np.random.default_rng(options.seed)
    strata = rng.random((threads("starts", number, n), n)).argsort(axis=0)
    fractions = (strata + rng.random(strata.shape)) / number
    low, high = (np.log(x, out=x.copy(), where=box.logs) for x in (box.lower, box.upper))
    points = low - margin + fractions * (high - low + 2 * margin)
    return box, box.nearest(np.exp(points, out=points, where=box.logs))


def _side(name: str, bound: ArrayLike | None, n: int, default: float) -> np.ndarray:
    if isinstance(bound, list | tuple):
        bound = [default if entry is None else entry for entry in bound]
    values = per_variable(name, default if bound is None else bound, n)
    if np.isnan(values).any():
        raise ValueError(f"`{name}` holds NaN. Use None or infinity for an open side.")
    return values


def _mask(name: str, chosen: ArrayLike | None, n: int) -> np.ndarray:
    given = np.asarray([] if chosen is None else chosen)
    mask = np.zeros(n, bool)
    if given.dtype == bool and given.shape in ((), (n,)):
        mask[:] = given
    elif given.dtype.kind in "iu" and given.ndim <= 1 and np.all((-n <= given) & (given < n)):
        if len(np.unique(given)) < given.size:
            raise ValueError(f"`{name}` repeats an index: {chosen!r}. For a mask, use booleans.")
        mask[given] = True
    elif given.size:
        raise ValueError(f"`{name}` must be indices below {n}, or {n} booleans; got {chosen!r}.")
    return mask
