"""What a model that is given its Jacobian can tell at once, where others need probes.

Each variable's unit is the change that moves the residuals by one, at the steepest that they have
been so far (Moré, 1978). And x is a minimum if the residuals are orthogonal to all that the
variables can do to them. Neither depends on the user's units. Where J is singular at the minimum
the second test cannot be met, and the run ends by the probes of `probing`, as any other does.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._models.model import JacobianModel
from jaxtrs._step.probing import closing
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Trial

# The first radius is the size of x, or failing that, these multiples of the residuals' length.
_LEAST_RADIUS, _RADIUS_FROM_ZERO = 1e-3, 100
_SMALL_GAIN = 1 / 256  # of f's rounding error: x is then off by √eps of its standard error, or so
_TOLERANCE_SHARE = 0.1  # since JᵀJ may overstate the curvature
_ROUNDING_MARGIN = 2
_UNEVENNESS = 0.25
_SLOPE_SHARE, _PROMISE = 0.02, 0.1
_DEPENDENT, _INDEPENDENT = 30, 1000  # a Jacobian's `independence`, in multiples of eps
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
    assert isinstance(run.model, JacobianModel)
    has_full_rank = run.model.independence > _INDEPENDENT * settings.eps
    is_start = trial.is_for(Purpose.START)
    return run._replace(
        radius=jnp.where(is_start, _first_radius(settings, run), run.radius),
        probing=run.probing._replace(had_full_rank=run.probing.had_full_rank | has_full_rank),
    )


def is_solved(settings: Settings, outcome: Outcome, is_step: Array, run: Run) -> Array:
    """Whether the model's own minimum is too little lower to matter, or for rounding to show."""
    gain, value = _gain_left(run), run.here.value
    enough = _TOLERANCE_SHARE * settings.tolerance(value)
    is_enough = is_step & (gain <= enough) & (enough > 0)
    if settings.gtol is not None:
        return is_enough
    noise = _noise(settings, run)
    is_noise = (jnp.maximum(gain, outcome.predicted) <= noise) & jnp.isfinite(noise)
    is_level = is_step & (is_noise | (gain <= _SMALL_GAIN * settings.eps * value))
    return is_enough | when(is_level, lambda _: _is_each_settled(settings, run), is_level)


def is_lost(settings: Settings, outcome: Outcome, run: Run) -> Array:
    """Whether a probe has gone down a valley that J promises much of, but no step can follow.

    At a minimum where J is singular, f would curve up along the probe far more than it slopes.
    """
    assert isinstance(run.model, JacobianModel)
    value, way = run.here.value, vectors.subtract(outcome.point.x, run.here.x)
    error = (
        settings.eps * jnp.sqrt(2 * value) * vectors.norm(vectors.multiply(run.model.lengths, way))
    )
    is_sloping = outcome.descent > jnp.maximum(error, _SLOPE_SHARE * abs(outcome.curvature))
    has_promise = _gain_left(run) > _PROMISE * value + _MATTERS * _noise(settings, run)
    return (is_sloping & has_promise) | _has_lost_rank(settings, run)


def _has_lost_rank(settings: Settings, run: Run) -> Array:
    """Whether the run has come into a narrow valley whose slope is lost in the rounding of J.

    That looks just like a valley of equally good fits, but a redundant variable is so everywhere.
    """
    assert isinstance(run.model, JacobianModel)
    state, here = run.probing, run.here
    is_singular = run.model.independence < _DEPENDENT * settings.eps
    is_free = run.box is None or vectors.every(run.box.free(here.x, here.grad))
    return state.had_full_rank & is_singular & is_free & closing.is_narrow(settings, state)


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
    sizes = vectors.norm(vectors.multiply(run.model.lengths, run.probing.start)) + _signal(run)
    return (value < limits.tiny / limits.eps) & (jnp.sqrt(value) > limits.eps * sizes)


def _gain_left(run: Run) -> Array:
    assert isinstance(run.model, JacobianModel)
    here, box = run.here, run.box
    return run.model.gain_left(here.grad, box and box.free(here.x, here.grad), here.value)


def _noise(settings: Settings, run: Run) -> Array:
    """The f that an exact fit has, once x is rounded."""
    return (_ROUNDING_MARGIN * settings.eps * _signal(run)) ** 2 / 2


def _is_each_settled(settings: Settings, run: Run) -> Array:
    """Whether no variable has far to go. f may not show it, if others' residuals are far larger."""
    here, box = run.here, run.box
    anywhere = jnp.full_like(run.radius, jnp.inf)
    step = run.model.minimize(run.g, anywhere, box and box.free(here.x, here.grad)).step

    def is_near(step: Array, scale: Array, x: Array, start: Array) -> Array:
        return abs(step * scale) <= settings.eps**0.5 * jnp.maximum(abs(x), abs(start))

    return vectors.every(vectors.each(is_near, step, run.scale, here.x, run.probing.start))


def _in_new_units(last_lengths: Vector, run: Run) -> Run:
    def unit(scale: Array, length: Array, last: Array) -> Array:
        # With equal units, twin terms that start alike would stay alike, and end on a saddle.
        own = vectors.irregular(length) ** _UNEVENNESS / length
        # A column that was zero said nothing of its variable's unit.
        shortened = jnp.where(last > 0, jnp.minimum(scale, own), own)
        # Without a new Jacobian, a unit that a probe has found is left as it is.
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
