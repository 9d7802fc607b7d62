"""What follows from evaluating a proposal: move or stay, learn, resize, and perhaps stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._basis import Basis
from jaxtrs._control import after, when
from jaxtrs._memory import Memory
from jaxtrs._status import Status
from jaxtrs._step import leaps, rules, scaling, stopping
from jaxtrs._step.bounds import Move
from jaxtrs._step.propose import Proposal
from jaxtrs._step.state import Point, Run, Settings, model_gradient, projected
from jaxtrs._vectors import Vector


class Judgement(NamedTuple):
    ratio: Array
    accepted: Array


def judge(
    settings: Settings, run: Run, proposal: Proposal, value: Array, grad: Vector, aux: Any
) -> tuple[Run, Judgement]:
    """The run after one more step. A run that has ended stays as it is."""
    (move, gain), here, chosen, noise = proposal, run.here, settings.rules, settings.noise
    trial, step, negligible = _measure(run, move, value, grad, aux)

    # Move or stay.
    error, phase = rules.rounding_error(here.value, settings.eps), leaps.phase(chosen, run)
    level = jnp.abs(step.drop) <= error + 4 * noise
    headroom = jnp.where(level | phase.doubting, 0, jnp.max(run.recent) - here.value)
    landed = phase.leaping & (step.drop > 0)
    step = step._replace(drop=rules.reduction(chosen, step, error))
    ordinary = run.live & ~phase.on_drift
    accepted = landed | (ordinary & rules.acceptable(chosen, step, noise, headroom))
    rises = accepted & (trial.value > here.value)
    leaves_best = (rises | phase.leaping) & (here.value < run.best.value)
    best = when(leaves_best, _second, run.best, here)

    # Learn the pair, in the scale that is now to hold.
    wanted = ordinary & jnp.isfinite(step.drop) & rules.worth_learning(chosen, step, accepted)
    flip, extra = rules.damp(chosen, step)
    z = vectors.times(flip, _over_moving(run, move, vectors.add(grad, here.grad, -1)))
    z = vectors.multiply(run.scale, vectors.add(z, projected(here.x, here.grad, run.box), -extra))
    s, rescaled = move.step, jnp.bool_(False)
    x = vectors.select(after(accepted, best.value), trial.x, here.x)
    if chosen.rescaling:
        run, s, z, rescaled = scaling.review(run, s, z, after(wanted, best.value))
    there = vectors.select(after(accepted, best.value, rescaled), trial, here)._replace(x=x)
    g = model_gradient(there, run.scale, run.box)
    g_squares = vectors.squares(vectors.times(vectors.reciprocal(there.steepness), g))
    z_size = jnp.maximum(here.steepness, trial.steepness)
    pair, (gg,) = _memory.measure_pair(s, z, move.length, z_size, g_squares)
    plain = accepted & (flip > 0) & (extra == 0) & (run.box is None)
    shortcut = None if move.Vs is None else _memory.Shortcut(move.Vs, plain)
    memory = _memory.update(run.memory, pair, g, moved=accepted, wanted=wanted, shortcut=shortcut)
    stretch = pair.s_norm / move.length
    if gain is not None:
        memory = _cure_drift(memory, jnp.where(run.live & ~rescaled, stretch - 1, 0) / gain)

    # Resize, and perhaps stop.
    ratio = rules.ratio(step, noise)
    radius = run.radius * jnp.where(rescaled & (stretch > 0), stretch, 1)
    radius = rules.resize(chosen, step, ratio, pair.s_norm, radius, memory.held > 0)
    radius = jnp.where(ordinary, radius, run.radius)
    progress = stopping.record(
        settings,
        run.progress,
        trial,
        pair.s_norm,
        accepted=accepted,
        level=level,
        negligible=negligible,
        lengthening=accepted & (extra > 0),
        doubts=leaps.count_doubts(run.progress.doubts, phase, step, error + 4 * noise),
    )
    progress, radius, status = vectors.select(
        run.live,
        (progress, radius, stopping.status(settings, there, progress)),
        (run.progress, run.radius, run.status),
    )
    stalled = run.live & (status == Status.STALLED) & (noise == 0)
    run = run._replace(
        here=there,
        best=best,
        memory=memory,
        g_norm=there.steepness * jnp.sqrt(gg),
        radius=radius,
        recent=leaps.recent_values(run, phase, trial.value, accepted),
        progress=progress,
        status=status,
    )
    if chosen.rescaling and settings.eps > 1e-10:
        run = scaling.last_resort(run, s, stalled)
    return run, Judgement(ratio, accepted)


def _over_moving(run: Run, move: Move, z: Vector) -> Vector:
    if run.box is None:
        return z
    # Leaving out the variables that stayed on a bound fits the model to the ones that move.
    inside = run.box.inside(move.x)
    return vectors.mask(vectors.each(lambda inside, s: inside | (s != 0), inside, move.step), z)


def _measure(
    run: Run, move: Move, value: Array, grad: Vector, aux: Any
) -> tuple[Point, rules.Segment, Array]:
    """The trial point, the objective along the step, and whether the step was negligible."""
    here, value = run.here, value.astype(run.radius.dtype)
    # Looking back along the step shares no product with the rest, so XLA stores neither vector.
    back = vectors.multiply(vectors.times(-1, run.scale), move.step)
    z_back = _over_moving(run, move, vectors.add(here.grad, grad, -1))
    g = projected(here.x, here.grad, run.box)
    steep = vectors.each(jnp.abs, projected(move.x, grad, run.box))
    (descent, curvature, total), (steepness, significance) = vectors.survey(
        [vectors.multiply(g, back), vectors.multiply(z_back, back), steep],
        [steep, stopping.significance(run.progress, move.x, back)],
    )
    finite = jnp.isfinite(value) & jnp.isfinite(steepness) & ~jnp.isnan(total + descent)
    drop = jnp.where(finite, here.value - value, -jnp.inf)
    trial = Point(move.x, value, grad, aux, jnp.where(finite, steepness, jnp.nan))
    return trial, rules.Segment(drop, move.predicted, descent, curvature), ~(significance > 0)


def _cure_drift(memory: Memory, error: Array) -> Memory:
    """The recurrence feeds P back into itself. Its errors show as a step of the wrong length."""

    def refresh(small: Memory, V: Basis) -> Memory:
        return _memory.with_gram(small, _memory.gram(small._replace(V=V)))

    drifted = jnp.abs(error) > float(jnp.finfo(error.dtype).eps) ** 0.6
    return when(drifted, refresh, memory._replace(V=None), memory.V)._replace(V=memory.V)


def _second(_: Point, point: Point) -> Point:
    return point
