"""Settles the scale of the variables whose starts are far smaller than their bounds, or than 1.

A start of 1e-12 may be a permeability in m², or a zero after rounding. Bounds of ±1e6 may be the
variable's range, or only mean "large". The numbers cannot tell, but the simulator can: the scale
begins at the start's size, and grows until a first step changes the outputs noticeably.
"""

import numpy as np

from jaxtrs.distributed._problem.space import Space
from jaxtrs.distributed._search.engine import Engine

_NOTICEABLE = 0.1  # change of the outputs, as a share of their size, over a whole scale
_COMPARABLE = 0.1  # change, as a share of the largest that a variable with a sure scale makes
STEP = 0.05  # of the scale; with the default radius, the threads reuse these as first samples
_GROWTH = (10.0, 1000.0)  # of a scale in one go, at least and at most


def settle_scale(engine: Engine, starts: np.ndarray) -> None:
    """Call before any thread has started."""
    space, training = engine.training.space, engine.training
    if not space.is_guessed or not (doubtful := space.scale < space.widest).any():
        return
    engine.simulate(starts)
    numbers = (training.find(x) for x in starts)
    base = next((n for n in numbers if n is not None and training.y[n] is not None), None)
    if base is None:
        return
    x, y = training.simulation(base)
    first = effects = _effects(engine, x, y, space.scale, space.box.lower < space.box.upper)
    enough = _NOTICEABLE * STEP * np.nanmax([np.linalg.norm(y), *effects])
    if (sure := effects[~doubtful & (effects > 0)]).size:
        enough = min(enough, _COMPARABLE * sure.max())
    scale = space.scale
    while (growing := (effects <= enough) & (scale < space.widest)).any():
        with np.errstate(all="ignore"):
            growth = np.clip(np.nan_to_num(enough / effects, nan=np.inf), *_GROWTH)
        larger = np.where(growing, np.minimum(scale * growth, space.widest), scale)
        effects = np.where(growing, _effects(engine, x, y, larger, growing), effects)
        scale = np.where(np.isnan(effects), scale, larger)  # a step that fails was too long
    # If longer steps did no more than the first, the variable's effect has a limit.
    scale = np.where((first > 0) & (effects < 2 * first), space.scale, scale)
    # One with no effect at all is switched off for now, like a rate whose amplitude is zero.
    scale = np.where(effects == 0, np.minimum(scale, np.maximum(space.scale, 1)), scale)
    training.rescale(Space(space.box, starts[0], scale, space.widest))


def _effects(
    engine: Engine, x: np.ndarray, y: np.ndarray, scale: np.ndarray, chosen: np.ndarray
) -> np.ndarray:
    """How far the outputs move for a step in each chosen variable. NaN if that is not known."""
    training, box = engine.training, engine.training.space.box
    lengths = np.maximum(STEP * scale, box.integers)
    steps = np.diag(np.where(box.upper - x >= x - box.lower, lengths, -lengths))
    points = box.nearest(x + steps[chosen])
    engine.simulate(points)
    effects = np.full(len(x), np.nan)
    for i, point in zip(np.flatnonzero(chosen), points, strict=True):
        if (number := training.find(point)) is not None and training.y[number] is not None:
            effects[i] = np.linalg.norm(training.simulation(number)[1] - y)
    return effects
