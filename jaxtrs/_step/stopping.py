"""When a run ends, and what to call the ending."""

import jax.numpy as jnp
from jax import Array

from jaxtrs import _vectors as vectors
from jaxtrs._status import Status
from jaxtrs._step.state import Point, Progress, Run, Settings
from jaxtrs._vectors import Vector

_NEGLIGIBLE_STEPS = 3
_AVERAGED_STEPS = 480


def fresh_progress(here: Point) -> Progress:
    count, zero = jnp.int32(0), jnp.zeros_like(here.value)
    return Progress(count, count, here.value, here.steepness, zero, count, zero, here.steepness)


def significance(progress: Progress, x: Vector, change: Vector) -> Vector:
    """Positive where a variable changes by more than rounding, in itself or in the way here."""
    eps = float(jnp.finfo(vectors.dtype(x)).eps)
    relative, absolute = max(2 * eps, 1e-12), eps * jnp.minimum(progress.longest, 1)
    return vectors.each(lambda x, change: abs(change) - relative * abs(x) - absolute, x, change)


def record(
    settings: Settings,
    progress: Progress,
    trial: Point,
    length: Array,
    *,
    accepted: Array,
    level: Array,
    negligible: Array,
    lengthening: Array,
    doubts: Array,
) -> Progress:
    """Take note of a step.

    `level` says that f changed by no more than its error, and `lengthening` that the model was
    too stiff, so that a longer step is on its way.
    """
    margin = 4 * settings.eps * jnp.abs(trial.value) + settings.noise
    lower = accepted & (trial.value < progress.lowest - margin)
    better = lower | (accepted & (trial.steepness < 0.9 * progress.flattest))
    waste = jnp.where(lengthening, 1 / 8, 1).astype(length.dtype)
    in_a_row = jnp.maximum(progress.negligible, 0) + jnp.int32(~lengthening)
    # A start next to the minimum has no steepness to speak of, but the first trial has.
    early = (progress.steps == 0) & jnp.isfinite(trial.steepness)
    return progress._replace(
        steps=progress.steps + 1,
        lowest=jnp.where(lower, trial.value, progress.lowest),
        flattest=jnp.where(better, trial.steepness, progress.flattest),
        idle=jnp.where(better, 0, progress.idle + jnp.where(level | negligible, waste, 0)),
        negligible=jnp.where(negligible, in_a_row, -doubts),
        longest=jnp.maximum(progress.longest, jnp.where(accepted, length, 0)),
        steepest=jnp.maximum(progress.steepest, jnp.where(early, trial.steepness, 0)),
    )


def status(settings: Settings, here: Point, progress: Progress) -> Array:
    """Whether to go on. Every kind of standstill is `STALLED` until `verdict` looks closer."""
    huge = float(jnp.finfo(here.value.dtype).max) ** 0.9
    steps = progress.steps.astype(progress.idle.dtype)
    tired = progress.idle >= 20 + steps / 8
    if settings.noisy:
        tired = jnp.where(settings.noise > 0, progress.averaged > _AVERAGED_STEPS, tired)
    gtol = 0 if settings.gtol is None else settings.gtol
    return _first_of(
        (here.steepness <= gtol, Status.CONVERGED),
        ((here.value < -huge) | (progress.longest > huge), Status.UNBOUNDED),
        (_at_rest(settings, progress) | tired, Status.STALLED),
        (_out_of_steps(settings, progress), Status.MAXITER),
        otherwise=Status.RUNNING,
    )


def opening_status(settings: Settings, run: Run) -> Array:
    here = run.here
    return _first_of(
        (run.box is not None and ~run.box.valid, Status.INVALID_BOUNDS),
        (~jnp.isfinite(vectors.max_abs(here.x)), Status.NONFINITE_START),
        (~jnp.isfinite(here.value), Status.NONFINITE_VALUE),
        (~jnp.isfinite(here.steepness), Status.NONFINITE_GRADIENT),
        otherwise=status(settings, here, run.progress),
    )


def verdict(settings: Settings, run: Run) -> tuple[Point, Array]:
    """The point to return, and the status to give with it."""
    stalled, stationary = run.status == Status.STALLED, _is_stationary(settings, run)
    reached = Status.CONVERGED if settings.gtol is None else Status.PRECISION_LIMIT
    final = _first_of(
        (~stalled, run.status),
        ((settings.noise > 0) & ~_at_rest(settings, run.progress), Status.NOISE_FLOOR),
        (stationary, reached),
        # Far enough out for x² to overflow, f fails before it can fall any further.
        (run.progress.longest > float(jnp.finfo(run.radius.dtype).max) ** 0.45, Status.UNBOUNDED),
        otherwise=Status.STALLED,
    )
    settled = (final == Status.CONVERGED) | (final == Status.PRECISION_LIMIT)
    return vectors.select(settled, run.here, lowest_point(run, settings.noise)), final


def lowest_point(run: Run, noise: Array) -> Point:
    """The current point, unless an earlier one was lower by more than noise can explain."""
    return vectors.select(run.best.value < run.here.value - 2 * noise, run.best, run.here)


def _is_stationary(settings: Settings, run: Run) -> Array:
    """Whether the gradient is as small as rounding allows, by two tests that fail differently.

    A distant start fools the comparison with the first gradients. A kink or a wrong gradient
    fools the comparison with what the curvature makes of a rounding error in x.
    """
    here, memory, tolerance = run.here, run.memory, settings.eps**0.4
    stiffest = jnp.max(jnp.where(memory.filled, memory.alphas, 0))
    size = vectors.norm(vectors.divide(here.x, run.scale)) + jnp.minimum(run.progress.longest, 1)
    fallen = here.steepness <= tolerance * run.progress.steepest
    return fallen & (run.g_norm / stiffest <= tolerance * size)


def _at_rest(settings: Settings, progress: Progress) -> Array:
    # Someone who gave a tolerance wants it met, however short the steps become.
    return (progress.negligible >= _NEGLIGIBLE_STEPS) & (settings.gtol is None)


def _out_of_steps(settings: Settings, progress: Progress) -> Array | bool:
    return settings.maxiter is not None and progress.steps_this_call >= settings.maxiter


def _first_of(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    answer = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        answer = jnp.where(holds, jnp.int32(value), answer)
    return answer
