"""Rescaling the variables, so that each has about the same curvature.

One number α cannot stand for curvatures that differ by many orders from variable to variable.
The pairs tell each variable's own, roughly, as hᵢ = √(Σzᵢ² / Σsᵢ²). That figure can also be
chance, so it is used only if the older pairs' figure would have helped with the newer pairs.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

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
_LONG = 8192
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
    oldest, middle = memory.limit - memory.held, memory.limit - (memory.held + 1) // 2
    old_s, old_z = _sums_of_squares(memory, V, oldest, middle)
    new_s, new_z = _sums_of_squares(memory, V, middle, jnp.int32(memory.limit))
    (old_ss, old_zz, new_ss, new_zz), _ = vectors.survey([old_s, old_z, new_s, new_z])
    guess = _curvatures(old_s, old_z, old_ss, old_zz)
    (ss, zz), _ = vectors.survey([vectors.multiply(new_s, guess), vectors.divide(new_z, guess)])
    # For a given sᵀz, ‖s‖‖z‖ is least when the two are parallel, as they are if H = αI.
    helps = (new_ss / ss) * (new_zz / zz) >= _WORTHWHILE**2

    h = _curvatures(
        vectors.add(old_s, new_s), vectors.add(old_z, new_z), old_ss + new_ss, old_zz + new_zz
    )
    return *when(helps, partial(_rescale, memory.limit), carry[:3], h), helps


def _rescale(limit: int, carry: tuple[Vector, ...], h: Vector) -> tuple[Vector, ...]:
    scale, s, z = carry
    # With many more variables than pairs, h is rough and its extremes overshoot: go half way.
    h = h if vectors.size(h) <= 4 * limit else vectors.each(jnp.sqrt, h)
    wanted = vectors.divide(scale, vectors.each(jnp.sqrt, h))
    top, floor = vectors.max_abs(wanted), float(jnp.finfo(vectors.dtype(h)).tiny) ** 0.25
    change = vectors.each(lambda new, old: jnp.maximum(new / top, floor) / old, wanted, scale)
    return vectors.multiply(scale, change), vectors.divide(s, change), vectors.multiply(z, change)


def _sums_of_squares(memory: Memory, V: Basis, first: Array, end: Array) -> tuple[Vector, Vector]:
    """Σs² and Σz² over these pairs. Zero for a variable that paused in any of them."""
    # ‖z‖/‖s‖ is split evenly between the two, so that stiff and soft pairs count alike.
    stretch = memory.alphas / memory.alpha * jnp.diagonal(memory.P[0, :, 1])

    def add_pair(pair: Array, totals: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        s, z = _basis.read(V, memory.slot(pair))
        terms = (
            vectors.times(1 / stretch[pair], vectors.squares(s)),
            vectors.times(stretch[pair], vectors.squares(z)),
        )
        return vectors.each(accumulate, totals, terms, (s, s))

    def accumulate(total: Array, term: Array, s: Array) -> Array:
        # A total carries the news of a pause as its sign, which saves storing a mask.
        return jnp.where(s == 0, -jnp.inf, total + term.astype(total.dtype))

    # Rough sums will do, and long ones are kept in half the room.
    like = _basis.read(V, memory.oldest)
    half = jnp.float32 if stretch.dtype == jnp.float64 else jnp.bfloat16
    kind = half if vectors.size(like[0]) >= _LONG else stretch.dtype
    zeros = vectors.each(partial(jnp.zeros_like, dtype=kind), like)
    totals = lax.fori_loop(first, end, add_pair, zeros)
    return vectors.each(lambda total: jnp.maximum(total, 0).astype(stretch.dtype), totals)


def _curvatures(s: Vector, z: Vector, s_total: Array, z_total: Array) -> Vector:
    """h, relative to its typical value, which is also given to a variable that paused."""
    least = jnp.finfo(s_total.dtype).eps / vectors.size(s)
    per_s, per_z = 1 / s_total, 1 / z_total
    return vectors.each(lambda s, z: jnp.sqrt((z * per_z + least) / (s * per_s + least)), s, z)
