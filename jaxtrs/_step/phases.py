"""A step, as its phases: `propose`, the caller's evaluation, and then `conclude`."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._jax.barriers import after
from jaxtrs._jax.control import when
from jaxtrs._jax.sums import survey
from jaxtrs._models.model import Lesson
from jaxtrs._step import (
    acceptance,
    averaging,
    leaps,
    learning,
    radius,
    rescaling,
    stopping,
    verdict,
)
from jaxtrs._step.points import Evaluation, Point, make_point, nowhere, projected
from jaxtrs._step.propose import propose
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Report, Trial

__all__ = ["conclude", "propose"]


def conclude(settings: Settings, run: Run, trial: Trial, seen: Evaluation) -> tuple[Run, Report]:
    """The run after the trial has been evaluated. A run that has ended stays as it is."""
    if run.average is None:
        new, report = _step(settings, run, trial, seen)
    else:
        new, report = _step_under_noise(settings, run, trial, seen)
    return new._replace(status=verdict.status(settings, new)), report


def _step(settings: Settings, old: Run, trial: Trial, seen: Evaluation) -> tuple[Run, Report]:
    outcome = _measure(settings, old, trial, seen)
    drop = acceptance.credited_drop(settings, old.here, outcome)
    is_step = trial.is_for(Purpose.STEP)
    is_accepted = _accept(settings, old, trial, outcome, drop)
    run = old._replace(
        is_evaluated=jnp.bool_(True),
        steps=old.steps + jnp.int32(~trial.is_for(Purpose.NONE, Purpose.START)),
        acceptance=acceptance.record(old.acceptance, old.here, trial, outcome, is_accepted),
        leaps=leaps.record(settings, old.leaps, old.here, trial, outcome),
    )
    damping = learning.damping(settings, outcome)
    is_wanted = is_step & learning.is_worth_learning(settings, outcome, drop, is_accepted)
    z = learning.over_moving(vectors.subtract(seen.grad, old.here.grad), trial, old.box)
    z = vectors.add(
        vectors.multiply(old.scale, vectors.times(damping.sign, z)), old.g, -damping.extra
    )
    moves = after(is_accepted, run.acceptance.best.value)
    run = run._replace(here=vectors.select(moves, outcome.point, old.here))
    lesson = Lesson(
        s=trial.prediction.step,
        z=z,
        g=run.g,
        sizes=(
            outcome.length,
            jnp.maximum(old.here.steepness, outcome.point.steepness),
            run.here.steepness,
        ),
        is_wanted=is_wanted,
        has_moved=is_accepted,
        is_difference=is_accepted & (damping.sign > 0) & (damping.extra == 0) & (old.box is None),
        notes=trial.prediction.notes,
        scale=run.scale,
        jacobian=seen.jacobian,
    )
    run = run._replace(model=run.model.learn(lesson))
    resized = radius.resize(settings, old.radius, outcome, drop, run.model.is_informed)
    run = run._replace(
        radius=jnp.where(is_step, resized, old.radius),
        progress=stopping.record(
            settings,
            old.progress,
            outcome,
            is_accepted=is_accepted,
            is_step=is_step,
            is_lengthening=is_accepted & (damping.extra > 0),
            is_early=(old.steps == 0) & ~trial.is_for(Purpose.NONE),
        ),
    )
    if settings.rules.rescaling:
        run = when(is_wanted & (old.steps >= run.reviews.next_review), _review, run)
    return run, Report(radius.ratio(settings, outcome, drop), is_accepted)


def _accept(settings: Settings, run: Run, trial: Trial, outcome: Outcome, drop: Array) -> Array:
    may_rise = ~outcome.is_level & ~leaps.is_doubting(settings, run.leaps)
    headroom = jnp.where(may_rise, acceptance.headroom(settings, run.acceptance, run.here), 0)
    return (
        trial.is_for(Purpose.START)
        | (trial.is_for(Purpose.STEP) & (drop + settings.noise_allowance + headroom > 0))
        | (trial.is_for(Purpose.LEAP) & (outcome.drop > 0))
    )


def _measure(settings: Settings, run: Run, trial: Trial, seen: Evaluation) -> Outcome:
    here, value, prediction = run.here, seen.value.astype(run.radius.dtype), trial.prediction
    # Looking back along the step shares no product with the rest, so XLA stores neither vector.
    back = vectors.multiply(vectors.times(-1, run.scale), prediction.step)
    z_back = learning.over_moving(vectors.subtract(here.grad, seen.grad), trial, run.box)
    g = projected(here.x, here.grad, run.box)
    steep = vectors.each(jnp.abs, projected(trial.x, seen.grad, run.box))
    (descent, curvature, total), (steepness, significance) = survey(
        [vectors.multiply(g, back), vectors.multiply(z_back, back), steep],
        [steep, stopping.significance(run.progress, trial.x, back)],
    )
    steepness = jnp.where(jnp.isnan(total), total, steepness)
    is_finite = jnp.isfinite(value) & jnp.isfinite(steepness)
    is_finite &= ~jnp.isnan(descent) | ~trial.is_for(Purpose.STEP)
    drop = jnp.where(is_finite, here.value - value, -jnp.inf)
    return Outcome(
        point=Point(trial.x, value, seen.grad, seen.aux, steepness),
        drop=drop,
        predicted=prediction.reduction,
        descent=descent,
        curvature=curvature,
        length=prediction.length,
        is_level=jnp.abs(drop) <= settings.rounding_error(here.value) + settings.noise_allowance,
        is_negligible=~(significance > 0),
    )


def _review(run: Run) -> Run:
    curvatures, pays = run.model.curvatures()
    run = run._replace(reviews=rescaling.record(run.reviews, run.steps - 1, pays))
    return when(pays, partial(_rescale, curvatures), run)


def _rescale(curvatures: vectors.Vector, old: Run) -> Run:
    run = old._replace(scale=rescaling.evened(old.scale, curvatures))
    model, stretch = old.model.rescaled(vectors.divide(run.scale, old.scale), run.g)
    return run._replace(model=model, radius=old.radius * jnp.where(stretch > 0, stretch, 1))


def _step_under_noise(
    settings: Settings, old: Run, trial: Trial, seen: Evaluation
) -> tuple[Run, Report]:
    assert old.average is not None and trial.share is not None
    mixed = averaging.mixed_in(settings, old.average, old.here, seen, trial.share.weight)
    run, report = _step(settings, old, trial._replace(x=trial.share.mean), mixed)
    point = make_point(trial.x, seen, old.box)
    is_checked = trial.is_for(Purpose.MEAN) & averaging.is_low(
        settings, old.average, point, old.progress.lowest
    )
    is_averaging = old.average.is_active & old.is_live
    run = when(is_averaging, partial(_carry_on, settings, old, trial, point, is_checked), run)
    is_floor = run.is_live & (settings.noise > 0) & (run.progress.idle >= averaging.IDLE_STEPS)
    run = when(is_floor, partial(_start_averaging, settings), run)
    return run, report._replace(is_accepted=jnp.where(is_averaging, is_checked, report.is_accepted))


def _start_averaging(settings: Settings, run: Run) -> Run:
    lowest = acceptance.lowest_point(settings, run.acceptance, run.here)
    return run._replace(
        average=averaging.Average(jnp.int32(1), lowest),
        acceptance=run.acceptance._replace(best=nowhere(run.here)),
        progress=stopping.refreshed(run.progress),
        leaps=run.leaps._replace(doubts=jnp.int32(0)),
    )


def _carry_on(
    settings: Settings, old: Run, trial: Trial, point: Point, is_checked: Array, run: Run
) -> Run:
    """The run after a step from the mean, which leaves the other policies as they were."""
    assert old.average is not None
    progress, checked = old.progress, vectors.select(is_checked, point, old.average.checked)
    # If the mean is clearly better, this was no floor after all.
    is_lower = checked.value < progress.lowest - settings.noise
    is_better = is_checked & (is_lower | (checked.steepness < progress.flattest / 2))
    # One noisy pair must not send the next evaluation far away.
    length = trial.prediction.length
    limit = jnp.where(trial.is_for(Purpose.STEP) & (length > 0), 2 * length, jnp.inf)
    run = run._replace(
        radius=jnp.minimum(run.radius, limit),
        average=averaging.Average(jnp.where(is_better, 0, old.average.count + 1), checked),
        acceptance=run.acceptance._replace(best=nowhere(run.here)),
        leaps=run.leaps._replace(doubts=old.leaps.doubts),
        progress=progress,
    )

    def stop_averaging(run: Run) -> Run:
        lowest = jnp.fmin(progress.lowest, checked.value)
        run = run._replace(
            here=checked, progress=progress._replace(lowest=lowest, flattest=checked.steepness)
        )
        return run._replace(model=run.model.with_gradient(run.g))

    return when(is_better, stop_averaging, run)
