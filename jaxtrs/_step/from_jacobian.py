"""What a model that is given its Jacobian can tell at once, where others need probes.

Each variable's unit is the change that moves the residuals by one, at the steepest that they have
been so far (Moré, 1978). And x is a minimum if the residuals are orthogonal to all that the
variables can do to them. Neither depends on the user's units. Where J is singular at the minimum
the second test cannot be met, and the run ends by an audit, as any other does.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import JacobianModel
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Trial

# The first radius is the size of x, or failing that, these multiples of the residuals' length.
_LEAST_RADIUS, _RADIUS_FROM_ZERO = 1e-3, 100
_SMALL_GAIN = 1 / 256  # of f's rounding error: x is then off by √eps of its standard error, or so
_TOLERANCE_SHARE = 0.1  # since JᵀJ may overstate the curvature
_ROUNDING_MARGIN = 2
_UNEVENNESS = 0.25
_FADED = 1e-3  # a column's length, relative to its largest so far
_MATTERS = 1e4  # a change in f, in multiples of its rounding error


def begin(settings: Settings, run: Run) -> Run:
    """The run with its first units and radius."""
    run = _in_new_units(vectors.zeros_like(run.scale), run)
    return run._replace(radius=_first_radius(settings, run))


def follow(settings: Settings, old: Run, trial: Trial, run: Run) -> Run:
    """The run in the units that its Jacobian now suggests."""
    assert isinstance(old.model, JacobianModel)
    run = _in_new_units(old.model.lengths, run)
    is_start = trial.is_for(Purpose.START)
    return run._replace(radius=jnp.where(is_start, _first_radius(settings, run), run.radius))


def is_solved(settings: Settings, outcome: Outcome, run: Run) -> Array:
    """Whether the model's own minimum is too little lower to matter, or for rounding to show."""
    assert isinstance(run.model, JacobianModel)
    here, box = run.here, run.box
    gain = run.model.gain_left(here.grad, box and box.free(here.x, here.grad), here.value)
    enough = _TOLERANCE_SHARE * settings.tolerance(here.value)
    if settings.gtol is not None:
        return (gain <= enough) & (enough > 0)
    # Rounding x moves the residuals this much. One step at that level settles the finer variables.
    noise = (_ROUNDING_MARGIN * settings.eps * _signal(run)) ** 2 / 2
    is_noise = (jnp.maximum(gain, outcome.predicted) <= noise) & jnp.isfinite(noise)
    return is_noise | (gain <= enough + _SMALL_GAIN * settings.eps * here.value)


def may_be_plateau(settings: Settings, run: Run) -> Array:
    """Whether a variable has gone where it hardly matters any more."""
    assert isinstance(run.model, JacobianModel)
    least = jnp.sqrt(_MATTERS * settings.eps * run.here.value)

    def matters(length: Array, scale: Array, x: Array, start: Array) -> Array:
        return (length * scale >= _FADED) | (length * abs(x - start) >= least) | (x == start)

    figures = run.model.lengths, run.scale, run.here.x, run.probing.start
    return ~vectors.every(vectors.each(matters, *figures))


def underflows(run: Run) -> Array:
    """Whether f has lost digits to underflow, while the residuals are more than rounding error."""
    assert isinstance(run.model, JacobianModel)
    value, limits = run.here.value, jnp.finfo(run.radius.dtype)
    way = vectors.norm(vectors.multiply(run.model.lengths, run.probing.start)) + _signal(run)
    return (value < limits.tiny / limits.eps) & (jnp.sqrt(value) > limits.eps * way)


def _in_new_units(last_lengths: Vector, run: Run) -> Run:
    def unit(scale: Array, length: Array, last: Array) -> Array:
        # With equal units, twin terms that start alike would stay alike, and end on a saddle.
        own = vectors.irregular(length) ** _UNEVENNESS / length
        # A column that was zero said nothing of its variable's unit.
        shortened = jnp.where(last > 0, jnp.minimum(scale, own), own)
        return jnp.where((length > 0) & jnp.isfinite(own) & (length != last), shortened, scale)

    model = run.model
    assert isinstance(model, JacobianModel)
    scale = vectors.each(unit, run.scale, model.lengths, last_lengths)
    run = run._replace(scale=scale)
    return run._replace(model=model.in_units(scale, run.g))


def _first_radius(settings: Settings, run: Run) -> Array:
    if settings.radius is not None:
        return settings.radius
    size, misfit = _signal(run), jnp.sqrt(run.here.value)
    least = jnp.where(size > 0, _LEAST_RADIUS, _RADIUS_FROM_ZERO) * misfit
    return jnp.maximum(size, least)


def _signal(run: Run) -> Array:
    """The size of x, with each variable measured by what it does to the residuals."""
    assert isinstance(run.model, JacobianModel)
    return vectors.norm(vectors.multiply(run.model.lengths, run.here.x))
