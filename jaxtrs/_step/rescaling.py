"""Rescaling the variables, so that each has about the same curvature.

One number α cannot stand for curvatures that differ by many orders from variable to variable.
So now and then the model is asked what it knows of each variable's own.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector

_PERIOD = 10


class Reviews(NamedTuple):
    last_change: Array  # the step at which the scale last changed
    next_review: Array  # and the step at which to look at it again


def begin() -> Reviews:
    return Reviews(jnp.int32(0), jnp.int32(_PERIOD))


def record(state: Reviews, steps: Array, has_changed: Array) -> Reviews:
    """A review costs about two steps, so a problem that has no need of them gets fewer."""
    wait = jnp.where(has_changed, _PERIOD, jnp.maximum(_PERIOD, (steps - state.last_change) // 2))
    return Reviews(jnp.where(has_changed, steps, state.last_change), steps + wait)


def evened(scale: Vector, curvatures: Vector) -> Vector:
    """The scale in which these curvatures would be equal."""
    return limited(vectors.divide(scale, vectors.each(jnp.sqrt, curvatures)))


def limited(scale: Vector) -> Vector:
    """The scale, well clear of overflow."""
    largest = float(jnp.finfo(vectors.dtype(scale)).max) ** 0.6
    return vectors.each(lambda unit: jnp.clip(unit, 1 / largest, largest), scale)
