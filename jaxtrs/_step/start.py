"""Starting a run, and taking one up again after its objective or gradient has changed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._models.model import JacobianModel, Model
from jaxtrs._status import Status
from jaxtrs._step import (
    acceptance,
    averaging,
    from_jacobian,
    leaps,
    radius,
    rescaling,
    stopping,
    trend,
    verdict,
)
from jaxtrs._step.constraints import feasibility, opening, wrapper
from jaxtrs._step.constraints import state as constraints
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.points import Box, Evaluation, Point, make_point, unevaluated
from jaxtrs._step.probing import state as probing
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings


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
        reviews=rescaling.begin(),
        **_knowing_only(settings, unevaluated(x, aux), box, scale),
    )


def restart(settings: Settings, here: Point, run: Run, jacobian: Any = None) -> Run:
    """Move to an evaluated point, perhaps of another objective. The model and scale are kept."""
    fresh = _knowing_only(settings, here, run.box, run.scale)
    run = run._replace(is_evaluated=jnp.bool_(True), **fresh)
    if run.constraints is not None:
        state = constraints.begin(here, jacobian, jacobian.usable(run.constraints.y))
        return opening.begin(settings, wrapper.arrive(settings, state, run))
    if isinstance(run.model, JacobianModel):
        return from_jacobian.begin(settings, run._replace(model=run.model.with_jacobian(jacobian)))
    model = run.model.with_gradient(run.g)
    first = radius.within_reason(settings, run.radius, here, model.g_norm)
    return run._replace(model=model, radius=first)


def adapt(run: Run, box: Box | None, aux: Any) -> Run:
    """A stored run, for a call whose bounds or kind of aux may be different."""
    if _outline((run.here.aux, run.box)) == _outline((aux, box)):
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


def resume(settings: Settings, here: Point, run: Run, jacobian: Any = None) -> Run:
    """Carry on from `here`. If it tells nothing new, go on exactly as if there was no pause."""
    is_same = run.is_evaluated & _is_same(settings, run.current, here)
    if run.average is not None:
        is_same &= ~run.average.is_active | (settings.noise > 0)
        checked = run.average.checked._replace(aux=here.aux)
        run = run._replace(average=run.average._replace(checked=checked))
    if run.constraints is not None:
        is_same &= feasibility.is_same(settings, run.constraints, here.x, jacobian)
    run = run._replace(
        here=run.here._replace(aux=here.aux),
        first_step=run.steps,
        status=jnp.int32(Status.RUNNING),
        probing=run.probing.reopened(),
    )
    run = when(~is_same, lambda run: restart(settings, here, run, jacobian), run)
    return run._replace(status=verdict.status(settings, run))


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
        "progress": stopping.begin(here),
        "trend": None if settings.ftol is None else trend.begin(here),
        "probing": probing.begin(here),
    }


def _is_same(settings: Settings, old: Point, new: Point) -> Array:
    """Whether two evaluations differ by no more than two compilations of one function may."""
    gap = vectors.max_abs(vectors.subtract(new.grad, old.grad))
    return (
        vectors.equal(old.x, new.x)
        & jnp.isfinite(old.value)
        & (jnp.abs(new.value - old.value) <= settings.rounding_error(old.value))
        & (gap <= settings.eps**0.5 * old.steepness)
    )


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
