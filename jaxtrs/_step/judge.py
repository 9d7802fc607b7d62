"""What follows from evaluating a proposal: move or stay, learn, resize, and perhaps stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._control import when
from jaxtrs._memory import Memory, Pair
from jaxtrs._step import rules, scaling, stopping
from jaxtrs._step.propose import Proposal
from jaxtrs._step.state import Point, Run, Settings, make_point, model_gradient
from jaxtrs._vectors import Basis, Vector


class Judgement(NamedTuple):
    ratio: Array
    accepted: Array


def judge(
    settings: Settings, run: Run, proposal: Proposal, value: Array, grad: Vector, aux: Any
) -> tuple[Run, Judgement]:
    """The run after one more step. A run that has ended stays as it is."""
    here, chosen, noise = run.here, settings.rules, settings.noise
    trial = make_point(proposal.x, value, grad, aux, run.box)
    g, z = model_gradient(here, run.scale, run.box), _change_of_gradient(run, proposal, trial)
    s, step = _measure(here, proposal, trial, g, z)

    error = rules.rounding_error(here.value, settings.eps)
    level = jnp.abs(step.drop) <= error + 4 * noise
    headroom = jnp.where(level, 0, jnp.max(run.recent) - here.value)
    step = step._replace(drop=rules.reduction(chosen, step, error))
    ratio = rules.ratio(step, noise)
    accepted = run.live & rules.acceptable(chosen, step, noise, headroom)

    flip, extra = rules.damp(chosen, step)
    pair = _memory.make_pair(s, vectors.add(vectors.times(flip, z), g, -extra), step.length)
    wanted = run.live & jnp.isfinite(step.drop) & rules.worth_learning(chosen, step, accepted)
    there = vectors.select(accepted, trial, here)
    plain = accepted & (flip > 0) & (extra == 0)
    memory = _learn(run, proposal, pair, step.length, there, accepted, wanted, plain)

    progress = stopping.record(
        settings,
        run.progress,
        trial,
        step.length,
        accepted=accepted,
        level=level,
        negligible=stopping.is_negligible(
            run.progress, here.x, vectors.multiply(run.scale, proposal.step)
        ),
        lengthening=accepted & (extra > 0),
    )
    radius = jnp.maximum(rules.resize(chosen, step, ratio, run.radius), jnp.finfo(error.dtype).tiny)
    progress, radius, status = vectors.select(
        run.live,
        (progress, radius, stopping.status(settings, there, progress)),
        (run.progress, run.radius, run.status),
    )
    leaves_best = accepted & (trial.value > here.value) & (here.value < run.best.value)
    run = run._replace(
        here=there,
        best=when(leaves_best, _second, run.best, here),
        memory=memory,
        radius=radius,
        recent=jnp.where(accepted, jnp.append(run.recent[1:], trial.value), run.recent),
        progress=progress,
        status=status,
    )
    return scaling.review(run) if chosen.rescaling else run, Judgement(ratio, accepted)


def _change_of_gradient(run: Run, proposal: Proposal, trial: Point) -> Vector:
    z = vectors.multiply(run.scale, vectors.add(trial.grad, run.here.grad, -1))
    if run.box is None:
        return z
    # Leaving out the variables that stayed on a bound fits the model to the ones that move.
    inside = run.box.inside(run.here.x)
    return vectors.mask(vectors.each(lambda inside, s: inside | (s != 0), inside, proposal.step), z)


def _measure(
    here: Point, proposal: Proposal, trial: Point, g: Vector, z: Vector
) -> tuple[Vector, rules.Segment]:
    """The direction of the step, and the objective along it."""
    length = vectors.norm(proposal.step)
    s = vectors.times(vectors.reciprocal(length), proposal.step)
    descent, curvature = -length * vectors.dot(g, s), length * vectors.dot(z, s)
    finite = jnp.isfinite(trial.value) & jnp.isfinite(trial.steepness) & ~jnp.isnan(curvature)
    drop = jnp.where(finite, here.value - trial.value, -jnp.inf)
    return s, rules.Segment(length, drop, proposal.predicted, descent, curvature)


def _learn(
    run: Run,
    proposal: Proposal,
    pair: Pair,
    length: Array,
    there: Point,
    accepted: Array,
    wanted: Array,
    plain: Array,
) -> Memory:
    g, known = model_gradient(there, run.scale, run.box), proposal.recurrence
    shortcut = None if known is None else _memory.Shortcut(known.Vs, plain)
    memory = _memory.update(run.memory, pair, g, moved=accepted, wanted=wanted, shortcut=shortcut)
    if known is None:
        return memory
    # The recurrence feeds P back into itself. Errors show as a step of the wrong length.
    drift = jnp.abs(length / known.length - 1) / known.gain
    drifted = run.live & (drift > float(jnp.finfo(drift.dtype).eps) ** 0.6)
    return when(drifted, _refresh, memory._replace(V=None), memory.V)._replace(V=memory.V)


def _refresh(small: Memory, V: Basis) -> Memory:
    return _memory.with_gram(small, _memory.gram(small._replace(V=V)))


def _second(_: Point, point: Point) -> Point:
    return point
