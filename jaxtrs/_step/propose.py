"""Where to evaluate next."""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.choices import first_of
from jaxtrs._step.methods.plain import model_for_steps
from jaxtrs._step.noise import averaging
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Share, Trial


def propose(settings: Settings, run: Run, is_waiting: Array | bool = False) -> Trial:
    """The minimum of the model within the radius and the bounds, unless a probe is pending."""
    (x, prediction), plan = settings.method.propose(settings, run)
    purpose = _purpose(run, is_waiting)
    ceiling = settings.method.ceiling(settings, run, purpose)
    trial = Trial(purpose, x, prediction, plan=plan, ceiling=ceiling)
    is_step, is_probe = trial.is_for(Purpose.STEP), trial.is_for(Purpose.PROBE)
    x = vectors.select(is_step, x, vectors.select(is_probe, run.probed, run.here.x))
    # Near the end, x rounds off much of a step. But notes hold only for the whole of it.
    is_whole = prediction.notes is not None and is_step
    prediction = prediction._replace(
        step=vectors.select(is_whole, prediction.step, run.step_to(x)),
        length=jnp.where(is_probe, run.probe.length, prediction.length),
        reduction=jnp.where(is_probe, 0, prediction.reduction),
    )
    trial = trial._replace(x=x, prediction=prediction)
    if run.average is None:
        return trial
    weight = averaging.weight(run.average, run.here.x, x, run.box)
    stretched = averaging.stretched(run.here.x, x, weight, run.box)
    stretched = vectors.select(trial.is_for(Purpose.NONE), run.current.x, stretched)
    return trial._replace(x=stretched, share=Share(weight, x))


def redirect(run: Run, trial: Trial, x: Vector) -> tuple[Run, Trial]:
    """The run and its trial, if the caller has evaluated x in place of `trial.x`."""
    is_same, end, share = vectors.equal(x, trial.x), x, trial.share
    if share is not None:
        end = vectors.select(is_same, share.mean, averaging.mixed(run.here.x, x, share.weight))
        share = share._replace(mean=end)
    either = trial.prediction, model_for_steps(run).predict(run.g, run.step_to(end))
    prediction = vectors.select(is_same, *(one._replace(notes=None) for one in either))
    offset = vectors.select(is_same, run.probe.offset, vectors.subtract(x, run.here.x))
    run = run._replace(probe=run.probe._replace(offset=offset))
    return run, Trial(trial.purpose, x, prediction, share)


def _purpose(run: Run, is_waiting: Array | bool) -> Array:
    return first_of(
        (is_waiting, Purpose.NONE),
        (~run.is_evaluated, Purpose.START),
        (~run.is_live, Purpose.NONE),
        (run.average is not None and run.average.is_due_a_check, Purpose.MEAN),
        (run.probe.is_pending, Purpose.PROBE),
        otherwise=Purpose.STEP,
    )
