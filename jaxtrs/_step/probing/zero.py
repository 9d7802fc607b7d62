"""Trying zero for the variables that are vanishing.

Floats grow finer towards zero, so near a minimum there, rounding never stops x from shrinking.
Nor can any step show that the minimum is at zero, rather than just too small to have been seen.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._step.points import clip
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

_PERIOD = 64  # steps between one try and the next


def is_worth_trying(settings: Settings, outcome: Outcome, run: Run) -> Array:
    is_short = outcome.length <= settings.probe_share * run.progress.longest
    return (
        run.model.is_informed
        & is_short
        & (~run.probing.has_tried_zero | (run.steps % _PERIOD == 0))
    )


def plan(settings: Settings, run: Run) -> Run:
    def vanished(x: Array, start: Array, scale: Array) -> Array:
        way = jnp.where(start == 0, run.progress.longest * scale, abs(start))
        return jnp.where(abs(x) <= settings.probe_share**0.5 * way, 0, x)

    state, x = run.probing, run.here.x
    offset = vectors.subtract(clip(vectors.each(vanished, x, state.start, run.scale), run.box), x)
    is_done = (state.evaluations > 0) | vectors.is_zero(offset)
    stage = jnp.where(is_done, jnp.int32(Stage.NONE), state.stage)
    return run._replace(
        probing=state._replace(stage=stage, offset=offset, has_tried_zero=jnp.bool_(True))
    )
