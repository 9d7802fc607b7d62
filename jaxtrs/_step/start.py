"""Starting a run, and taking one up again after its objective or gradient has changed."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._kernels import in_kernels
from jaxtrs._status import Status
from jaxtrs._step import rules, scaling, stopping
from jaxtrs._step.bounds import Box
from jaxtrs._step.state import (
    Point,
    Run,
    Settings,
    make_point,
    model_gradient,
    nowhere,
    projected,
    with_gradient,
)
from jaxtrs._vectors import Vector


@in_kernels
def start(
    settings: Settings, here: Point, box: Box | None, limit: int, radius: Array | None
) -> Run:
    run = Run(
        here=here,
        best=nowhere(here),
        memory=_memory.empty(here.x, limit),
        scale=vectors.each(jnp.ones_like, here.x),
        g_norm=vectors.norm(projected(here.x, here.grad, box), here.steepness),
        radius=_first_radius(here.x) if radius is None else radius,
        recent=jnp.full(rules.WINDOW, here.value),
        last_rescale=jnp.int32(0),
        next_review=jnp.int32(scaling.PERIOD),
        progress=stopping.fresh_progress(here),
        status=jnp.int32(Status.RUNNING),
        box=box,
    )
    return run._replace(status=stopping.opening_status(settings, run))


def resume(settings: Settings, run: Run, here: Point, box: Box | None, radius: Array | None) -> Run:
    """Carry on from `here`. If it tells nothing new, go on exactly as if there was no pause."""
    if _outline((run.here.aux, run.box)) == _outline((here.aux, box)):
        changed = ~_is_same(settings, run.here, here)
        changed |= (run.progress.averaged > 0) & (settings.noise == 0)
        changed |= box is not None and ~vectors.every(vectors.each(jnp.equal, run.box, box))
        run = run._replace(here=run.here._replace(aux=here.aux), box=box)
        run = when(changed, reopen, run, here, radius)
    else:
        run = reopen(run._replace(box=box), here, radius)
    run = run._replace(progress=run.progress._replace(first_step=run.progress.steps))
    return run._replace(status=stopping.opening_status(settings, run))


def reopen(run: Run, here: Point, radius: Array | None) -> Run:
    """Move to a point of another objective. Only the memory and the scale may still hold."""
    old = run.progress
    run = run._replace(
        here=here,
        best=nowhere(here),
        memory=run.memory._replace(anchor=jnp.int32(-1)),
        radius=_first_radius(here.x) if radius is None else radius,
        recent=jnp.full_like(run.recent, here.value),
        progress=stopping.fresh_progress(here)._replace(
            steps=old.steps, steepest=jnp.fmax(old.steepest, here.steepness)
        ),
    )
    return with_gradient(run)


def amend(run: Run, grad: Vector) -> Run:
    """Take a new estimate of the gradient at the current point (Case 1 of Algorithm 4)."""
    old = run.here
    new = make_point(old.x, old.value, grad, old.aux, run.box)
    usable = run.live & vectors.every(vectors.each(jnp.isfinite, grad))
    new = vectors.select(usable, new, old)
    change = vectors.multiply(run.scale, vectors.add(new.grad, old.grad, -1))
    g = model_gradient(new, run.scale, run.box)
    memory = _memory.amend(run.memory, change, g)
    return run._replace(here=new, memory=memory, g_norm=vectors.norm(g, new.steepness))


def _first_radius(x: Vector) -> Array:
    """The size of the start is the only hint of the size of x."""
    return 0.5 * jnp.maximum(vectors.norm(x), 1)


def _is_same(settings: Settings, old: Point, new: Point) -> Array:
    """Whether two evaluations differ by no more than two compilations of one function may."""
    gap = vectors.max_abs(vectors.add(new.grad, old.grad, -1))
    return (
        vectors.every(vectors.each(jnp.equal, old.x, new.x))
        & jnp.isfinite(old.value)
        & (jnp.abs(new.value - old.value) <= rules.rounding_error(old.value, settings.eps))
        & (gap <= settings.eps**0.5 * old.steepness)
    )


def _outline(tree: Any) -> Any:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
