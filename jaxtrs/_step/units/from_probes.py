"""Probes that find the variables' units: after the first step, and when a check begins."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._jax.sums import survey
from jaxtrs._step import radius
from jaxtrs._step.check import rounding
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Report
from jaxtrs._step.units import schedule
from jaxtrs._step.units.change import rescale
from jaxtrs._step.units.reading import Reading, least_reach, read, size_share, sizes

_UNEVEN_GRADIENT = 30  # its largest entry over its smallest, at which the units are in doubt
_WORTH_RESCALING = 10  # a unit must be this much too short before the user's is given up
_FAR_OFF = 1e4  # the same at the opening, for a self-scaled model
_MOST_PROBES, _MOST_TRIES, _SHORTER = 4, 6, 1 / 8
_FAR_MORE = 4
_LITTLE = 0.01  # of f
_CANCELLATION = 64  # how much more than its usual rounding error f may have


def is_opening_due(settings: Settings, run: Run) -> Array:
    return settings.rules.rescaling & run.model.is_informed & (run.schedule.next_look == 0)


def plan(
    settings: Settings, report: Report, is_first: Array, run: Run
) -> tuple[Run, Reading, Array]:
    """Take in the last probe and choose the next. Also says whether none is left to make."""
    probe, outcome, is_opening = run.probe, report.outcome, run.probe.is_at(Stage.OPENING)
    first_lengths = vectors.times(_first_reach(settings, outcome, run), run.scale)
    is_known = settings.method.knows_curvatures(run)
    run = settings.method.imagine_probe(run, partial(_offset, settings, run, first_lengths))
    found = _read(settings, report, run)
    has_failed = outcome.has_failed | _is_too_long(settings, run, outcome)
    is_spoilt = jnp.logical_not(is_known) & ~is_first & has_failed
    is_retried = is_spoilt & (probe.tries < _MOST_TRIES)
    is_read = (is_known | ~is_first) & ~is_spoilt & jnp.isfinite(found.unit)

    has_rescaled = ~is_first & run.check.has_rescaled
    rescales = is_read & (has_rescaled | _is_worth_rescaling(settings, found, run))
    rescales &= ~is_opening | _agrees_with_values(settings, run, outcome, found)

    offset = _offset(settings, run, vectors.select(is_first, first_lengths, found.lengths))
    probe = probe._replace(
        offset=vectors.select(is_retried, vectors.times(_SHORTER, probe.offset), offset),
        directions=probe.directions + jnp.int32(is_read),
        tries=jnp.where(is_retried, probe.tries + 1, 0),
    )
    # The first probe moves all variables alike, so it takes a second to prove a unit too short.
    is_first_of_two = (probe.directions < 2) & (is_opening | ~_has_fading_variable(found, run))
    is_in_doubt = rescales | is_first_of_two | (~is_opening & found.has_slope)
    is_settled = found.is_settled | ~is_in_doubt
    is_last = ~is_retried & (~is_read | is_settled | (probe.directions >= _MOST_PROBES))
    is_done = is_known | jnp.where(is_first, is_opening & ~_is_uneven(run), is_last)

    run = when(rescales, partial(_lengthen, settings, found), run)
    weight = _least_weight(is_first, is_done, jnp.where(is_read, found.weight, jnp.inf), run)
    next_look = jnp.maximum(run.schedule.next_look, schedule.PERIOD)
    run = run._replace(
        probe=vectors.select(is_done & is_opening, probe.entering(Stage.STEP), probe),
        check=run.check._replace(weight=weight, has_rescaled=has_rescaled | rescales),
        schedule=run.schedule._replace(next_look=next_look),
    )
    no_gain = jnp.where(is_spoilt & (run.here.steepness > 0), jnp.inf, jnp.zeros_like(weight))
    natural, gain = jnp.where(is_read, found.natural, 0), jnp.where(is_read, found.gain, no_gain)
    natural /= jnp.where(rescales, settings.method.common_factor(found.unit), 1)
    return run, found._replace(natural=natural, gain=gain), is_done


def _read(settings: Settings, report: Report, run: Run) -> Reading:
    s, z = vectors.subtract(run.probed, run.here.x), vectors.subtract(report.grad, run.here.grad)
    return read(settings, run, s, settings.method.gradient_change(run, s, z))


def _has_fading_variable(found: Reading, run: Run) -> Array:
    """Whether one has come far, and now matters little. A longer probe would hide that."""

    def is_fading(x: Array, start: Array, s: Array, z: Array) -> Array:
        way = abs(x - start)
        is_weak = abs(z) * way * way < _LITTLE * abs(run.here.value) * abs(s)
        return (2 * way > abs(start)) & is_weak

    fading = vectors.each(is_fading, run.here.x, run.start, found.step, found.change)
    return ~vectors.is_zero(fading)


def _is_worth_rescaling(settings: Settings, found: Reading, run: Run) -> Array:
    """That costs the model its pairs, unless it has none, or they have led the run nowhere."""
    is_opening, is_off = run.probe.is_at(Stage.OPENING), found.evidence > _WORTH_RESCALING
    if settings.is_self_scaled:
        is_off &= ~is_opening | (found.evidence > _FAR_OFF)
    is_off |= settings.method.lacks_units(run)
    return is_off | (~is_opening & (~run.model.is_informed | (run.check.repeats > 0)))


def _least_weight(is_first: Array, is_done: Array, weight: Array, run: Run) -> Array:
    """Of the probes so far, since one in which a variable drowns the others overstates it."""
    weight = jnp.where(is_first, weight, jnp.minimum(run.check.weight, weight))
    return jnp.where(is_done & jnp.isinf(weight), 0, weight)


def _is_too_long(settings: Settings, run: Run, outcome: Outcome) -> Array:
    """Whether f has changed by far more than the gradients at the two ends account for."""
    value = run.here.value
    error = _CANCELLATION * rounding.bound(settings, value, run.error) + settings.noise_allowance
    # Curving down explains no rise, and curving up no fall.
    bend = jnp.maximum(-jnp.sign(outcome.drop) * outcome.curvature, 0)
    accounted = jnp.abs(outcome.descent) + bend
    return jnp.abs(outcome.drop) > _FAR_MORE * accounted + error + settings.tolerance(value)


def _agrees_with_values(settings: Settings, run: Run, outcome: Outcome, found: Reading) -> Array:
    """Errors in the gradient would pass for curvature, but the values give them away."""
    value = run.here.value
    error = rounding.estimate(settings, value, found.weight) + rounding.bound(settings, value)
    gap = jnp.abs(outcome.drop - outcome.drop_from_gradients)
    return gap <= found.energy / 4 + error + settings.noise_allowance


def _is_uneven(run: Run) -> Array:
    g = vectors.each(jnp.abs, run.g)
    _, (most, minus_least) = survey(
        [], [g, vectors.each(lambda g: jnp.where(g > 0, -g, -jnp.inf), g)]
    )
    return most > -minus_least * _UNEVEN_GRADIENT


def _first_reach(settings: Settings, outcome: Outcome, run: Run) -> Array:
    """How far to move each scaled variable, going by the model and by the steps so far."""
    alpha = settings.method.stiffness(run)
    from_value = jnp.sqrt(jnp.abs(run.here.value)) / jnp.sqrt(alpha)
    from_steps = jnp.maximum(run.progress.longest, outcome.length)
    guess = jnp.where(run.progress.longest > 0, jnp.fmin(from_value, from_steps), from_value)
    least = least_reach(settings, run) / jnp.sqrt(alpha)
    nearly_nothing = settings.eps * jnp.where(from_steps > 0, from_steps, run.radius)
    usual = settings.probe_share * jnp.where(guess > 0, guess, nearly_nothing)
    return jnp.maximum(usual, jnp.fmin(least, from_steps))


def _offset(settings: Settings, run: Run, least: Vector) -> Vector:
    """A probe that moves each variable by at least `least`, and by far more than its rounding."""

    def move(x: Array, grad: Array, size: Array, least: Array, u: Array, *bounds: Array) -> Array:
        length = u * jnp.maximum(size_share(settings, run) * size, least)
        # Uphill, f is curved even at the edge of a flat. But many an f is undefined beyond zero.
        is_up = jnp.where((2 * length < abs(x)) & (grad != 0), grad > 0, x >= 0)
        if bounds:
            below, above = x - bounds[0], bounds[1] - x
            is_up = jnp.where(jnp.where(is_up, above, below) < length, above > below, is_up)
        return jnp.where(is_up, length, -length)

    here, bounds, factors = run.here, run.box or (), vectors.irregular(run.here.x)
    offset = vectors.each(move, here.x, here.grad, sizes(settings, run), least, factors, *bounds)
    offset = run.without_padding(offset)
    if run.box is None:
        return offset
    # A variable that presses on its bound is settled, but at the opening may yet be set free.
    is_opening, movable = run.probe.is_at(Stage.OPENING), run.box.movable(here.x, here.grad)
    wanted = vectors.each(lambda free, g: free | (is_opening & jnp.isfinite(g)), movable, here.grad)
    return vectors.mask(wanted, offset)


def _lengthen(settings: Settings, found: Reading, run: Run) -> Run:
    common = settings.method.common_factor(found.unit)
    alpha = (common / found.unit) ** 2
    run = rescale(vectors.times(common, found.scale), run, alpha, 1 / common)
    # The radius suited the old units, so allow the model's own step, if f is worth that much.
    g_norm = run.model.g_norm
    return radius.at_least(jnp.minimum(g_norm / alpha, jnp.abs(run.here.value) / g_norm), run)
