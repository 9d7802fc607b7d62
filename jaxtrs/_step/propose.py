"""Where to evaluate next."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._models.model import Model
from jaxtrs._step import averaging, inside_bounds, leaps
from jaxtrs._step.constraints import plan as constrained
from jaxtrs._step.points import clip
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Share, Trial


def propose(settings: Settings, run: Run) -> Trial:
    """Usually the minimum of the model, within the radius and the bounds."""
    (x, prediction), plan = (
        (_model_step(run), None)
        if run.constraints is None
        else constrained.step(settings, run, run.constraints)
    )
    if prediction.notes is None:
        # Near the end, x rounds off much of a step. Notes would hold only for the whole of it.
        prediction = prediction._replace(step=_step_to(run, x))
    trial = Trial(_purpose(settings, run), x, prediction, plan=plan)
    trial = trial._replace(x=vectors.select(trial.is_for(Purpose.STEP), x, run.here.x))
    is_aside = trial.is_for(Purpose.SOUNDING, Purpose.LEAP, Purpose.PROBE)
    trial = when(is_aside, partial(_aside, run), trial)
    if run.average is None:
        return trial
    x = trial.x
    weight = averaging.weight(run.average, run.here.x, x, run.box)
    stretched = averaging.stretched(run.here.x, x, weight, run.box)
    stretched = vectors.select(trial.is_for(Purpose.NONE), run.current.x, stretched)
    return trial._replace(x=stretched, share=Share(weight, x))


def redirect(run: Run, trial: Trial, x: Vector) -> Trial:
    """The trial of x, which the caller evaluated in place of `trial.x`."""
    is_same, end, share = vectors.equal(x, trial.x), x, trial.share
    if share is not None:
        end = vectors.select(is_same, share.mean, averaging.mixed(run.here.x, x, share.weight))
        share = share._replace(mean=end)
    step = _step_to(run, end)
    either = trial.prediction, _model(run).predict(run.g, step)
    prediction = vectors.select(is_same, *(one._replace(notes=None) for one in either))
    return Trial(trial.purpose, x, prediction, share)


def _purpose(settings: Settings, run: Run) -> Array:
    purpose = leaps.purpose(settings, run.leaps, run.steps)
    purpose = jnp.where(run.probing.is_at(Stage.NONE), purpose, jnp.int32(Purpose.STEP))
    purpose = jnp.where(run.probing.is_due, jnp.int32(Purpose.PROBE), purpose)
    if run.average is not None:
        purpose = jnp.where(run.average.is_due_a_check, jnp.int32(Purpose.MEAN), purpose)
    purpose = jnp.where(run.is_live, purpose, jnp.int32(Purpose.NONE))
    return jnp.where(run.is_evaluated, purpose, jnp.int32(Purpose.START))


def _aside(run: Run, trial: Trial) -> Trial:
    """The trial of a point that is not the model's: a probe, or one along the drift."""
    is_probe, old = trial.is_for(Purpose.PROBE), trial.prediction
    offset = vectors.select(is_probe, run.probing.offset, leaps.offset(run.leaps, run.here, trial))
    x = clip(vectors.add(run.here.x, offset), run.box)
    step = vectors.select(is_probe, _step_to(run, x), old.step)
    prediction = old._replace(
        step=step,
        length=jnp.where(is_probe, vectors.norm(step), old.length),
        reduction=jnp.where(is_probe, 0, old.reduction),
    )
    return trial._replace(x=x, prediction=prediction)


def _step_to(run: Run, x: Vector) -> Vector:
    return vectors.divide(vectors.subtract(x, run.here.x), run.scale)


def _model_step(run: Run) -> inside_bounds.Move:
    model, here, box = _model(run), run.here, run.box
    if box is not None:
        problem = inside_bounds.Problem(model, run.g, run.radius, here.x, run.scale, box)
        return inside_bounds.step_inside(problem, box.free(here.x, here.grad))
    prediction = model.minimize(run.g, run.radius)
    return inside_bounds.Move(
        vectors.add(here.x, vectors.multiply(run.scale, prediction.step)), prediction
    )


def _model(run: Run) -> Model:
    """Until some curvature is known, α is such that the step goes to the boundary."""
    return run.model.with_default_alpha(run.model.g_norm / run.radius)
