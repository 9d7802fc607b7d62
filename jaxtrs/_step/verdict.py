"""The status of a run, and the point to return."""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._status import Status
from jaxtrs._step import acceptance, stopping
from jaxtrs._step.points import Box, Point
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings


def status_of_start(x: vectors.Vector, box: Box | None) -> Array:
    """What can be said before anything is evaluated."""
    return _first_of(
        (box is not None and ~box.is_valid, Status.INVALID_BOUNDS),
        (~jnp.isfinite(vectors.max_abs(x)), Status.NONFINITE_START),
        otherwise=Status.RUNNING,
    )


def status(settings: Settings, run: Run) -> Array:
    """Whether to go on. Every kind of standstill is `STALLED` until `verdict` looks closer."""
    here, progress = run.current, run.progress
    huge = float(jnp.finfo(here.value.dtype).max) ** 0.9
    is_idle = stopping.is_idle(progress, run.steps)
    if run.average is not None:
        is_idle = jnp.where(settings.noise > 0, run.average.is_exhausted, is_idle)
    return _first_of(
        (~run.is_live, run.status),
        # Only a start can be so: any other point like this is rejected.
        (~jnp.isfinite(here.value), Status.NONFINITE_VALUE),
        (~jnp.isfinite(here.steepness), Status.NONFINITE_GRADIENT),
        (here.steepness <= (0 if settings.gtol is None else settings.gtol), Status.CONVERGED),
        ((here.value < -huge) | (progress.longest > huge), Status.UNBOUNDED),
        (stopping.is_at_rest(settings, progress) | is_idle, Status.STALLED),
        (settings.maxiter is not None and run.steps_this_call >= settings.maxiter, Status.MAXITER),
        otherwise=Status.RUNNING,
    )


def verdict(settings: Settings, run: Run) -> tuple[Point, Array]:
    """The point to return, and the status to give with it."""
    reached = Status.CONVERGED if settings.gtol is None else Status.PRECISION_LIMIT
    final = _first_of(
        (run.status != Status.STALLED, run.status),
        ((settings.noise > 0) & ~stopping.is_at_rest(settings, run.progress), Status.NOISE_FLOOR),
        (_is_stationary(settings, run), reached),
        # Far enough out for x² to overflow, f fails before it can fall any further.
        (run.progress.longest > float(jnp.finfo(run.radius.dtype).max) ** 0.45, Status.UNBOUNDED),
        otherwise=Status.STALLED,
    )
    is_settled = (final == Status.CONVERGED) | (final == Status.PRECISION_LIMIT)
    lowest = acceptance.lowest_point(settings, run.acceptance, run.current)
    return vectors.select(is_settled, run.current, lowest), final


def _is_stationary(settings: Settings, run: Run) -> Array:
    here, tolerance = run.here, settings.eps**0.4
    stiffest = jnp.max(jnp.where(run.model.memory.filled, run.model.memory.alphas, 0))
    size = vectors.norm(vectors.divide(here.x, run.scale)) + jnp.minimum(run.progress.longest, 1)
    fallen = here.steepness <= tolerance * run.progress.steepest
    return fallen & (run.model.g_norm / stiffest <= tolerance * size)


def _first_of(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    answer = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        if holds is not False:
            answer = jnp.where(holds, jnp.int32(value), answer)
    return answer
