"""Rescaling the variables, so that each has about the same curvature.

One number α cannot stand for curvatures that differ by many orders from variable to variable.
The pairs tell each variable's own, roughly, as hᵢ = √(Σzᵢ² / Σsᵢ²). That figure can also be
chance, so it is used only if the older pairs' figure would have helped with the newer pairs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._memory import Memory
from jaxtrs._step.bounds import Box
from jaxtrs._step.state import Point, Run, model_gradient
from jaxtrs._vectors import Vector

PERIOD = 10
_WORTHWHILE = 2.0


class _Model(NamedTuple):
    """The parts of a run that depend on the scale."""

    memory: Memory
    scale: Vector
    radius: Array


class _Squares(NamedTuple):
    """For each variable, Σs² and Σz² over some pairs, and whether it moved in them all."""

    s: Vector
    z: Vector
    moved: Vector


def review(run: Run) -> Run:
    """Rescale, if it is time to look and the pairs call for it."""
    steps = run.progress.steps
    due = run.live & (steps >= run.next_review)
    model = _Model(run.memory, run.scale, run.radius)
    model, rescaled = when(
        due, _review, (model, jnp.bool_(False)), run.here._replace(aux=None), run.box
    )
    # Looking costs about two steps, so a problem that has no need of it is left alone for longer.
    wait = jnp.where(rescaled, PERIOD, jnp.maximum(PERIOD, (steps - run.last_rescale) // 3))
    return run._replace(
        **model._asdict(),
        next_review=jnp.where(due, steps + wait, run.next_review),
        last_rescale=jnp.where(rescaled, steps, run.last_rescale),
    )


def _review(carry: tuple[_Model, Array], here: Point, box: Box | None) -> tuple[_Model, Array]:
    model = carry[0]
    limit, held = model.memory.limit, model.memory.held
    middle = limit - held + held // 2
    older = _squares(model.memory, limit - held, middle)
    newer = _squares(model.memory, middle, jnp.int32(limit))
    moved = vectors.each(jnp.logical_and, older.moved, newer.moved)

    s, z = vectors.mask(moved, newer.s), vectors.mask(moved, newer.z)
    h = _curvatures(older.s, older.z, moved)
    # ‖s‖‖z‖ is least, for a given sᵀz, when the two are parallel, as they are if H = αI.
    shrinkage = (vectors.total(s) / vectors.dot(s, h)) * (
        vectors.total(z) / vectors.total(vectors.divide(z, h))
    )
    helps = shrinkage >= _WORTHWHILE**2
    h = _curvatures(vectors.add(older.s, newer.s), vectors.add(older.z, newer.z), moved)
    return when(helps, _rescale, model, h, here, box), helps


def _squares(memory: Memory, first: Array, stop: Array) -> _Squares:
    def include(pair: Array, sums: _Squares) -> _Squares:
        s, z = vectors.read(memory.V, memory.slot(pair))
        # ‖z‖/‖s‖, split evenly between the two so that stiff and soft pairs count alike.
        stretch = memory.alphas[pair] / memory.alpha * memory.P[0, pair, 1, pair]
        return _Squares(
            vectors.add(sums.s, vectors.multiply(s, s), 1 / stretch),
            vectors.add(sums.z, vectors.multiply(z, z), stretch),
            vectors.each(lambda moved, s: moved & (s != 0), sums.moved, s),
        )

    zero = vectors.each(jnp.zeros_like, vectors.read(memory.V, memory.oldest)[0])
    nothing = _Squares(zero, zero, vectors.each(lambda block: block == 0, zero))
    return lax.fori_loop(first, stop, include, nothing)


def _curvatures(s: Vector, z: Vector, moved: Vector) -> Vector:
    """h, relative to its typical value, which is also given to variables that did not move."""
    eps = jnp.finfo(vectors.dtype(s)).eps

    def relative(squares: Vector) -> Vector:
        squares = vectors.mask(moved, squares)
        per_mean = vectors.size(squares) / vectors.total(squares)
        return vectors.each(lambda block: block * per_mean + eps, squares)

    return vectors.each(jnp.sqrt, vectors.divide(relative(z), relative(s)))


def _rescale(model: _Model, h: Vector, here: Point, box: Box | None) -> _Model:
    """Change the scale. Only the newest pair is carried over, which is cheap and does as well."""
    memory = model.memory
    # With many more variables than pairs, h is rough and its extremes overshoot: go part way.
    trust = 0.5 + 0.5 * min(1, 2 * memory.limit / vectors.size(h))
    scale = vectors.each(lambda scale, h: scale * h ** (-trust / 2), model.scale, h)
    top, floor = vectors.largest(scale), float(jnp.finfo(memory.alpha.dtype).tiny) ** 0.25
    scale = vectors.each(lambda block: jnp.maximum(block / top, floor), scale)

    change = vectors.divide(scale, model.scale)
    s, z = vectors.read(memory.V, memory.slot(memory.limit - 1))
    s = vectors.divide(s, change)
    z = vectors.times(memory.alpha * memory.P[0, -1, 1, -1], vectors.multiply(z, change))
    memory = _memory.restart(memory, _memory.make_pair(s, z), model_gradient(here, scale, box))
    return _Model(memory, scale, model.radius * vectors.norm(s))
