"""What follows an evaluation: accept or reject it, learn from it, and resize the region."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._jax.barriers import overwrite
from jaxtrs._models.model import Lesson
from jaxtrs._step import acceptance, learning, radius, standstill, trend, verdict, zero
from jaxtrs._step.check import detour, reading, rounding
from jaxtrs._step.check.reading import Shape
from jaxtrs._step.measuring import measure
from jaxtrs._step.noise import leaps
from jaxtrs._step.noise.floor import step_or_average
from jaxtrs._step.points import Evaluation, Point, projected
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Report, Trial


def conclude(settings: Settings, run: Run, trial: Trial, seen: Evaluation) -> tuple[Run, Report]:
    """The run after the trial has been evaluated. A trial for `NONE` changes nothing."""
    step = _step if run.average is None else partial(step_or_average, _step)
    run, report = settings.method.conclude(step, settings, run, trial, seen)
    return run._replace(status=verdict.status(settings, run)), report


def _step(settings: Settings, old: Run, trial: Trial, seen: Evaluation) -> tuple[Run, Report]:
    point, outcome = measure(settings, old, trial, seen)
    is_step, is_probe = trial.is_for(Purpose.STEP), trial.is_for(Purpose.PROBE)
    shape = reading.shape(settings, old, outcome)
    is_accepted = (
        trial.is_for(Purpose.START)
        | (is_step & _accepts_step(settings, old, point, outcome))
        | (is_probe & _accepts_probe(settings, old, outcome, shape))
    )
    lesson = _lesson(settings, old, trial, seen, point, outcome, shape, is_accepted)
    model, is_stale = old.model.learn(lesson)
    run = _move(settings, old._replace(model=model), trial, point, is_accepted)
    run = radius.resize(settings, old, outcome, is_step, run)
    run = _take_note(settings, old, trial, outcome, is_accepted, run)
    ratio = radius.ratio(settings, outcome)
    return run, Report(trial.purpose, outcome, seen.grad, ratio, is_accepted, is_stale)


def _accepts_step(settings: Settings, run: Run, point: Point, outcome: Outcome) -> Array:
    may_rise = ~outcome.is_level & ~leaps.is_doubting(settings, run.leaps)
    if settings.is_self_scaled:
        # A rise that the gradients confirm is an overshoot. Any other may be rounding error in f.
        may_rise &= outcome.drop_from_gradients > 0
    headroom = jnp.where(may_rise, acceptance.headroom(settings, run.acceptance, run.here), 0)
    is_enough = settings.gtol is not None and point.steepness <= settings.gtol
    is_as_low = jnp.abs(outcome.drop) <= rounding.bound(settings, run.here.value, run.error)
    is_lower = outcome.credit + settings.noise_allowance + headroom > 0
    return is_lower | (settings.rules.rounding & is_enough & is_as_low)


def _accepts_probe(settings: Settings, run: Run, outcome: Outcome, shape: Shape) -> Array:
    probe = run.probe
    return (
        (probe.is_at(Stage.ZERO) & (outcome.credit > 0))
        | (probe.is_at(Stage.LEAP) & (outcome.drop > 0))
        | (probe.is_searching & shape.is_lower)
        | reading.has_fallen_away(settings, run, outcome)
        | detour.starts(settings, run, shape)
    )


def _lesson(
    settings: Settings,
    run: Run,
    trial: Trial,
    seen: Evaluation,
    point: Point,
    outcome: Outcome,
    shape: Shape,
    is_accepted: Array,
) -> Lesson:
    """The pair, and the gradient at the point that the next step starts from."""
    is_step, damping = trial.is_for(Purpose.STEP), learning.damping(settings, trial, outcome)
    is_useful = learning.is_worth_learning(settings, outcome, is_accepted)
    is_useful &= ~radius.is_far_too_short(settings, run, outcome, run.model.is_informed)
    is_measured = reading.has_pair(settings, run, outcome, shape) | (
        run.probe.is_searching & shape.is_lower
    )
    z = vectors.subtract(seen.grad, run.here.grad) if seen.change is None else seen.change
    z = learning.over_moving(z, trial, run.box)
    g = projected(run.here.x, run.here.grad, run.box)
    return Lesson(
        s=trial.prediction.step,
        z=vectors.multiply(
            run.scale, vectors.add(vectors.times(damping.sign, z), g, -damping.extra)
        ),
        g=run._replace(here=vectors.select(is_accepted, point, run.here)).g,
        sizes=(outcome.length, jnp.maximum(run.model.g_norm, outcome.g_size), outcome.g_size),
        is_wanted=(is_step & is_useful) | (trial.is_for(Purpose.PROBE) & is_measured),
        has_moved=is_accepted,
        is_difference=is_accepted & (damping.sign > 0) & (damping.extra == 0) & (run.box is None),
        notes=trial.prediction.notes,
        is_own_step=is_step,
        share_gained=outcome.credit / jnp.abs(run.here.value),
        scale=run.scale,
        jacobian=seen.jacobian,
    )


def _move(settings: Settings, run: Run, trial: Trial, point: Point, is_accepted: Array) -> Run:
    """Go to the trial point, or stay."""
    lead = detour.lead(settings, run)
    kept = acceptance.record(run.acceptance, run.here, trial, point, is_accepted, lead)
    return run._replace(
        here=overwrite(is_accepted, point, run.here, after=(kept.best.value, run.model)),
        is_evaluated=jnp.bool_(True),
        steps=run.steps + jnp.int32(~trial.is_for(Purpose.NONE, Purpose.START)),
        acceptance=kept,
    )


def _take_note(
    settings: Settings, old: Run, trial: Trial, outcome: Outcome, is_accepted: Array, run: Run
) -> Run:
    """Keep the few numbers by which the review knows that it is needed."""
    is_step, alpha = trial.is_for(Purpose.STEP), run.model.alpha
    step = standstill.Seen(
        outcome,
        is_ordinary=is_step,
        is_accepted=is_accepted,
        is_lengthening=is_accepted & (learning.damping(settings, trial, outcome).extra > 0),
        weight=alpha * outcome.extent,
        size=run.size,
    )
    progress = standstill.record(settings, old.progress, step, run.here, old.error, run.steps)
    error = rounding.faded(old.error, old.progress.lowest, progress.lowest, is_step)
    is_probe = trial.is_for(Purpose.PROBE)
    seen = jnp.maximum(
        rounding.seen(settings, outcome, run.here.value, progress.recent_gain),
        jnp.where(is_probe & ~is_accepted, reading.error_seen(settings, old, outcome), 0),
    )
    return run._replace(
        progress=progress,
        error=jnp.maximum(error, jnp.where(is_step | is_probe, seen, 0)),
        trend=run.trend and trend.record(settings, run.trend, progress.lowest, run.steps, is_step),
        leaps=leaps.record(settings, run.leaps, old.here, outcome, is_step),
        has_tried_zero=zero.has_tried(run, is_step),
    )
