"""The stages that find the variables' units: after the first step, and when an audit begins."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._jax.sums import survey
from jaxtrs._step import rescaling
from jaxtrs._step.probing.reading import Reading, least_reach, read, sizes
from jaxtrs._step.probing.state import Probing, Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

_UNEVEN_GRADIENT = 30  # its largest entry over its smallest, at which the units are in doubt
_WORTH_RESCALING = 10  # a unit must be this much too short before the user's is given up
_FAR_OFF = 1e4  # the same at the opening, for a self-scaled model
_MOST_PROBES = 4
_STIFFEST_POWER = 0.7  # of the largest float: the most that α may be


def plan(settings: Settings, outcome: Outcome, run: Run) -> Run:
    """Take in the last probe, if there was one, and choose the next."""
    state, reading = run.probing, read(settings, run, outcome.point)
    is_first, is_opening = state.evaluations == 0, state.is_at(Stage.OPENING)
    is_read = ~is_first & ~outcome.has_failed & jnp.isfinite(reading.unit)
    is_last = ~is_read | reading.is_settled | (state.evaluations >= _MOST_PROBES)
    is_done = jnp.where(is_first, is_opening & ~_is_uneven(run), is_last)
    first_lengths = vectors.times(_first_reach(settings, outcome, run), run.scale)
    offset = _offset(settings, run, vectors.select(is_first, first_lengths, reading.lengths))

    is_off = reading.evidence > _WORTH_RESCALING
    if settings.is_self_scaled:
        is_off &= ~is_opening | (reading.evidence > _FAR_OFF)
    rescales = is_read & (state.has_rescaled | is_off)
    rescales &= ~is_opening | _agrees_with_values(settings, outcome, reading)
    change = vectors.each(lambda factor: jnp.where(rescales, factor, 1), reading.lengthening)
    run = run._replace(scale=rescaling.limited(vectors.multiply(run.scale, change)))
    # The next stage takes the length of each probe from the one before.
    example = vectors.times(jnp.where(is_read, reading.reach, 0), run.scale)
    run = when(rescales | (is_read & ~is_opening), partial(_forget, reading.unit), run)

    state = _with_findings(settings, outcome, reading, is_read, run)
    state = state._replace(offset=offset, has_rescaled=state.has_rescaled | rescales)
    following = state.entering(jnp.where(is_opening, Stage.NONE, Stage.CURVATURE))
    return run._replace(probing=vectors.select(is_done, following._replace(offset=example), state))


def _with_findings(
    settings: Settings, outcome: Outcome, reading: Reading, is_read: Array, run: Run
) -> Probing:
    state, value = run.probing, run.here.value
    error = jnp.where(is_read, reading.error, settings.rounding_error(value))
    # A probe in which one variable drowns the others overstates the error, so take the least.
    error = jnp.where(state.evaluations > 1, jnp.minimum(state.error, error), error)
    tolerance = settings.tolerance(value)
    is_lower = outcome.drop > error + tolerance + settings.noise_allowance
    is_small = (is_read & reading.is_stationary(tolerance)) | (run.here.steepness == 0)
    return state._replace(
        value=value,
        error=jnp.where(state.is_at(Stage.OPENING), 0, error),
        is_stationary=~outcome.has_failed & ~is_lower & is_small,
        is_lenient=tolerance > 0,
    )


def _agrees_with_values(settings: Settings, outcome: Outcome, reading: Reading) -> Array:
    """Errors in the gradient would pass for curvature, but the values give them away."""
    error = reading.error + settings.rounding_error(outcome.point.value) + settings.noise_allowance
    return jnp.abs(outcome.drop - outcome.drop_from_gradients) <= reading.energy / 4 + error


def _is_uneven(run: Run) -> Array:
    g = vectors.each(jnp.abs, run.g)
    _, (most, minus_least) = survey(
        [], [g, vectors.each(lambda g: jnp.where(g > 0, -g, -jnp.inf), g)]
    )
    return most > -minus_least * _UNEVEN_GRADIENT


def _first_reach(settings: Settings, outcome: Outcome, run: Run) -> Array:
    """A guess at `Reading.reach`, from the model and from the steps so far."""
    from_value = jnp.sqrt(jnp.abs(run.here.value)) / jnp.sqrt(run.model.alpha)
    from_steps = jnp.maximum(run.progress.longest, outcome.length)
    guess = jnp.where(run.progress.longest > 0, jnp.fmin(from_value, from_steps), from_value)
    least = least_reach(settings, run) / jnp.sqrt(run.model.alpha)
    usual = settings.probe_share * jnp.where(guess > 0, guess, settings.eps * from_steps)
    return jnp.maximum(usual, jnp.fmin(least, from_steps))


def _offset(settings: Settings, run: Run, least: Vector) -> Vector:
    """A probe that moves each variable by at least `least`, and by far more than its rounding."""

    def move(x: Array, grad: Array, size: Array, least: Array, *bounds: Array) -> Array:
        length = vectors.irregular(x) * jnp.maximum(settings.probe_share * size, least)
        # Uphill, f is curved even at the edge of a flat. But many an f is undefined beyond zero.
        is_up = jnp.where((2 * length < abs(x)) & (grad != 0), grad > 0, x >= 0)
        if bounds:
            below, above = x - bounds[0], bounds[1] - x
            is_up = jnp.where(jnp.where(is_up, above, below) < length, above > below, is_up)
        return jnp.where(is_up, length, -length)

    here, bounds = run.here, run.box or ()
    offset = vectors.each(move, here.x, here.grad, sizes(settings, run), least, *bounds)
    if run.box is None:
        return offset
    # A variable that presses on its bound is settled, but at the opening may yet be set free.
    is_opening, free = run.probing.is_at(Stage.OPENING), run.box.free(here.x, here.grad)
    wanted = vectors.each(lambda free, g: free | (is_opening & jnp.isfinite(g)), free, here.grad)
    return vectors.mask(wanted, offset)


def _forget(unit: Array, run: Run) -> Run:
    """Start the model afresh, given `Reading.unit`."""
    # Probes only ever lengthen units. So shorten them all alike, before α can overflow.
    common = jnp.minimum(unit * float(jnp.finfo(unit.dtype).max) ** (_STIFFEST_POWER / 2), 1)
    run = run._replace(
        scale=vectors.times(common, run.scale),
        radius=run.radius / common,
        progress=run.progress._replace(longest=run.progress.longest / common),
    )
    alpha = (common / unit) ** 2
    model = run.model.restarted(run.scale, alpha, run.g)
    # The radius suited the old units, so allow the model's own step, if f is worth that much.
    wanted = jnp.minimum(model.g_norm / alpha, jnp.abs(run.here.value) / model.g_norm)
    return run._replace(model=model, radius=jnp.fmax(run.radius, wanted))
