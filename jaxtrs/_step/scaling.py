"""Rescaling the variables, so that each has about the same curvature.

One number α cannot stand for curvatures that differ by many orders from variable to variable.
The pairs tell each variable's own, roughly, as hᵢ = √(Σzᵢ² / Σsᵢ²). That figure can also be
chance, so it is used only if the older pairs' figure would have helped with the newer pairs.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs import _basis, _memory
from jaxtrs import _vectors as vectors
from jaxtrs._basis import Basis
from jaxtrs._control import when
from jaxtrs._memory import Memory
from jaxtrs._status import Status
from jaxtrs._step.state import Run, model_gradient
from jaxtrs._vectors import Vector

PERIOD = 10
_WORTHWHILE = 2.0
_NEVER = 2**31 - 1


def review(run: Run, s: Vector, z: Vector, learning: Array) -> tuple[Run, Vector, Vector, Array]:
    """Rescale the run and its next pair, if it is time to look and the memory calls for it.

    That empties the memory, which costs less than converting it and does about as well. So it
    waits for a step that is `learning` its pair. The last result says whether it happened.
    """
    steps, small, V = run.progress.steps, run.memory._replace(V=None), run.memory.V
    due = learning & (steps >= run.next_review)
    scale, s, z, rescaled = when(due, _review, (run.scale, s, z, jnp.bool_(False)), small, V)
    # Looking costs about two steps, so a problem that has no need of it is left alone for longer.
    wait = jnp.where(rescaled, PERIOD, jnp.maximum(PERIOD, (steps - run.last_rescale) // 2))
    run = run._replace(
        memory=_memory.forget(run.memory, rescaled),
        scale=scale,
        next_review=jnp.where(due, steps + wait, run.next_review),
        last_rescale=jnp.where(rescaled, steps, run.last_rescale),
    )
    return run, s, z, rescaled


def last_resort(run: Run, step: Vector, stalled: Array) -> Run:
    """Give a `stalled` run one more try, with each variable measured against its own size.

    In low precision, rounding error in the stiff variables can drown the others in every pair.
    The sign of that is a gradient that points somewhere else once the variables are so measured.
    """
    untried = run.next_review != _NEVER
    return _with_V(when(stalled & untried, _last_resort, _with_V(run, None), step), run.memory.V)


def _last_resort(run: Run, step: Vector) -> Run:
    x, limits = run.here.x, jnp.finfo(run.radius.dtype)
    top = vectors.max_abs(x)
    scale = vectors.each(lambda x: jnp.maximum(abs(x) / top, float(limits.tiny) ** 0.25), x)
    old, new = (model_gradient(run.here, scale, run.box) for scale in (run.scale, scale))
    g_norm = vectors.norm(new)
    elsewhere = vectors.dot(old, new) < 0.1 * run.g_norm * g_norm
    # A variable that is on its way to zero has no size of its own.
    change, fraction = vectors.multiply(run.scale, step), float(limits.eps) ** 0.5
    sized = vectors.every(vectors.each(lambda x, s: abs(s) < fraction * abs(x), x, change))
    again = run._replace(
        memory=_memory.empty(x, run.memory.limit)._replace(V=None),
        scale=scale,
        g_norm=g_norm,
        radius=top / 16,
        next_review=jnp.int32(_NEVER),
        progress=run.progress.averaging(0),
        status=jnp.int32(Status.RUNNING),
    )
    return vectors.select(elsewhere & sized, again, run)


def _with_V(run: Run, V: Basis) -> Run:
    return run._replace(memory=run.memory._replace(V=V))


def _review(carry: tuple[Vector, ...], memory: Memory, V: Basis) -> tuple[Vector, ...]:
    scale, s, z, _ = carry
    old_s, old_z, new_s, new_z = _sums_of_squares(memory, V)
    (old_ss, old_zz, new_ss, new_zz), _ = vectors.survey([old_s, old_z, new_s, new_z])
    guess = _curvatures(old_s, old_z, old_ss, old_zz)
    (ss, zz), _ = vectors.survey([vectors.multiply(new_s, guess), vectors.divide(new_z, guess)])
    # For a given sᵀz, ‖s‖‖z‖ is least when the two are parallel, as they are if H = αI.
    helps = (new_ss / ss) * (new_zz / zz) >= _WORTHWHILE**2

    s_total = jnp.where(helps, old_ss + new_ss, jnp.nan)
    h = _curvatures(vectors.add(old_s, new_s), vectors.add(old_z, new_z), s_total, old_zz + new_zz)
    # With many more variables than pairs, h is rough and its extremes overshoot: go half way.
    h = h if vectors.size(h) <= 4 * memory.limit else vectors.each(jnp.sqrt, h)
    wanted = vectors.divide(scale, vectors.each(jnp.sqrt, h))
    top, floor = vectors.max_abs(wanted), float(jnp.finfo(ss.dtype).tiny) ** 0.25
    change = vectors.each(lambda new, old: jnp.maximum(new / top, floor) / old, wanted, scale)
    change = vectors.each(lambda factor: jnp.where(helps, factor, 1), change)
    return (
        vectors.multiply(scale, change),
        vectors.divide(s, change),
        vectors.multiply(z, change),
        helps,
    )


def _sums_of_squares(memory: Memory, V: Basis) -> list[Vector]:
    """Σs² and Σz² over the older pairs, then over the newer. Zero for a variable that paused."""
    # ‖z‖/‖s‖ is split evenly between the two, so that stiff and soft pairs count alike.
    stretch = memory.alphas / memory.alpha * jnp.diagonal(memory.P[0, :, 1])
    weights = jnp.stack([1 / stretch, stretch])
    newer = jnp.arange(memory.limit, dtype=jnp.int32)[None] >= memory.limit - (memory.held + 1) // 2
    halves = [_memory.by_slot(memory, jnp.where(half, weights, 0)) for half in (~newer, newer)]
    return _basis.sums_of_squares(V, *halves)


def _curvatures(s: Vector, z: Vector, s_total: Array, z_total: Array) -> Vector:
    """h, relative to its typical value, which is also given to a variable that paused."""
    least = jnp.finfo(s_total.dtype).eps / vectors.size(s)
    per_s, per_z = 1 / s_total, 1 / z_total
    return vectors.each(lambda s, z: jnp.sqrt((z * per_z + least) / (s * per_s + least)), s, z)
