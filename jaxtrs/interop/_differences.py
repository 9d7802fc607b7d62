"""Gradients by finite differences, with steps that suit each variable's unit and the size of f."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

Value = Any  # a float, or a vector of them
Function = Callable[[np.ndarray], Value]

_GROWTH = 30  # for a step that changed f too little
_SHRINKAGE = 10  # next time, for one that changed it far more than it had to
_WILD_SHARE, _CUT, _MOST_CUTS = 1e-3, 1e-3, 6  # a first step that changes f by this share is cut
_NEAR = 1000  # difference steps: the distance within which one-sided differences mislead
_LONGEST = 0.1  # times max(|x|, scale), unless at the start f does not change at all
_LONGEST_AT_START = 1e8


class Differences:
    """One-sided differences, or central ones once `is_central` is set. Both keep to the bounds.

    A step starts as a small part of its variable. It is lengthened until the change in f stands
    well clear of rounding error, and remembered. A step that the user has set is left alone.
    """

    def __init__(
        self,
        lower: np.ndarray,
        upper: np.ndarray,
        absolute_step: ArrayLike | None,
        relative_step: ArrayLike | None,
        scale: ArrayLike | None,
    ) -> None:
        for name, step in {"eps": absolute_step, "finite_diff_rel_step": relative_step}.items():
            array = np.asarray(1 if step is None else step)
            if array.shape not in ((), lower.shape) or not np.all(array > 0):
                raise ValueError(
                    f"{name} must be a positive number, or one for each variable, but is {step!r}."
                )
        self.is_central = False
        self._lower, self._upper = lower, upper
        self._scale = np.broadcast_to(1.0 if scale is None else scale, lower.shape)
        self._absolute_step, self._relative_step = absolute_step, relative_step
        self._steps: np.ndarray | None = None  # those that were long enough last time

    def gradient(
        self,
        f: Function,
        x: np.ndarray,
        value: Value,
        eps: Callable[[], float],
        level: Value = None,
    ) -> np.ndarray:
        """A row for each variable, which is zero if it is fixed.

        `eps` gives the precision of f as far as it is known, relative to `level` or else to |f|.
        """
        level = abs(value) if level is None else level
        if (chosen := self._chosen_steps(x, eps())) is not None:
            return np.array([self._slope(f, x, value, i, step)[0] for i, step in enumerate(chosen)])
        is_start = self._steps is None
        steps = (
            np.where(x == 0, eps() ** 0.5 * self._scale, 0) if self._steps is None else self._steps
        )
        grad = np.zeros(x.shape + np.shape(value))
        for i in np.flatnonzero(self._lower < self._upper).tolist():
            grad[i], steps[i] = self._search(f, x, value, level, eps, i, steps[i], is_start)
        self._steps = steps
        return grad

    def is_too_coarse(self, x: np.ndarray, change: np.ndarray, eps: float) -> bool:
        """Whether one-sided differences are too biased to guide so short a move."""
        steps = self._chosen_steps(x, eps) if self._steps is None else self._steps
        return steps is not None and bool(np.all(np.abs(change) <= _NEAR * steps))

    def _chosen_steps(self, x: np.ndarray, eps: float) -> np.ndarray | None:
        size = np.maximum(np.abs(x), 1)
        if self._absolute_step is not None:
            steps = np.broadcast_to(self._absolute_step, x.shape)
        elif self._relative_step is not None:
            steps = np.multiply(self._relative_step, size)
        else:
            return None
        # A step that is lost in rounding would pass for a zero gradient.
        return np.where(x + steps == x, eps**0.5 * size, steps)

    def _search(
        self,
        f: Function,
        x: np.ndarray,
        value: Value,
        level: Value,
        eps: Callable[[], float],
        i: int,
        step: float,
        is_start: bool,
    ) -> tuple[Value, float]:
        """One variable's slope, and the step to begin with next time."""
        power, size = 1 / 3 if self.is_central else 1 / 2, max(abs(x[i]), self._scale[i])
        room = max(self._upper[i] - x[i], x[i] - self._lower[i])
        if is_start and not x[i]:
            step = self._first_step(f, x, value, i, step)
        while True:
            step = max(step, eps() ** power * abs(x[i]), float(np.finfo(float).tiny))
            slope, change = self._slope(f, x, value, i, step)
            enough = eps() ** (2 / 3) * level
            longest = min(
                room, size * (_LONGEST_AT_START if is_start and not np.any(change) else _LONGEST)
            )
            if np.any(np.isnan(change) | (change > enough)) or step >= longest:
                return slope, step / _SHRINKAGE if np.any(change > _SHRINKAGE**2 * enough) else step
            step = min(_GROWTH * step, longest)

    def _first_step(self, f: Function, x: np.ndarray, value: Value, i: int, step: float) -> float:
        """A start of zero is no guide to a variable's unit, so the step may be far too long."""
        for _ in range(_MOST_CUTS):
            most = np.where(value, _WILD_SHARE * abs(value), np.inf)
            if not np.any(value) or np.all(self._slope(f, x, value, i, step)[1] <= most):
                break
            step *= _CUT
        return step

    def _slope(
        self, f: Function, x: np.ndarray, value: Value, i: int, step: float
    ) -> tuple[Value, Value]:
        """The slope, and the largest change in f that went into it."""

        def secant(shift: float) -> tuple[float, Value]:
            moved = x.copy()
            moved[i] = np.clip(x[i] + shift, self._lower[i], self._upper[i])
            return moved[i] - x[i], f(moved) - value

        below, above = x[i] - self._lower[i], self._upper[i] - x[i]
        if not below and not above:
            return 0 * value, 0 * value
        a, rise_a = secant(step if step <= above or above >= below else -step)
        if not np.all(np.isfinite(rise_a)) and abs(a) <= min(below, above):
            a, rise_a = secant(-a)
        slope = rise_a / a
        if not self.is_central or x[i] + a / 2 in (x[i], x[i] + a):
            return slope, abs(rise_a)
        # The parabola through three points, which lie to one side if the other has no room.
        b, rise_b = secant(-a if abs(a) <= min(below, above) else a / 2)
        central = (slope * b - rise_b / b * a) / (b - a)
        return np.where(np.isfinite(central), central, slope), np.fmax(abs(rise_a), abs(rise_b))
