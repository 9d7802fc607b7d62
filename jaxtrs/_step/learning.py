"""Which pairs the model is given, and in what form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.points import Box
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Trial

_WALL = 3  # gradients that show this many times the values' curvature have met a wall
_LEAST_SHARE = 0.1  # of the model's curvature along the step


class Damping(NamedTuple):
    """The model learns sign · z − extra · g in place of z."""

    sign: Array
    extra: Array


def is_worth_learning(settings: Settings, outcome: Outcome, is_accepted: Array) -> Array:
    """A rejected step still measured the curvature, unless it ran into a wall far from x."""
    is_parabolic = outcome.curvature < _WALL * 2 * (outcome.descent - outcome.credit)
    return ~outcome.has_failed & (is_accepted | (settings.rules.rejected_pairs & is_parabolic))


def damping(settings: Settings, trial: Trial, outcome: Outcome) -> Damping:
    """Skipping a pair with too little curvature would repeat the short step that made it.

    So negative curvature is mirrored, and, as in Powell's damping, none may be far below the
    model's. Adding a multiple of g, where Powell adds Hs, saves a pass over the memory.
    """
    one = jnp.ones_like(outcome.curvature)
    if not settings.rules.damping:
        return Damping(one, 0 * one)
    expected = 2 * (outcome.descent - outcome.predicted)
    shortfall = (_LEAST_SHARE * expected - jnp.abs(outcome.curvature)) / outcome.descent
    is_short = trial.is_for(Purpose.STEP) & (shortfall > 0) & (outcome.descent > 0)
    return Damping(
        sign=jnp.where(outcome.curvature < 0, -one, one),
        extra=jnp.where(is_short, shortfall, 0),
    )


def over_moving(z: Vector, trial: Trial, box: Box | None) -> Vector:
    """z without the variables that stayed on a bound, which fits the model to those that move."""
    if box is None:
        return z
    inside, step = box.inside(trial.x), trial.prediction.step
    return vectors.mask(vectors.each(lambda inside, s: inside | (s != 0), inside, step), z)
