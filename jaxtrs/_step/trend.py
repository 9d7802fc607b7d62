"""How much f has left to gain, for `ftol`.

The steps are cut into windows, which lengthen as the run does. If f gains less in each than in
the last, the sum of the geometric series is what remains. A flat stretch that leads somewhere
shows gains that are steady or growing, and so promises without limit.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._step.points import Point
from jaxtrs._step.settings import Settings

_SHORTEST_WINDOW = 4
_WINDOWS_PER_DOUBLING = 8  # of the number of steps
# After a steep fall, any gain looks like the end of a series. So the fall must be over too.
_EARLIER_GAIN = 10  # the most, in multiples of the tolerance
# Gains are irregular, so they must clearly fade, and the sum must be well within the tolerance.
_FADING, _SAFETY = 0.7, 3


class Trend(NamedTuple):
    value: Array  # the lowest f at the end of the last window; infinite before that
    gain: Array  # over that window
    is_spent: Array  # whether the step just made has shown that too little remains


def begin(here: Point) -> Trend:
    unknown = jnp.full_like(here.value, jnp.inf)
    return Trend(unknown, unknown, jnp.bool_(False))


def record(settings: Settings, state: Trend, lowest: Array, steps: Array, counts: Array) -> Trend:
    is_due, gain = counts & _ends_window(steps), state.value - lowest
    tolerance = settings.tolerance(lowest)
    remaining = gain * jnp.maximum(gain / (state.gain - gain), 1)
    is_fading = (gain < _FADING * state.gain) & (state.gain <= _EARLIER_GAIN * tolerance)
    return Trend(
        value=jnp.where(is_due, lowest, state.value),
        gain=jnp.where(is_due, gain, state.gain),
        is_spent=is_due & is_fading & (_SAFETY * remaining <= tolerance),
    )


def _ends_window(steps: Array) -> Array:
    doublings = jnp.floor(jnp.log2(steps.astype(jnp.float32) + 0.5))
    window = jnp.round(jnp.exp2(doublings)).astype(jnp.int32) // _WINDOWS_PER_DOUBLING
    return steps % jnp.maximum(window, _SHORTEST_WINDOW) == 0
