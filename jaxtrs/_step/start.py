"""Starting a run, and taking one up again after its objective or gradient has changed."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._jax.trees import outline
from jaxtrs._models.model import Model
from jaxtrs._status import Status
from jaxtrs._step import acceptance, probe, radius, standstill, trend, verdict
from jaxtrs._step.check import rounding, sequence
from jaxtrs._step.check import state as check
from jaxtrs._step.constraints import feasibility
from jaxtrs._step.constraints import state as constraints
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.noise import averaging, leaps
from jaxtrs._step.points import Box, Evaluation, Point, make_point, unevaluated
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.units import schedule


def blank(
    settings: Settings, x: Vector, aux: Any, box: Box | None, scale: Vector, model: Model
) -> Run:
    """A run whose first trial is x itself. Only the structure of `aux` matters."""
    return Run(
        is_evaluated=jnp.bool_(False),
        box=box,
        scale=scale,
        model=model,
        steps=jnp.int32(0),
        first_step=jnp.int32(0),
        spared_jacobians=jnp.int32(0),
        schedule=schedule.begin(),
        **_knowing_only(settings, unevaluated(x, aux), box, scale),
    )


def restart(settings: Settings, here: Point, run: Run, jacobian: Any = None) -> Run:
    """Move to an evaluated point, perhaps of another objective. The model and scale are kept."""
    fresh = _knowing_only(settings, here, run.box, run.scale)
    run = run._replace(is_evaluated=jnp.bool_(True), **fresh)
    return settings.method.open(settings, settings.method.take_jacobian(settings, run, jacobian))


def counted(run: Run, is_first: Array) -> Run:
    """Every evaluation but the first is a step, even that of a start that had to be moved."""
    return run._replace(steps=run.steps + jnp.int32(~is_first & ~run.is_evaluated))


def adapt(run: Run, box: Box | None, aux: Any) -> Run:
    """A stored run, for a call whose bounds or kind of aux may be different."""
    if outline((run.here.aux, run.box)) == outline((aux, box)):
        is_same = box is None or vectors.equal(run.box, box)
        return run._replace(box=box, is_evaluated=run.is_evaluated & is_same)
    here = run.current._replace(aux=aux)
    return run._replace(
        here=here,
        box=box,
        is_evaluated=jnp.bool_(False),
        acceptance=acceptance.begin(here),
        average=run.average and averaging.begin(here),
        constraints=run.constraints and constraints.begin(here, *run.constraints[:2]),
    )


def resume(
    settings: Settings,
    here: Point,
    run: Run,
    jacobian: Any = None,
    is_erratic: Array | bool = False,
) -> Run:
    """Carry on from `here`. If it tells nothing new, go on exactly as if there was no pause.

    An objective `is_erratic` if it is known to round differently at each evaluation.
    """
    # A change within rounding error can move a minimum far. Further steps would follow it.
    is_lenient = is_erratic | is_under_way(run)
    is_same = run.is_evaluated & _is_same(settings, run, here, is_lenient)
    if run.average is not None:
        is_same &= ~run.average.is_active | (settings.noise > 0)
        checked = run.average.checked._replace(aux=here.aux)
        run = run._replace(average=run.average._replace(checked=checked))
    if run.constraints is not None:
        is_same &= feasibility.is_same(
            settings, run.constraints, here.x, run.scale, jacobian, is_lenient
        )
    run = run._replace(
        here=run.here._replace(aux=here.aux),
        first_step=run.steps,
        spared_jacobians=jnp.int32(0),
        status=jnp.int32(Status.RUNNING),
    )
    run = sequence.reopened(settings.method.resumed(run))
    run = when(~is_same, lambda run: restart(settings, here, run, jacobian), run)
    return run._replace(status=verdict.status(settings, run))


def is_under_way(run: Run) -> Array:
    return run.is_live | (run.status == Status.MAXITER) | (run.status == Status.STOPPED)


def amend(grad: Vector, run: Run, rows: Rows | None = None) -> Run:
    """Take a new estimate of the gradient at the current point (Case 1 of Algorithm 4)."""
    old = run.here
    new = make_point(old.x, Evaluation(old.value, grad, old.aux), run.box)
    is_usable = run.is_live & vectors.every(vectors.each(jnp.isfinite, grad))
    if run.average is not None:
        is_usable &= ~run.average.is_active
    run = run._replace(here=vectors.select(is_usable, new, old))
    if run.constraints is not None:  # the pairs are the Lagrangian's, and stay as they are
        kept = vectors.select(is_usable, rows, run.constraints.rows)
        return run._replace(constraints=run.constraints._replace(rows=kept))
    change = vectors.multiply(run.scale, vectors.subtract(run.here.grad, old.grad))
    return run._replace(model=run.model.amend(change, run.g))


def _knowing_only(
    settings: Settings, here: Point, box: Box | None, scale: Vector
) -> dict[str, Any]:
    """The fields of a run that has seen no other point of this objective."""
    return {
        "here": here,
        "radius": radius.first(settings, vectors.divide(here.x, scale)),
        "status": verdict.status_of_start(here.x, box),
        "acceptance": acceptance.begin(here),
        "leaps": leaps.begin(here),
        "average": averaging.begin(here) if settings.is_noisy else None,
        "progress": standstill.begin(here),
        "trend": None if settings.ftol is None else trend.begin(here),
        "start": here.x,
        "error": jnp.zeros_like(here.value),
        "probe": probe.begin(here),
        "check": check.begin(here),
        "has_tried_zero": jnp.bool_(False),
    }


def _is_same(settings: Settings, run: Run, new: Point, is_lenient: Array) -> Array:
    """Whether two evaluations agree in most digits, or if lenient, but for the order of sums."""
    old, alpha = run.current, jnp.where(run.model.is_informed, run.model.alpha, 0)
    size = vectors.norm(vectors.divide(old.x, run.scale))
    # Near a minimum the gradient is nothing but rounding error, so its own size is no guide.
    floor = jnp.where(is_lenient, rounding.of_gradient(settings, old.value, alpha, size), 0)

    def is_near(old_grad: Array, new_grad: Array, scale: Array) -> Array:
        of_sums = jnp.where(is_lenient, rounding.bound(settings, old_grad), 0) + floor / scale
        return abs(new_grad - old_grad) <= settings.eps**0.5 * old.steepness + of_sums

    return (
        vectors.equal(old.x, new.x)
        & jnp.isfinite(old.value)
        & (abs(new.value - old.value) <= rounding.bound(settings, old.value) + floor * size)
        & vectors.every(vectors.each(is_near, old.grad, new.grad, run.scale))
    )
