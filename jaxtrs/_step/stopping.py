"""The signs that a run has come to a standstill."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.points import Point
from jaxtrs._step.settings import Settings, resolution
from jaxtrs._step.trial import Outcome

_NEGLIGIBLE_STEPS = 3
_IDLE_STEPS, _IDLE_SHARE = 20, 1 / 8  # so many, and that share of all the steps
_NEXT_TO_ZERO, TENFOLD = 1e-16, 10
_PATIENCE = 1000  # steps; before that, a tiny f more likely means a very flat direction
_SELF_SCALED_PATIENCE = 5000  # such a model takes a network's loss that low, and then lower still
_FLATTER = 0.9
_LENGTHENING_WASTE = 1 / 8


class Progress(NamedTuple):
    lowest: Array  # f when it last fell by enough to matter
    flattest: Array  # the steepness when either last did
    idle: Array  # steps since then that changed f by no more than its error
    negligible: Array  # steps in a row that hardly moved x
    longest: Array  # the longest scaled step since the start, or since an audit found a gain


def begin(here: Point) -> Progress:
    zero = jnp.zeros_like(here.value)
    return Progress(here.value, here.steepness, zero, jnp.int32(0), zero)


def refreshed(progress: Progress) -> Progress:
    """Without the signs of a standstill."""
    return progress._replace(idle=jnp.zeros_like(progress.idle), negligible=jnp.int32(0))


def significance(progress: Progress, x: Vector, change: Vector, scale: Vector) -> Vector:
    """Positive where a variable changes by more than rounding, in itself or in the way here."""
    # Coarse values do not keep the gradients from locating x as finely as its own type allows.
    eps = float(jnp.finfo(vectors.dtype(x)).eps)
    relative, absolute = resolution(eps), eps * progress.longest

    def excess(x: Array, change: Array, scale: Array) -> Array:
        return abs(change) - relative * abs(x) - absolute * scale

    return vectors.each(excess, x, change, scale)


def record(
    settings: Settings,
    progress: Progress,
    outcome: Outcome,
    is_accepted: Array,
    is_step: Array,
    is_lengthening: Array,
    alpha: Array,
    steps: Array,
) -> Progress:
    """`is_lengthening` says that the model was too stiff, so that a longer step is on its way."""
    point = outcome.point
    margin = 4 * settings.eps * jnp.abs(point.value) + settings.noise
    is_tiny = is_next_to_zero(settings, point.value, alpha * outcome.extent, steps)
    margin = jnp.where(is_tiny, jnp.maximum(margin, (TENFOLD - 1) * jnp.abs(point.value)), margin)
    is_lower = is_accepted & (point.value < progress.lowest - margin)
    is_better = is_lower | (
        is_accepted & ~is_tiny & (point.steepness < _FLATTER * progress.flattest)
    )
    is_negligible = is_step & outcome.is_negligible
    waste = jnp.where(is_lengthening, _LENGTHENING_WASTE, jnp.ones_like(progress.idle))
    waste = jnp.where(is_negligible | (is_step & (outcome.is_level | is_tiny)), waste, 0)
    in_a_row = jnp.where(is_negligible, progress.negligible + jnp.int32(~is_lengthening), 0)
    return Progress(
        lowest=jnp.where(is_lower, point.value, progress.lowest),
        flattest=jnp.where(is_better, point.steepness, progress.flattest),
        idle=jnp.where(is_better, 0, progress.idle + waste),
        negligible=jnp.where(
            is_step, jnp.minimum(in_a_row, _NEGLIGIBLE_STEPS), progress.negligible
        ),
        longest=jnp.maximum(progress.longest, jnp.where(is_accepted & is_step, outcome.length, 0)),
    )


def is_next_to_zero(settings: Settings, value: Array, weight: Array, steps: Array) -> Array:
    """Whether f is so small, beside what moving x would make it, that only a tenfold fall matters.

    Towards a singular minimum, f creeps down for ever. `weight` is a curvature times a length².
    """
    patience = _SELF_SCALED_PATIENCE if settings.is_self_scaled else _PATIENCE
    return (jnp.abs(value) < _NEXT_TO_ZERO * weight) & jnp.isfinite(weight) & (steps >= patience)


def is_at_rest(progress: Progress) -> Array:
    return progress.negligible >= _NEGLIGIBLE_STEPS


def is_idle(progress: Progress, steps: Array) -> Array:
    return progress.idle >= _IDLE_STEPS + _IDLE_SHARE * steps.astype(progress.idle.dtype)
