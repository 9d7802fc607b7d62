"""A step, as its phases: `propose`, the caller's evaluation, and then `conclude`."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._jax.barriers import overwrite
from jaxtrs._jax.control import when
from jaxtrs._models.model import JacobianModel, Lesson
from jaxtrs._step import (
    acceptance,
    from_jacobian,
    leaps,
    learning,
    radius,
    rescaling,
    stopping,
    trend,
    verdict,
)
from jaxtrs._step.constraints.wrapper import step_on_merit
from jaxtrs._step.measuring import measure
from jaxtrs._step.noise_floor import step_or_average
from jaxtrs._step.points import Evaluation, projected
from jaxtrs._step.probing import closing, sequence
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.propose import propose
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Report, Trial

__all__ = ["conclude", "propose"]


def conclude(settings: Settings, run: Run, trial: Trial, seen: Evaluation) -> tuple[Run, Report]:
    """The run after the trial has been evaluated. A run that has ended stays as it is."""
    step = _step if run.average is None else partial(step_or_average, _step)
    if run.constraints is not None:
        step = partial(step_on_merit, step)
    new, report = step(settings, run, trial, seen)
    return new._replace(status=verdict.status(settings, new)), report


def _step(settings: Settings, old: Run, trial: Trial, seen: Evaluation) -> tuple[Run, Report]:
    outcome = measure(settings, old, trial, seen)
    is_accepted = _is_acceptable(settings, old, trial, outcome)
    run = _learn(settings, old, trial, outcome, is_accepted, seen)
    run = _move(settings, run, trial, outcome, is_accepted)
    run = _resize(settings, old, trial, outcome, run)
    run = _consider_stopping(settings, old, trial, outcome, is_accepted, run)
    return run, Report(radius.ratio(settings, outcome), is_accepted)


def _is_acceptable(settings: Settings, run: Run, trial: Trial, outcome: Outcome) -> Array:
    may_rise = ~outcome.is_level & ~leaps.is_doubting(settings, run.leaps)
    may_rise &= run.probing.is_at(Stage.NONE)
    if settings.is_self_scaled:
        # A rise that the gradients confirm is an overshoot. Any other may be rounding error in f.
        may_rise &= outcome.drop_from_gradients > 0
    headroom = jnp.where(may_rise, acceptance.headroom(settings, run.acceptance, run.here), 0)
    is_enough = settings.gtol is not None and outcome.point.steepness <= settings.gtol
    is_as_low = jnp.abs(outcome.drop) <= run.probing.error + settings.rounding_error(run.here.value)
    return (
        trial.is_for(Purpose.START)
        | (trial.is_for(Purpose.STEP) & settings.rules.rounding & is_enough & is_as_low)
        | (trial.is_for(Purpose.STEP) & (outcome.credit + settings.noise_allowance + headroom > 0))
        | (trial.is_for(Purpose.STEP) & closing.is_trifle(settings, run.probing, outcome))
        | (trial.is_for(Purpose.LEAP) & (outcome.drop > 0))
        | (trial.is_for(Purpose.PROBE) & sequence.is_gain(settings, run.probing, outcome))
    )


def _learn(
    settings: Settings,
    old: Run,
    trial: Trial,
    outcome: Outcome,
    is_accepted: Array,
    seen: Evaluation,
) -> Run:
    """Give the model the pair, and the gradient at the point that the next step starts from."""
    is_step, damping = trial.is_for(Purpose.STEP), learning.damping(settings, trial, outcome)
    is_useful = learning.is_worth_learning(settings, outcome, is_accepted)
    is_useful &= ~radius.is_far_too_short(
        settings, old.radius, old.here, outcome, old.model.is_informed
    )
    is_rebuilding = trial.is_for(Purpose.PROBE) & old.probing.is_at(Stage.CURVATURE)
    z = vectors.subtract(seen.grad, old.here.grad) if seen.change is None else seen.change
    z = learning.over_moving(z, trial, old.box)
    g = projected(old.here.x, old.here.grad, old.box)
    there = vectors.select(is_accepted, outcome.point, old.here)
    lesson = Lesson(
        s=trial.prediction.step,
        z=vectors.multiply(
            old.scale, vectors.add(vectors.times(damping.sign, z), g, -damping.extra)
        ),
        g=old._replace(here=there).g,
        sizes=(outcome.length, jnp.maximum(old.model.g_norm, outcome.g_size), outcome.g_size),
        is_wanted=(is_step & is_useful) | (is_rebuilding & ~outcome.has_failed),
        has_moved=is_accepted,
        is_difference=is_accepted & (damping.sign > 0) & (damping.extra == 0) & (old.box is None),
        notes=trial.prediction.notes,
        is_own_step=~trial.is_for(Purpose.PROBE),
        share_gained=outcome.credit / jnp.abs(old.here.value),
        scale=old.scale,
        jacobian=seen.jacobian,
    )
    return old._replace(model=old.model.learn(lesson))


def _move(settings: Settings, run: Run, trial: Trial, outcome: Outcome, is_accepted: Array) -> Run:
    """Go to the trial point, or stay. The policies keep what they need of the point left."""
    kept = acceptance.record(run.acceptance, run.here, trial, outcome, is_accepted)
    drift = leaps.record(settings, run.leaps, run.here, trial, outcome)
    from_old_point = kept.best.value, drift.origin_value, run.model
    return run._replace(
        here=overwrite(is_accepted, outcome.point, run.here, after=from_old_point),
        is_evaluated=jnp.bool_(True),
        steps=run.steps + jnp.int32(~trial.is_for(Purpose.NONE, Purpose.START)),
        acceptance=kept,
        leaps=drift,
    )


def _resize(settings: Settings, old: Run, trial: Trial, outcome: Outcome, run: Run) -> Run:
    """Change the size of the trust region, and now and then its shape."""
    is_step, model = trial.is_for(Purpose.STEP), run.model
    resized = radius.resize(settings, old.radius, old.here, outcome, model.is_informed)
    first = radius.within_reason(settings, old.radius, run.here, model.g_norm)
    kept = jnp.where(trial.is_for(Purpose.START), first, old.radius)
    run = run._replace(radius=jnp.where(is_step, resized, kept))
    if isinstance(model, JacobianModel):
        return from_jacobian.follow(settings, old, trial, run)
    if not settings.rules.rescaling:
        return run
    is_due = is_step & (old.steps >= run.reviews.next_review) & run.probing.is_at(Stage.NONE)
    return when(is_due & ~outcome.has_failed, _review, run)


def _review(run: Run) -> Run:
    curvatures, pays = run.model.curvatures()
    run = run._replace(reviews=rescaling.record(run.reviews, run.steps - 1, pays))
    return when(pays, partial(_rescale, curvatures), run)


def _rescale(curvatures: vectors.Vector, old: Run) -> Run:
    run = old._replace(scale=rescaling.evened(old.scale, curvatures))
    alpha, stretch = old.model.in_other_units(vectors.divide(run.scale, old.scale))
    stretch = jnp.where(stretch > 0, stretch, 1)
    return run._replace(
        model=old.model.restarted(run.scale, alpha, run.g),
        radius=old.radius * stretch,
        progress=old.progress._replace(longest=old.progress.longest * stretch),
    )


def _consider_stopping(
    settings: Settings, old: Run, trial: Trial, outcome: Outcome, is_accepted: Array, run: Run
) -> Run:
    """Gather the signs of a standstill, and if they are enough, put it to the test."""
    is_step = trial.is_for(Purpose.STEP)
    is_lengthening = is_accepted & (learning.damping(settings, trial, outcome).extra > 0)
    progress = stopping.record(
        settings,
        run.progress,
        outcome,
        is_accepted,
        is_step,
        is_lengthening,
        run.model.alpha,
        run.steps,
    )
    run = run._replace(progress=progress)
    if run.trend is not None:
        counts = is_step & run.probing.is_at(Stage.NONE)
        record = trend.record(settings, run.trend, progress.lowest, run.steps, counts)
        run = run._replace(trend=record)
    if isinstance(run.model, JacobianModel):
        run = _by_jacobian(settings, trial, outcome, run)
    return sequence.advance(settings, old, trial, outcome, is_accepted, is_lengthening, run)


def _by_jacobian(settings: Settings, trial: Trial, outcome: Outcome, run: Run) -> Run:
    """What a model with a Jacobian adds to the signs that x is a minimum, or is none."""
    state = run.probing
    is_lost = trial.is_for(Purpose.PROBE) & state.is_at(Stage.CURVATURE)
    is_lost &= from_jacobian.is_lost(settings, outcome, run)
    run = run._replace(probing=state._replace(is_stationary=state.is_stationary & ~is_lost))
    is_solved = from_jacobian.is_solved(settings, outcome, trial.is_for(Purpose.STEP), run)
    return sequence.settle(settings, is_solved, from_jacobian.may_be_plateau(settings, run), run)
