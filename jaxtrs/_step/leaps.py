"""Leaping along the recent drift, when the gradients disagree with the values.

Pairs of inaccurate gradients teach nothing about the flat directions, so the steps zigzag down a
valley. But zigzags cancel, and over many steps x drifts along the valley floor. So two steps in
every few go along the drift, by values alone: a *sounding*, which gives a parabola its third
point, and a *leap* to near that parabola's lowest point. Each leap is part of the next drift, so
the speed builds up, as in the method of parallel tangents.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._step.points import Point
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Trial

_PERIOD = 24  # steps from one leap to the next
_ENOUGH_DOUBTS = 16
_DISAGREEMENT = 0.1  # as a share of the drop along the tangent
# The next steps soon come down from the valley's side, so it pays to go past the lowest point.
_OVERSHOOT = 1.5
_FARTHEST = 2  # in lengths of the drift


class Leaps(NamedTuple):
    doubts: Array  # a tally that grows while two steps in three disagree with their gradients
    origin: Vector  # where the drift began
    origin_value: Array  # f there; infinite before the first leap
    sounded_value: Array  # f at the last sounding


def begin(here: Point) -> Leaps:
    unknown = jnp.full_like(here.value, jnp.inf)
    return Leaps(jnp.int32(0), here.x, unknown, unknown)


def is_doubting(settings: Settings, state: Leaps) -> Array:
    """Whether the gradients are too poor to be followed uphill."""
    return settings.rules.leaps & (state.doubts >= _ENOUGH_DOUBTS)


def purpose(settings: Settings, state: Leaps, steps: Array) -> Array:
    turn = jnp.where(is_doubting(settings, state), steps % _PERIOD, -1)
    leap_or_step = jnp.where(turn == 1, jnp.int32(Purpose.LEAP), jnp.int32(Purpose.STEP))
    return jnp.where(turn == 0, jnp.int32(Purpose.SOUNDING), leap_or_step)


def offset(state: Leaps, here: Point, trial: Trial) -> Vector:
    """The way to a sounding, which is as far ahead as the drift is long, or to a leap."""
    behind, ahead = state.origin_value - here.value, state.sounded_value - here.value
    lowest = (behind - ahead) / (2 * jnp.maximum(behind + ahead, 0))
    reach = jnp.fmin(jnp.fmax(_OVERSHOOT * lowest, 0), _FARTHEST)
    reach = jnp.where(trial.is_for(Purpose.SOUNDING), 1, reach)
    return vectors.times(reach, vectors.subtract(here.x, state.origin))


def record(settings: Settings, state: Leaps, here: Point, trial: Trial, outcome: Outcome) -> Leaps:
    if not settings.rules.leaps:
        return state
    gap = jnp.abs(outcome.drop - outcome.drop_from_gradients)
    error = settings.rounding_error(here.value) + settings.noise_allowance
    change = jnp.where(gap > _DISAGREEMENT * outcome.descent + error, 1, -2)
    tally = jnp.clip(state.doubts + change, 0, 2 * _ENOUGH_DOUBTS)
    tally = jnp.where(trial.is_for(Purpose.STEP) & jnp.isfinite(gap), tally, state.doubts)
    tally = jnp.where(outcome.is_negligible & trial.is_for(Purpose.STEP), 0, tally)
    is_on_drift = trial.is_for(Purpose.SOUNDING, Purpose.LEAP)
    return when(is_on_drift, partial(_on_drift, here, trial, outcome), state._replace(doubts=tally))


def _on_drift(here: Point, trial: Trial, outcome: Outcome, state: Leaps) -> Leaps:
    """Note what a sounding found. A leap from a new low starts the next drift."""
    is_sounding = trial.is_for(Purpose.SOUNDING)
    starts_drift = ~is_sounding & (here.value < state.origin_value)
    return state._replace(
        origin=vectors.select(starts_drift, here.x, state.origin),
        origin_value=jnp.where(starts_drift, here.value, state.origin_value),
        sounded_value=jnp.where(is_sounding, outcome.point.value, state.sounded_value),
    )
