"""Telling a minimum from a plateau, where f has levelled off on the way to infinity.

Nothing local can, since the gradient and the curvature along a plateau are those along a valley
of equally good minima. But the run did not come by the valley's floor. So one probe goes *beyond*
x, as far again as x is from the start, and finds the variables that no longer matter. A second
takes those *back* to the start. If they mattered there, x is on a plateau.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.points import Box, Point, clip

# In multiples of the rounding error of f: a change that is none, and one that is beyond doubt.
_NO_CHANGE, _CLEAR_CHANGE = 16, 1000


def beyond(x: Vector, start: Vector, box: Box | None) -> Vector:
    """The way that each variable has come, unless going on would cross zero or a bound."""

    def onward(x: Array, end: Array, allowed: Array) -> Array:
        return jnp.where((end == allowed) & (jnp.sign(end) == jnp.sign(x)), end - x, 0)

    end = vectors.add(x, vectors.subtract(x, start))
    return vectors.each(onward, x, end, clip(end, box))


def back(here: Point, probe: Point, way: Vector, error: Array) -> Vector:
    """The way back for the variables that did not matter at the probe, or for all if f did not."""
    is_level = jnp.abs(probe.value - here.value) <= _NO_CHANGE * error
    share = error / vectors.size(way)

    def retreat(way: Array, grad: Array, far_grad: Array) -> Array:
        return jnp.where(is_level | ((abs(grad) + abs(far_grad)) * abs(way) <= share), -way, 0)

    return vectors.each(retreat, way, here.grad, probe.grad)


def has_mattered(here: Point, probe: Point, error: Array) -> Array:
    """Whether going back has changed f."""
    return jnp.abs(probe.value - here.value) > _CLEAR_CHANGE * error
