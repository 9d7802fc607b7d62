"""The one way to find the scale: each variable's own size, corrected by probes along the axes.

A start of 1e-12 may be a permeability in m², or a zero after rounding. A start of 1 may be a
guess at a pressure in pascals. Only the simulator can tell. So a variable whose step has far less
effect than the others' gets a larger scale, for as long as its effect grows with the step. And one
whose step has far more gets a smaller one, but no smaller than its own size. Bounds only limit a
scale, since wide ones may only mean "large".

Sizes and scales are in the plain coordinates of `Space`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxtrs.distributed._problem.box import Box
from jaxtrs.distributed._problem.checks import per_variable
from jaxtrs.distributed._problem.constraints import Rows
from jaxtrs.distributed._problem.objectives import Objective, SumOfSquares
from jaxtrs.distributed._search.region import CLEAR, SCATTER, Asking
from jaxtrs.distributed._surrogate.training import TrainingSet

_SPREAD = 1.5  # a scale, in multiples of the spread of the starts
_ZERO = 1e-50  # a smaller magnitude is no measure of anything
_INTEGER_SCALE = 10.0  # the least, so that a first radius of 0.1 reaches the next integer
_STEP = 0.05  # of the scale; with the default radius, a thread reuses these as its first samples
_FAINT, _STRONG = 0.003, 10  # effects, as shares of the usual one, that call for another scale
_VISIBLE = 1e-3  # of a function's size: the least that its usual change is taken to be
_JUMPS = (10.0, 100.0)  # of a scale in one round, at least and at most
_WIDEST_LOG = 10
_ROUNDS = 12
FARTHEST, FARTHEST_IN_FLOAT32 = 1e4, 1e7  # a probe, in multiples of the size so far


class Scale(NamedTuple):
    lengths: np.ndarray
    sizes: np.ndarray  # the variables' own, when it was found
    is_given: bool  # by the user, and so not to be changed
    is_idle: np.ndarray  # whether no probe of a variable had any effect
    is_faint: np.ndarray  # whether it had some, but too little, at the longest step allowed


def own_sizes(box: Box, points: np.ndarray) -> np.ndarray:
    """The scale that each variable's magnitude suggests, or 0. A logarithm's is 1."""
    plain = box.plain(np.atleast_2d(points))
    sizes = np.where(box.logs[box.is_free], 1, np.abs(plain).max(axis=0))
    sizes = np.maximum(sizes, _SPREAD * np.ptp(plain, axis=0))
    return np.minimum(np.where(sizes > _ZERO, sizes, 0), box.widths)


def first_scale(box: Box, starts: np.ndarray, given: ArrayLike | None) -> Scale:
    sizes, nothing = own_sizes(box, starts), np.zeros(box.is_free.sum(), bool)
    if given is None:
        lengths = np.where(sizes > 0, sizes, np.minimum(1, box.widths))
        lengths = np.maximum(lengths, _INTEGER_SCALE * box.integers[box.is_free])
    else:
        lengths = per_variable("scale", given, len(box.lower))
        if not np.all(np.isfinite(lengths) & (lengths > 0)):
            raise ValueError(f"`scale` must be positive and finite, got {given!r}.")
        if np.any(box.logs & (lengths > _WIDEST_LOG)):
            raise ValueError(
                "For a variable in `log`, `scale` is a change of its natural logarithm, such as 1. "
                f"The limit is {_WIDEST_LOG}, but got {given!r}."
            )
        lengths = lengths[box.is_free]
    return Scale(lengths, sizes, given is not None, nothing, nothing)


class Probes:
    """Steps along each variable from one simulation, and what they do to each function.

    The functions are the objectives and the constraints' rows. A sum of squares hardly changes near
    its minimum, so it is judged by its residuals, unless the `noise` in its value is known.
    """

    def __init__(
        self,
        training: TrainingSet,
        number: int,
        objectives: Sequence[Objective],
        rows: Rows,
        noise: float = 0.0,
    ) -> None:
        self._training, self._objectives, self._rows, self._noise = (
            training,
            objectives,
            rows,
            noise,
        )
        self._x, y = training.simulation(number)
        self._box, self._values = training.space.box, self._functions(self._x)
        self._sizes = np.array([np.linalg.norm(value) for value in self._values])
        if rows:
            sides = np.nan_to_num([rows.lower, rows.upper], posinf=0, neginf=0)
            to_side = np.abs(rows.at(self._x, y) - np.where(sides, sides, np.nan))
            count = len(objectives)
            self._sizes[count:] = np.fmax(self._sizes[count:], np.fmin(*to_side))
        self._is_float32 = _is_float32(y)  # until a probe's outputs show otherwise

    def measure(self, first: Scale, sizes: np.ndarray) -> Asking[Scale]:
        """The scale that suits this point, where the variables have these `sizes`."""
        box, lengths = self._box, first.lengths
        changes = yield from self._changes(lengths, np.ones(len(lengths), bool))
        keeps_scale = first.is_given | (box.integers | box.logs)[box.is_free]
        longest = np.where(keeps_scale, lengths, self._longest(lengths))
        shortest = np.where(keeps_scale, lengths, np.minimum(sizes, lengths))
        is_spent = np.zeros(len(lengths), bool)  # whether a longer step has proved too long
        for _ in range(_ROUNDS):
            effects = self._effects(changes, sizes / lengths)
            grows = (effects < _FAINT) & (lengths < longest) & ~is_spent
            shrinks = ~(effects <= _STRONG) & (lengths > shortest) & ~is_spent
            if not (grows | shrinks).any():
                break
            jumps = np.clip(np.nan_to_num(np.maximum(effects, 1 / effects) ** 0.5), *_JUMPS)
            jumps = np.where(self._noise, _JUMPS[0], jumps)
            tried = np.clip(np.where(grows, lengths * jumps, lengths / jumps), shortest, longest)
            found = yield from self._changes(tried, grows | shrinks)
            # A longer step that fails, or that does little more, has passed the variable's range.
            is_spent |= grows & ~np.all(
                found >= changes * np.sqrt(tried / lengths)[:, None], axis=1
            )
            is_taken = (grows | shrinks) & ~is_spent
            lengths = np.where(is_taken, tried, lengths)
            changes = np.where(is_taken[:, None], found, changes)
        effects = self._effects(changes, sizes / lengths)
        is_idle = effects == 0
        is_faint = (effects < _FAINT) & ~is_idle & ~is_spent & (lengths < box.widths)
        # A very faint one may only be switched off for now, like a rate without an amplitude.
        is_off = is_idle | (is_faint & ~first.is_faint & (effects < _FAINT**2))
        has_jump = ~(effects <= _STRONG) & (lengths > shortest)
        lengths = np.where(is_off | has_jump, first.lengths, lengths)
        return Scale(lengths, sizes, first.is_given, is_idle, is_faint & (not first.is_given))

    def _longest(self, lengths: np.ndarray) -> np.ndarray:
        """The largest scale that may be tried."""
        steps = np.maximum((FARTHEST_IN_FLOAT32 if self._is_float32 else FARTHEST) * lengths, 1)
        return np.maximum(np.minimum(steps / _STEP, self._box.widths), lengths)

    @property
    def _errors(self) -> np.ndarray:
        """For each function, the change that rounding or noise explains."""
        eps = np.finfo(np.float32 if self._is_float32 else np.float64).eps
        is_objective = np.arange(len(self._sizes)) < len(self._objectives)
        return CLEAR * eps * self._sizes + is_objective * SCATTER * self._noise

    def _effects(self, changes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """For each variable, its largest change of a function, over the usual change of that.

        The usual one is the most that any variable does in a step of its own size. Those `sizes`
        are in scales. Where they are all near zero, it is the most that any variable does, within
        limits that the function's size sets.
        """
        known = np.nan_to_num(changes)
        by_own_size = (known * np.minimum(sizes, 1)[:, None]).max(axis=0)
        by_size = np.clip(known.max(axis=0), _VISIBLE * self._sizes, _STEP * self._sizes)
        usual = np.max([by_own_size, by_size, self._errors / _FAINT], axis=0)
        return (changes / np.where(usual > 0, usual, known.max(axis=0) + _ZERO)).max(axis=1)

    def _changes(self, lengths: np.ndarray, chosen: np.ndarray) -> Asking[np.ndarray]:
        """A row for each variable, and a column for each function. NaN if both ways fail."""
        space = self._training.space.rescaled(self._x, lengths)
        length = np.maximum(_STEP, space.spacing)
        away = np.where(self._box.plain(self._x) < 0, -length, length)  # from zero
        steps = np.diag(np.where((space.lower <= away) & (away <= space.upper), away, -away))
        changes = np.zeros((len(lengths), len(self._values)))
        changes[chosen] = np.nan
        for way in (1, -1):
            points = {i: space.to_x(way * steps[i]) for i in np.flatnonzero(chosen)}
            points = {i: x for i, x in points.items() if not np.array_equal(x, self._x)}
            if points:
                yield list(points.values())
            for i, x in points.items():
                self._is_float32 &= _is_float32(self._outputs(x))
                pairs = zip(self._functions(x), self._values, strict=True)
                changes[i] = np.fmin(changes[i], [np.linalg.norm(a - b) for a, b in pairs])
            # It may have met a wall, which some simulators mark with a huge number.
            chosen = ~np.all(
                changes <= np.where(self._sizes, _STRONG * self._sizes, np.inf), axis=1
            )
            if self._noise:  # which may be larger than it was measured to be
                excess = changes[:, 0] / self._errors[0]
                chosen |= (excess > 1) & (excess < CLEAR)
        return np.where(changes <= self._errors, 0, changes)

    def _outputs(self, x: np.ndarray) -> np.ndarray | None:
        number = self._training.find(x)
        return None if number is None else self._training.y[number]

    def _functions(self, x: np.ndarray) -> list[np.ndarray | float]:
        if (y := self._outputs(x)) is None:
            return [np.nan] * len(self._values)
        by_residuals = isinstance(self._objectives[0], SumOfSquares) and not self._noise
        values = [y] if by_residuals else [F.value(x, y) for F in self._objectives]
        return [np.where(np.isfinite(v), v, np.nan) for v in (*values, *self._rows.at(x, y))]


def _is_float32(y: np.ndarray | None) -> bool:
    return y is None or np.array_equal(np.float32(y), y)
