"""The rounding error of f. `Run.error` holds what has been measured of it.

The *weight* of f is Σ Hᵢᵢxᵢ², which is how much it depends on the digits of x.

Each decision takes the figure that is safe for it. From small to large:

    least_gain   the decrement that a minimum may have left
    least        the error that f surely has, by which probes are sized and read
    bound        the error that it may have, under which a step is judged by its gradients
    most         a change that is surely no error

`estimate` and `seen` are the two sources of `Run.error`.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

_LEAST = 4  # times eps·|f|
_SURE = 30
_BOUND_POWER = 0.75  # of eps: less than one, to allow for some cancellation within f
_NARROW_POWER = 0.65
_FINEST = 1e-13  # the least relative change in x that counts, where eps is smaller
_SCATTER = 0.2  # the errors of many terms are not all of one sign
_NEXT_TO_ZERO, _TENFOLD, _FEW_DIGITS = 1e-16, 10, 1e-4
_PATIENCE = 1000  # steps; before that, a tiny f more likely means a very flat direction
_SELF_SCALED_PATIENCE = 5000  # such a model takes a network's loss that low, and then lower still


def least(settings: Settings, value: Array, measured: Array) -> Array:
    """The error that f is known to have."""
    tiny = jnp.finfo(value.dtype).tiny
    return jnp.maximum(_LEAST * settings.eps * jnp.abs(value) + tiny, measured)


def bound(settings: Settings, value: Array, measured: Array | float = 0) -> Array:
    """The error that f may have, unknown to the run. Smaller changes are judged by gradients."""
    return jnp.maximum(settings.eps**_BOUND_POWER * jnp.abs(value), measured)


def most(settings: Settings, value: Array, measured: Array) -> Array:
    """A change that is surely no rounding, even if cancellation has taken half of the digits."""
    return _SURE * jnp.maximum(settings.eps**0.5 * jnp.abs(value), measured)


def estimate(settings: Settings, value: Array, weight: Array) -> Array:
    """The error of a sum of squares whose terms err as if x had been rounded."""
    value = jnp.abs(value)
    cancelling = _SCATTER * jnp.sqrt(value) * jnp.sqrt(weight)
    return settings.eps * (_LEAST * value + cancelling) + at_zero(settings, weight)


def of_gradient(settings: Settings, value: Array, alpha: Array, size: Array) -> Array:
    """The error of the scaled gradient, given the curvature and the size of x."""
    of_terms = bound(settings, jnp.sqrt(alpha) * jnp.sqrt(jnp.abs(value)))
    error = of_terms + settings.eps * alpha * size
    return jnp.where(jnp.isfinite(error), error, 0)


def least_gain(settings: Settings, value: Array, weight: Array, error: Array) -> Array:
    """The Newton decrement that rounding alone may leave at a minimum.

    Terms that give a sum of squares this error make its gradient promise about error² / f.
    """
    value = jnp.abs(value)
    spurious = jnp.fmin(error, 2 * error * (error / value))
    return settings.eps * value + at_zero(settings, weight) + spurious


def is_narrow(settings: Settings, value: Array, error: Array) -> Array:
    """Whether the error hides gains that matter, as in a valley with very steep sides."""
    return (error > settings.eps**_NARROW_POWER * jnp.abs(value)) & ~is_zero(value, error)


def is_zero(value: Array, error: Array) -> Array:
    return jnp.abs(value) <= _LEAST * error


def next_to_zero(value: Array, weight: Array) -> Array:
    """What half the digits of x are worth in float64, if f is less than that. Otherwise zero."""
    level = _NEXT_TO_ZERO * weight
    return jnp.where((jnp.abs(value) < level) & jnp.isfinite(level), level, 0)


def has_vanished(value: Array, weight: Array, recent_gain: Array) -> Array:
    """Whether f has fallen to next to zero. If x has run off, it only seems so."""
    return (next_to_zero(value, weight) > 0) & (jnp.abs(value) <= recent_gain)


def creep(
    settings: Settings,
    value: Array,
    is_tiny: Array,
    error: Array,
    steps: Array,
    repeats: Array | int = 0,
) -> Array:
    """The gain to overlook where f would fall towards zero for ever.

    That is so in a long run to a singular minimum. It is also so if the gradient has a bias, which
    shows as an error in f, or as steps that do not gain what a check has promised.
    """
    patience = _SELF_SCALED_PATIENCE if settings.is_self_scaled else _PATIENCE
    is_endless = (steps >= patience) | (error > _FEW_DIGITS * jnp.abs(value)) | (repeats > 0)
    return jnp.where(is_tiny & is_endless, (_TENFOLD - 1) * jnp.abs(value), 0)


def seen(settings: Settings, outcome: Outcome, value: Array, recent_gain: Array) -> Array:
    """Over a short step or probe, any change in f that the slopes do not explain is error.

    But an error beyond half of the digits is noise, which the user has to declare.
    """
    is_error = outcome.is_short & outcome.is_unexplained
    most = settings.eps**0.5 * (jnp.abs(value) + recent_gain)
    return jnp.where(is_error, jnp.minimum(jnp.abs(outcome.drop), most), 0)


def faded(error: Array, old: Array, new: Array, is_step: Array) -> Array:
    """The measured error, as the run leaves the place behind, and f falls from `old` to `new`."""
    most = jnp.where(is_step, error / 2, error)
    return jnp.where(new < old, jnp.fmin(most, error * jnp.abs(new / old)), error)


def at_zero(settings: Settings, weight: Array) -> Array:
    """What is left of a minimum of zero, once x is rounded."""
    return max(2 * settings.eps, _FINEST) ** 2 * weight
