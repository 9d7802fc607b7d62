"""Settles the scale of the variables whose starts may be far smaller than their true sizes.

A start of 1e-12 may be a permeability in m², or a zero after rounding. Bounds of ±1e6 may be the
variable's range, or only mean "large". The numbers cannot tell, but the simulator can: the scale
begins at the start's size, and grows until a first step changes the outputs noticeably.
So does that of a variable without bounds, if rounding could hide its effect.
"""

from typing import NamedTuple

import numpy as np

from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._search.engine import Engine

_NOTICEABLE = 0.1  # change of the outputs, as a share of their size, over a whole scale
_COMPARABLE = 0.1  # change, as a share of the largest that a variable with a sure scale makes
STEP = 0.05  # of the scale; with the default radius, the threads reuse these as first samples
_VISIBLE = 100  # a change of the outputs, in multiples of their rounding error
_LEAST_UNIT = 1e-100  # for an output of zero, whose every change shows
_MOST_GROWTH = 1e9  # of the scale of a variable whose effect is not visible
_GROWTH = (10.0, 1000.0)  # of a scale in one go, at least and at most


class _Steps(NamedTuple):
    """Steps along each variable from x, where the outputs are y."""

    engine: Engine
    x: np.ndarray
    y: np.ndarray
    unit: np.ndarray | float = 1.0  # in which a change of each output is measured

    def effects(self, scale: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """How far the outputs move for each chosen variable. NaN if that is not known."""
        x, training, box = self.x, self.engine.training, self.engine.training.space.box
        lengths = np.maximum(STEP * scale, box.integers)
        steps = np.diag(np.where(box.upper - x >= x - box.lower, lengths, -lengths))
        points = box.nearest(x + steps[chosen])
        self.engine.simulate(points)
        effects = np.full(len(x), np.nan)
        for i, point in zip(np.flatnonzero(chosen), points, strict=True):
            if (number := training.find(point)) is not None and training.y[number] is not None:
                with np.errstate(over="ignore"):
                    effects[i] = np.linalg.norm(
                        (training.simulation(number)[1] - self.y) / self.unit
                    )
        return effects


def settle_scale(engine: Engine, starts: np.ndarray) -> None:
    """Call before any thread has started."""
    space = engine.training.space
    doubtful = space.scale < space.widest
    # With constraints, `sizing` goes on to measure every variable that lacks a bound.
    unbounded = ~space.box.is_bounded & (engine.rows is None)
    if not space.is_guessed or not (doubtful | unbounded).any():
        return
    if (steps := _steps_from(engine, starts)) is None:
        return
    scale = _noticeable_scale(steps) if doubtful.any() else space.scale
    # A start that only means zero may switch other variables off, so step away from it first.
    away = space.box.nearest(steps.x + np.where(scale > space.scale, STEP * scale, 0))
    if unbounded.any() and (steps := _steps_from(engine, away[None])) is not None:
        scale = _visible_scale(steps, scale, unbounded)
    engine.training.rescale(Space(space.box, starts[0], scale, np.maximum(space.widest, scale)))


def _steps_from(engine: Engine, points: np.ndarray) -> _Steps | None:
    """From the first of the points whose simulation succeeds."""
    training = engine.training
    engine.simulate(points)
    numbers = (training.find(x) for x in points)
    first = next((n for n in numbers if n is not None and training.y[n] is not None), None)
    return None if first is None else _Steps(engine, *training.simulation(first))


def _noticeable_scale(steps: _Steps) -> np.ndarray:
    space = steps.engine.training.space
    effects = steps.effects(space.scale, space.box.lower < space.box.upper)
    enough = _NOTICEABLE * STEP * np.nanmax([np.linalg.norm(steps.y), *effects])
    if (sure := effects[(space.scale >= space.widest) & (effects > 0)]).size:
        enough = min(enough, _COMPARABLE * sure.max())
    return _grown(steps, space.scale, space.widest, effects, enough)


def _visible_scale(steps: _Steps, scale: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    steps.effects(scale, chosen)  # whose outputs also show the simulator's precision
    outputs = np.array([y for y in steps.engine.training.y if y is not None])
    with np.errstate(over="ignore"):
        precision = np.finfo(np.float32 if np.all(np.float32(outputs) == outputs) else np.float64)
    steps = steps._replace(unit=np.maximum(float(precision.eps) * np.abs(steps.y), _LEAST_UNIT))
    return _grown(steps, scale, _MOST_GROWTH * scale, steps.effects(scale, chosen), _VISIBLE)


def _grown(
    steps: _Steps, first: np.ndarray, widest: np.ndarray, first_effects: np.ndarray, enough: float
) -> np.ndarray:
    """The scale at which a step has enough of an effect, as far as `widest` allows."""
    scale, effects, is_off = first, first_effects, first_effects == 0
    while (growing := (effects <= enough) & (scale < widest)).any():
        with np.errstate(all="ignore"):
            growth = np.clip(np.nan_to_num(enough / effects, nan=np.inf), *_GROWTH)
        larger = np.where(growing, np.minimum(scale * growth, widest), scale)
        effects = np.where(growing, steps.effects(larger, growing), effects)
        scale = np.where(np.isnan(effects), scale, larger)  # a step that fails was too long
        is_off &= ~(effects > 0)
    # If longer steps did no more than the first, the variable's effect has a limit.
    scale = np.where((first_effects > 0) & (effects < 2 * first_effects), first, scale)
    # One with no effect at all is switched off for now, like a rate whose amplitude is zero.
    return np.where(is_off, np.minimum(scale, np.maximum(first, 1)), scale)
