"""The trust radius Δ."""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

# Δ shrinks if ρ is below the first, and grows if ρ is above the second. An inaccurate gradient
# overstates the descent, so the default is content with less than the textbook.
_PAPER_RATIOS, _DEFAULT_RATIOS = (0.25, 0.75), (0.05, 0.5)
_GROWTH = 2
_PAPER_SHRINK, _SEVERE_SHRINK, _MILD_SHRINK = 0.25, 0.1, 0.5


def first(x: Vector) -> Array:
    """The size of the start is the only hint of the size of x."""
    return 0.5 * jnp.maximum(vectors.norm(x), 1)


def ratio(settings: Settings, outcome: Outcome, drop: Array) -> Array:
    """ρ. With the allowance, noise in f alone cannot shrink the radius."""
    expected = outcome.predicted + settings.noise_allowance
    return jnp.where(expected > 0, (drop + settings.noise_allowance) / expected, jnp.sign(drop))


def resize(
    settings: Settings, radius: Array, outcome: Outcome, drop: Array, is_informed: Array
) -> Array:
    """The radius after a step on which f fell by `drop`."""
    is_fitted, length = settings.rules.fitted_radius, outcome.length
    poor, good = _DEFAULT_RATIOS if is_fitted else _PAPER_RATIOS
    shrink = _fitted_shrink(outcome, drop, is_informed) if is_fitted else _PAPER_SHRINK
    rho = ratio(settings, outcome, drop)
    larger = jnp.where(rho > good, jnp.maximum(radius, _GROWTH * length), radius)
    smaller = jnp.maximum(shrink * jnp.fmin(length, radius), jnp.finfo(radius.dtype).tiny)
    return jnp.where(rho >= poor, larger, smaller)


def _fitted_shrink(outcome: Outcome, drop: Array, is_informed: Array) -> Array:
    """Where a parabola along the step is lowest, as a fraction of the step."""
    lowest = outcome.descent / (2 * (outcome.descent - drop))
    # An evaluation may fail by chance, so that counts for less once some curvature is known.
    lowest = jnp.where(is_informed & outcome.has_failed, _MILD_SHRINK, lowest)
    return jnp.where(lowest > _SEVERE_SHRINK, jnp.minimum(lowest, _MILD_SHRINK), _SEVERE_SHRINK)
