"""How a check begins, and how it ends.

A run goes on after a check that it has not passed. It cannot do so for ever, since only a few
checks are allowed unless f falls by more than its error between them.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._step import acceptance, radius, standstill
from jaxtrs._step.check import detour, plateau, reading, rounding
from jaxtrs._step.choices import first_of
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Report
from jaxtrs._step.units.reading import Reading

MOST_REPEATS = 3
_OWED = 0.1  # of the decrement: what the steps after a check must gain, or the next is a repeat
_SLIGHT, _SLIGHT_POWER = 10, 0.65  # times the error of f, and as a share of f, a power of eps


def begin(settings: Settings, run: Run) -> Run:
    """Go to the lowest point, and begin its check, or give the verdict of the checks before."""
    check, best, error = run.check, run.acceptance.best, reading.error(settings, run)
    # After a detour, the point that was probed is kept unless this one is clearly lower.
    lead = jnp.where(check.is_on_detour, -error, rounding.bound(settings, best.value, run.error))
    is_better = best.value < run.here.value - lead - 2 * settings.noise
    rise = run.here.value - best.value
    run = run._replace(here=vectors.select(is_better, best, run.here))

    value = run.here.value
    has_gained = value < check.value_to_beat - error - settings.tolerance(value)
    is_undone = is_better & _has_climbed(settings, run, rise, error)
    has_gained &= ~is_undone | check.is_on_detour | jnp.isinf(check.value_to_beat)
    repeats = jnp.where(has_gained, 0, check.repeats + 1)
    verdict = jnp.where(plateau.is_reached(settings, run), Stage.PLATEAU, Stage.MINIMUM)
    needs_fine_check = reading.can_be_fine(settings, run) & (repeats == 1) & ~check.has_level_side
    stage = first_of(
        (check.is_on_detour & ~has_gained & ~needs_fine_check, verdict),
        ((repeats > MOST_REPEATS) | settings.method.is_hopeless(settings, run), Stage.STALLED),
        otherwise=Stage.UNITS,
    )
    return run._replace(
        model=run.model.with_gradient(run.g),
        acceptance=acceptance.begin(run.here),
        probe=run.probe.entering(stage),
        check=check._replace(
            value_to_beat=jnp.where(has_gained, value, check.value_to_beat),
            repeats=jnp.minimum(repeats, MOST_REPEATS),
            is_on_detour=jnp.bool_(False),
            has_faded=plateau.has_faded(run),
            has_no_parabola=jnp.bool_(False),
        ),
    )


def after_units(settings: Settings, found: Reading, run: Run) -> Run:
    """Take the error of f and the size of x from the probes of the units, and plan the next."""
    value, weight = run.here.value, run.check.weight
    size = vectors.norm(vectors.divide(run.here.x, run.scale))
    expected = rounding.estimate(settings, value, weight)
    is_tiny = plateau.has_vanished(settings, run)
    expected += (
        rounding.creep(settings, value, is_tiny, run.error, run.steps, run.check.repeats) / 10
    )
    span = jnp.fmax(size, found.natural)
    # At the origin, with no curvature in sight. The radius may have shrunk to nothing on the way.
    guess = jnp.fmax(run.radius, jnp.sqrt(jnp.abs(value)) / jnp.sqrt(run.model.alpha))
    run = run._replace(
        error=jnp.maximum(run.error, expected),
        check=run.check._replace(span=jnp.where(span > 0, span, guess), decrement=found.gain),
    )
    offset = plateau.onward(settings, found.step, found.change, run)
    run = run._replace(probe=run.probe.entering(Stage.ONWARD)._replace(offset=offset))
    if (decrement := settings.method.proven_decrement(settings, run)) is None:
        return run
    check = run.check._replace(decrement=decrement, has_level_side=jnp.bool_(False))
    proven = run._replace(probe=run.probe.entering(Stage.JUDGING), check=check)
    return vectors.select(
        decrement < jnp.inf, proven.with_residual(vectors.zeros_like(offset)), run
    )


def judge(settings: Settings, starts_detour: Array, run: Run) -> Run:
    """The verdict, once the probes have found no lower point. Or else more steps."""
    check, value = run.check, jnp.minimum(run.here.value, run.acceptance.best.value)
    error, tolerance = rounding.least(settings, value, run.error), settings.tolerance(value)
    decrement = jnp.minimum(check.decrement, value - settings.method.least_value)
    allowed = rounding.least_gain(settings, value, check.weight, error) + settings.noise_allowance
    # Once steps have failed to find it, so small a gain is put down to error in the gradient.
    slight = jnp.minimum(_SLIGHT * error, settings.eps**_SLIGHT_POWER * jnp.abs(value))
    allowed += jnp.where(check.repeats > 0, slight + rounding.next_to_zero(value, check.weight), 0)
    is_stationary = (decrement <= allowed + tolerance) & jnp.isfinite(reading.aim(settings, run))
    is_stationary &= settings.method.is_feasible(settings, run, has_tried=True)
    stage = first_of(
        (~is_stationary & (check.repeats < MOST_REPEATS), Stage.STEP),
        (is_stationary & starts_detour, Stage.STEP),
        (plateau.is_reached(settings, run, is_stationary), Stage.PLATEAU),
        (is_stationary, Stage.MINIMUM),
        otherwise=Stage.STALLED,
    )
    # Among kinks the steps keep gaining a little, but nothing like what the gradient promises.
    owed = _OWED * jnp.where(decrement < jnp.inf, decrement, 0)
    check = check._replace(
        value_to_beat=jnp.where(is_stationary, value, jnp.fmin(check.value_to_beat, value - owed)),
        is_lenient=tolerance > 0,
        is_on_detour=starts_detour & is_stationary,
    )
    room = jnp.where(check.repeats == 0, check.span, run.probe.length)
    run = _going_on(stage, room, run._replace(check=check))
    return radius.at_most(
        jnp.where(starts_detour, detour.FIRST_RADIUS * run.probe.length, jnp.inf), run
    )


def break_off(report: Report, run: Run) -> Run:
    """Go on from a probe that was lower."""
    to_beat = jnp.where(_is_denied(report.outcome), run.here.value, run.check.value_to_beat)
    run = run._replace(check=run.check._replace(value_to_beat=to_beat))
    return _going_on(Stage.STEP, report.outcome.length, run)


def reopened(run: Run) -> Run:
    """For a later call, whose tolerance may be tighter than the one that the verdict allowed."""
    is_void, check = run.check.is_lenient & run.probe.has_verdict, run.check
    return run._replace(
        probe=vectors.select(is_void, run.probe.entering(Stage.STEP), run.probe),
        check=check._replace(value_to_beat=jnp.where(is_void, jnp.inf, check.value_to_beat)),
    )


def _has_climbed(settings: Settings, run: Run, rise: Array, error: Array) -> Array:
    """A biased gradient leads the steps back up from each lower point that the probes find."""
    value = run.here.value
    # Any run may take a step or two uphill, but then the lowest value is still a recent one.
    return (rise > rounding.most(settings, value, error)) & (value < run.acceptance.recent.min())


def _is_denied(outcome: Outcome) -> Array:
    """A fall where the gradients show a rise is no progress, since no step can follow it up."""
    return outcome.drop_from_gradients < -outcome.drop / 2


def _going_on(stage: Stage | Array, length: Array, run: Run) -> Run:
    """The run at this stage, with room for steps of this length."""
    progress = standstill.refreshed(run.progress)
    # Beside a far longer step of the past, the next ones would all pass for short.
    progress = progress._replace(longest=jnp.minimum(progress.longest, length))
    run = run._replace(probe=run.probe.entering(stage), progress=progress)
    return radius.at_least(length, run)
