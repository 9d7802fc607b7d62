"""Measures the scale of a search that has constraints, and variables that bounds do not size.

Without constraints, Gauss-Newton steps or a measured curvature mostly make up for a poor scale.
With them, the penalties and the tolerances are lengths in u too, so a thread crawls or stops short.
A fitting scale is one over which the objective or a constraint changes by about its own size. A
start can mislead about that, so the scale is measured again where the search ends.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxtrs.distributed._problem.objectives import Objective
from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._result import Ending
from jaxtrs.distributed._search.arithmetic import arithmetic
from jaxtrs.distributed._search.engine import Engine
from jaxtrs.distributed._search.scaling import STEP, settle_scale
from jaxtrs.distributed._search.thread import Thread

_FAINT, _STRONG = 0.003, 0.2  # changes over a step, as shares of the size, that bound a fitting one
_NEAR = 10  # a scale that is off by no more than this factor does no harm
_JUMPS = (10.0, 1000.0)  # of a scale in one go, at least and at most
_MOST_JUMPS, _MOST_GROWTH = 12, 1e18
_RUNGS = 8  # ever shorter steps, among which a function may turn linear
_MOST_REPEATS = 4  # of the search. Each can correct the scale by 1 / xtol or more


def is_measured(engine: Engine) -> bool:
    space = engine.training.space
    return engine.rows is not None and space.is_guessed and not space.box.is_bounded.all()


def search_in_scale(
    engine: Engine,
    starts: np.ndarray,
    objectives: Sequence[Objective],
    search: Callable[[np.ndarray], list[Thread]],
) -> list[Thread]:
    """Search from the starts, and again from the ends for as long as those show another scale.

    `search` returns its threads that matter, beginning with the best for each objective.
    """
    settle_scale(engine, starts)
    if not is_measured(engine):
        return search(starts)
    _rescale(engine, starts, objectives)
    threads = search(starts)
    for _ in range(_MOST_REPEATS):
        best = [thread for thread in threads[: len(objectives)] if thread.center is not None]
        if engine.stopped or any(thread.ending is Ending.DIVERGED for thread in best):
            break
        ends = np.array([engine.training.x[t.center] for t in threads if t.center is not None])
        points = np.array([_rounded_end(engine, thread) for thread in best])
        # If the budget cuts the check short, the new threads end at once and say so.
        if not (_rescale(engine, points, objectives) or engine.stopped):
            break
        engine.forget_threads()
        threads = search(ends)
    return threads


def _rounded_end(engine: Engine, thread: Thread) -> np.ndarray:
    """With zero for what may be zero, if that is no worse. A minimum at zero has no size."""
    region, training = thread.region, engine.training
    assert region.center is not None
    x, space = training.x[region.center], training.space
    rounded = space.box.nearest(np.where(np.abs(x) > region.resolution * space.scale, x, 0))
    engine.simulate([rounded])
    if (number := training.find(rounded)) is None or (y := training.y[number]) is None:
        return x
    with arithmetic():
        is_no_worse = region.objective.value(rounded, y) <= region.fun
        return rounded if is_no_worse and region.is_feasible(number) else x


def _rescale(engine: Engine, points: np.ndarray, objectives: Sequence[Objective]) -> bool:
    """Change to the scale that fits at the first usable point, unless the present one is near."""
    engine.simulate(points)
    space, probes = engine.training.space, _Probes(engine, objectives)
    if not any(probes.center_on(x) for x in points):
        return False
    scale = probes.fitting_scale(np.abs(points).max(axis=0))
    probes.note_usual_change(scale)
    if engine.stopped or _are_near(scale, space.scale).all():
        return False
    widest = np.where(space.box.is_bounded, space.widest, scale)
    engine.training.rescale(Space(space.box, probes.x, scale, widest))
    return True


def _are_near(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a <= _NEAR * b) & (b <= _NEAR * a)


class _Probes:
    """Steps from x along each variable, and their effect on the objectives and the rows."""

    def __init__(self, engine: Engine, objectives: Sequence[Objective]) -> None:
        assert engine.rows is not None
        self._engine, self._rows, self._objectives = engine, engine.rows, objectives
        self._space, self._box = engine.training.space, engine.training.space.box
        self._is_adjustable = (self._box.lower < self._box.upper) & ~self._box.integers
        self._widest = np.where(self._box.is_bounded, self._space.widest, np.inf)

    def center_on(self, x: np.ndarray) -> bool:
        """Returns whether all the functions are finite there."""
        self.x, self._values = x, self._functions(x)
        return bool(np.isfinite(self._values).all())

    def fitting_scale(self, magnitudes: np.ndarray) -> np.ndarray:
        """`magnitudes` are those of the variables hereabouts."""
        guess, own = self._space.scale, np.minimum(magnitudes, self._widest)
        scale = np.where(self._is_adjustable & _are_near(own, guess), own, guess)
        own = np.where(own > 0, own, self._bends(scale, np.isinf(self._sizes(own))))
        sizes = self._sizes(own)
        scale = self._shrink(self._grow(scale, sizes), sizes, _least_positive)
        # A function that has no size can still show that a variable is faint beside the others.
        strongest = np.nan_to_num(self._changes(scale)).max(axis=0) / STEP
        sizes = np.where(np.isinf(sizes) & (strongest > 0), strongest, sizes)
        scale = self._grow(scale, sizes)
        # A function may be tiny here by chance, as at a minimum of 0. So unless a side gives its
        # size, it may alone bring the variables into balance, but not shrink all of them.
        gentlest = np.nan_to_num(_least_positive(self._changes(scale).T))
        sizes = np.where(self._sides() > 0, sizes, np.maximum(sizes, gentlest / STEP))
        scale = self._shrink(scale, sizes, _greatest)
        # Long steps cannot show that they are too long if the effect levels off.
        is_own_enough = self._is_adjustable & (_greatest(self._changes(own) / sizes) >= _FAINT)
        return np.where(is_own_enough, np.minimum(scale, _NEAR * own), scale)

    def note_usual_change(self, scale: np.ndarray) -> None:
        """Tell the rows, so that threads do not take such a change for a mark of failure."""
        changes = np.nan_to_num(self._changes(scale)[:, len(self._objectives) :])
        self._rows.usual_change = float(changes.sum(axis=1).max())

    def _sides(self) -> np.ndarray:
        """For each function, the magnitude of its finite sides. An objective has none."""
        sides = np.nan_to_num([self._rows.lower, self._rows.upper], posinf=0, neginf=0)
        return np.append(np.zeros(len(self._objectives)), np.abs(sides).max(axis=0))

    def _sizes(self, own: np.ndarray) -> np.ndarray:
        """Of each function, or infinity if nothing tells. Terms that cancel show in its changes."""
        ahead, behind = self._both_ways(own)
        is_row = np.arange(len(self._values)) >= len(self._objectives)
        # A row that turns within such a step shows that the variable is large but varies little.
        turns = is_row & (np.sign(ahead) == np.sign(behind))
        terms = np.where(turns, 0, np.nan_to_num(self._changes(own))).max(axis=0) / STEP
        sizes = np.max([np.abs(self._values), self._sides(), terms], axis=0)
        return np.where(sizes > 0, sizes, np.inf)

    def _bends(self, scale: np.ndarray, has_no_size: np.ndarray) -> np.ndarray:
        """For variables that move no function with a size: where one stops being linear, or 0."""
        moves = self._changes(scale) > 0
        is_blind = self._is_adjustable & moves.any(axis=1) & ~moves[:, ~has_no_size].any(axis=1)
        ladder = is_blind * scale / _JUMPS[1] ** np.arange(_RUNGS)[:, None]
        changes = np.array([self._changes(rung) for rung in ladder])
        with np.errstate(all="ignore"):
            degrees = np.round(np.log(changes[:-1] / changes[1:]) / np.log(_JUMPS[1]))
        is_bend = ((degrees[:-1] > 1) & (degrees[1:] == 1)).any(axis=2)
        return (is_bend * ladder[1:-1]).max(axis=0)

    def _grow(self, first: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Until a step has an effect. A variable that never has one keeps its scale."""
        scale, largest = first, np.minimum(self._widest, _MOST_GROWTH * first)
        for _ in range(_MOST_JUMPS):
            effects = _greatest(self._changes(scale) / sizes)
            if not (is_faint := self._is_adjustable & (effects < _FAINT)).any():
                break
            scale = np.where(is_faint, np.minimum(scale * _jump(effects / _FAINT), largest), scale)
        return np.where(is_faint & (scale < self._widest) | np.isnan(effects), first, scale)

    def _shrink(
        self, first: np.ndarray, sizes: np.ndarray, effect: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Until a step neither fails nor has too strong an effect, if that can be had."""
        scale = first
        for _ in range(_MOST_JUMPS):
            effects = np.nan_to_num(effect(self._changes(scale) / sizes), nan=1.0)
            if not (is_strong := self._is_adjustable & (effects > _STRONG)).any():
                break
            scale = np.where(is_strong, scale / _jump(_STRONG / np.maximum(effects, _FAINT)), scale)
        return np.where(is_strong, first, scale)

    def _changes(self, scale: np.ndarray) -> np.ndarray:
        """The lesser of both ways, since the other may have crossed a wall. NaN if both fail."""
        return np.fmin(*np.abs(self._both_ways(scale)))

    def _both_ways(self, scale: np.ndarray) -> list[np.ndarray]:
        """The changes ahead and behind: a row for each variable, a column for each function."""
        box, steps = self._box, np.diag(np.maximum(STEP * scale, self._box.integers))
        points = np.vstack([self.x + steps, self.x - steps])
        is_inside = ((box.lower <= points) & (points <= box.upper)).all(axis=1)
        points = box.nearest(points)
        self._engine.simulate(points[is_inside])
        values = np.full((len(points), len(self._values)), np.nan)
        for row in np.flatnonzero(is_inside):
            values[row] = self._functions(points[row])
        return np.split(values - self._values, 2)

    def _functions(self, x: np.ndarray) -> np.ndarray:
        """The objectives and then the rows, or one NaN unless all are finite."""
        training = self._engine.training
        if (number := training.find(x)) is None or (y := training.y[number]) is None:
            return np.full(1, np.nan)
        with arithmetic():
            values = np.append([F.value(x, y) for F in self._objectives], self._rows.at(x, y))
        return values if np.isfinite(values).all() else np.full(1, np.nan)


def _jump(shortfall: np.ndarray) -> np.ndarray:
    """The factor that makes up for an effect's ratio to the wanted one, if it is quadratic."""
    return np.clip(np.maximum(shortfall, _JUMPS[1] ** -2) ** -0.5, *_JUMPS)


def _greatest(rows: np.ndarray) -> np.ndarray:
    return rows.max(axis=1)


def _least_positive(rows: np.ndarray) -> np.ndarray:
    """Of each row: 0 if it has none, and NaN if it is all NaN."""
    return np.fmin.reduce(np.where(rows > 0, rows, _greatest(rows)[:, None]), axis=1)
