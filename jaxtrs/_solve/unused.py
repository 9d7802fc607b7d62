"""Telling a variable that the objective ignores from one that has no curvature, as x⁴ at zero."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.barriers import materialized
from jaxtrs._jax.fallback import fall_back
from jaxtrs._jax.matrices import with_constant_closure
from jaxtrs._solve.linear.accuracy import Operator
from jaxtrs._solve.linear.probes import probe
from jaxtrs._step.points import Box, clip

_DISTANCES = 64
_NUDGE = 1e-3  # the share of its size by which each of the other variables moves


def unused_variables(
    objective: Any, times_H: Operator, box: Box | None, x: Vector, grad: Vector
) -> Vector:
    """The variables that have no slope or curvature here, and no slope at any distance."""
    objective, box, x, grad = jax.tree.map(lax.stop_gradient, (objective, box, x, grad))
    times_H = with_constant_closure(times_H, x)  # `fall_back` must not be differentiated

    def bend(direction: Vector) -> Vector:
        return times_H(materialized(direction))

    idle = vectors.each(lambda g, bend: (g == 0) & (bend == 0), grad, bend(probe(x, 0)))

    def examine() -> Vector:
        # NaN passes through a factor of zero, but not into an entry that is never read, or into a
        # branch that is not taken. So this leaves out those that are plainly unused near x.
        reached = bend(vectors.each(lambda x: jnp.full_like(x, jnp.nan), x))
        suspects = vectors.each(lambda idle, entry: idle & jnp.isnan(entry), idle, reached)
        sloped = _sloped_elsewhere(objective, box, x, idle, suspects)
        return vectors.each(lambda idle, sloped: idle & ~sloped, idle, sloped)

    return fall_back(~vectors.is_zero(idle), examine, idle)


def _sloped_elsewhere(
    objective: Any, box: Box | None, x: Vector, idle: Vector, suspects: Vector
) -> Vector:
    """Which suspects have a slope at some distance. Their units are unknown, so all are tried."""
    dtype = vectors.dtype(x)
    widest = jnp.finfo(dtype).maxexp / 2 - 1  # octaves either side of one, so that squares fit

    def look(carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        index, sloped = carry
        octave = widest * (2 * index.astype(dtype) / (_DISTANCES - 1) - 1)
        distance = jnp.where(index % 2 == 0, 1, -1) * jnp.exp2(octave)

        def move(x: Array, r: Array, is_idle: Array, is_suspect: Array) -> Array:
            # The others move a little, since one of them may be a factor that is zero just here.
            nudge = _NUDGE * jnp.where(x == 0, jnp.minimum(jnp.abs(distance), 1), x)
            return x + r * jnp.where(is_suspect, distance, jnp.where(is_idle, 0, nudge))

        there = objective.grad(clip(vectors.each(move, x, probe(x, 0), idle, suspects), box))
        # A NaN does not count: it may be an overflow times the zero that makes a variable unused.
        found = vectors.each(lambda is_suspect, g: is_suspect & (jnp.abs(g) > 0), suspects, there)
        return index + 1, vectors.each(jnp.logical_or, sloped, found)

    def goes_on(carry: tuple[Array, Vector]) -> Array:
        return (carry[0] < _DISTANCES) & ~vectors.equal(carry[1], suspects)

    return lax.while_loop(goes_on, look, (jnp.int32(0), vectors.zeros_like(suspects)))[1]
