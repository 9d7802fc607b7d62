"""What a probe of the check shows, beside the rounding error of f."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._step.check import rounding
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

# In multiples of the error of f: a sure fall, the least sᵀz that is seen, and a probe's aim.
_LOWER, _CLEAR, _AIM = 2, 30, 300
_AIM_POWER = 0.6  # of eps: with many digits to spare, aim higher
_WEIGHT_POWER = 1.4  # so that a probe changes x by far more than its rounding
_DEFECT = 0.2  # how far the values and the gradients may differ on the curvature of a parabola
_CLOSE = 0.01
_TOO_LONG = 10  # times the aim
_ABOVE_TOLERANCE = 10  # the least aim, in multiples of the gain that the user can do without
_ROUGH_DIRECTIONS = 2
_COARSE = 0.01  # of f
_STRAIGHT = 0.005  # of the size of x: over more, what looks like curvature may be the valley's bend
_FINE = 0.3  # of the least gain that counts: the error of sᵀz, if it is from the gradients alone
FARTHEST = 4  # times the size of x: how far to go along a level direction


class Shape(NamedTuple):
    """f along a probe."""

    curvature: Array  # as the values show it, or in a fine check the gradients
    is_lower: Array
    is_parabola: Array  # which clearly curves up
    is_level: Array  # whether no curvature shows
    is_sloping: Array  # whether the tangent clearly rises or falls
    is_too_long: Array

    @property
    def rises(self) -> Array:
        """Whether it rises by about the aim, as a parabola or not."""
        return ~self.is_level & ~self.is_too_long & ~self.is_lower


def error(settings: Settings, run: Run) -> Array:
    return rounding.least(settings, run.here.value, run.error) + settings.noise_allowance


def aim(settings: Settings, run: Run) -> Array:
    """The sᵀz that a probe is sized for."""
    value, eps = run.here.value, settings.eps
    by_size = eps**_AIM_POWER * jnp.abs(value) + eps**_WEIGHT_POWER * run.check.weight
    return jnp.maximum(_well_above(error(settings, run), settings, run), by_size)


def can_be_fine(settings: Settings, run: Run) -> Array:
    """Whether a probe must change f so much, to be seen, that it may leave a valley's floor."""
    value = run.here.value
    is_coarse = _AIM * run.error > _COARSE * jnp.abs(value)
    return is_coarse & ~rounding.is_zero(value, run.error) & (settings.noise == 0)


def conjugate_aim(settings: Settings, run: Run) -> Array:
    fine = _well_above(_fine_error(settings, run), settings, run)
    return jnp.where(_is_fine(settings, run), fine, aim(settings, run))


def shape(settings: Settings, run: Run, outcome: Outcome) -> Shape:
    is_fine, growth = _is_fine(settings, run), _growth(run, outcome)
    blur = error(settings, run) * growth
    is_lower = outcome.drop > _LOWER * blur + settings.tolerance(run.here.value)

    blur = jnp.where(is_fine, _fine_error(settings, run) * growth, blur)
    by_gradients = outcome.curvature
    seen = jnp.where(is_fine & ~outcome.has_failed, by_gradients, outcome.curvature_from_values)
    is_long = ~(jnp.abs(seen) <= _TOO_LONG * conjugate_aim(settings, run))
    agree = jnp.abs(seen - by_gradients) <= _DEFECT * by_gradients + _LOWER * blur
    # A close agreement shows that f has less error than it might.
    is_exact = (jnp.abs(seen - by_gradients) < _CLOSE * by_gradients) & (
        by_gradients > _LOWER * blur
    )
    is_parabola = agree & (by_gradients > _CLEAR * blur)
    is_parabola = jnp.where(is_fine, is_parabola & ~is_long, is_parabola | is_exact)
    return Shape(
        curvature=seen,
        is_lower=is_lower & ~_is_rounding(settings, run, outcome),
        is_parabola=is_parabola,
        is_level=~is_parabola & (jnp.abs(seen) <= _CLEAR * blur),
        is_sloping=jnp.abs(outcome.descent) > _LOWER * blur,
        is_too_long=~is_parabola & is_long,
    )


def has_fallen_away(settings: Settings, run: Run, outcome: Outcome) -> Array:
    """Whether a probe of the units, which set off uphill, has curved down to a far lower f."""
    value = run.here.value
    least = settings.eps**0.5 * jnp.abs(value) + _CLEAR * error(settings, run)
    is_lower = jnp.minimum(outcome.drop, outcome.drop_from_gradients) > least
    is_lower &= (outcome.curvature < 0) & (outcome.drop > settings.tolerance(value))
    # Such a probe leaves any constraints, as a detour does.
    return run.probe.is_at(Stage.UNITS) & is_lower & settings.method.makes_detours


def has_pair(settings: Settings, run: Run, outcome: Outcome, shape: Shape) -> Array:
    """Whether the probe has measured the curvature in its direction.

    At first a rough secant will do, since the flattest direction shows only after the others.
    """
    is_early = run.probe.directions < jnp.minimum(_ROUGH_DIRECTIONS, run.size - 1)
    is_secant = settings.method.takes_secants & is_early & shape.rises & (outcome.curvature > 0)
    return run.probe.is_at(Stage.CONJUGATE) & (shape.is_parabola | is_secant)


def is_inconclusive(settings: Settings, run: Run) -> Array:
    """Whether a fine probe had to go so far that it would take the values to confirm a parabola."""
    return _is_fine(settings, run) & (run.probe.length > _STRAIGHT * run.check.span)


def error_seen(settings: Settings, run: Run, outcome: Outcome) -> Array:
    """What the probe has shown of the error of f."""
    is_seen = run.probe.is_searching & _is_rounding(settings, run, outcome)
    return jnp.where(is_seen, jnp.abs(outcome.drop) / _growth(run, outcome), 0)


def _well_above(blur: Array, settings: Settings, run: Run) -> Array:
    return _AIM * blur + _ABOVE_TOLERANCE * settings.tolerance(run.here.value)


def _is_fine(settings: Settings, run: Run) -> Array:
    """Whether the conjugate probes go by the gradients alone, so that they can be far shorter."""
    return can_be_fine(settings, run) & (run.check.repeats > 0)


def _fine_error(settings: Settings, run: Run) -> Array:
    value, weight = run.here.value, run.check.weight
    return _FINE * rounding.least_gain(settings, value, weight, error(settings, run))


def _is_rounding(settings: Settings, run: Run, outcome: Outcome) -> Array:
    most = _CLEAR * error(settings, run) * _growth(run, outcome)
    return outcome.is_unexplained & (jnp.abs(outcome.drop) < most)


def _growth(run: Run, outcome: Outcome) -> Array:
    """How many times the error of f at the probe is that at x, since it grows with their size."""
    return 1 + jnp.minimum(outcome.length * vectors.reciprocal(run.check.span), FARTHEST)
