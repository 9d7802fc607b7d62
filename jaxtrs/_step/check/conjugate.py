"""Measuring the curvature of f and the Newton decrement, along conjugate directions.

This is the method of conjugate gradients on Hy = b, with a probe for each product by H. The model
is the preconditioner, and learns each pair, which keeps the directions conjugate. b has no pattern,
so it has a part along every eigenvector, even one that the run's own steps never touched. The
residual cannot lose that part unless the curvature there is positive. So once it is small, f curves
up every way, and the decrement is the sum of (gᵀs)² / 2sᵀz over the probes.

Each probe is resized until the values show its curvature. If they do not show a parabola, the
opposite side is probed too, and that direction is the last. Level on one side only is a plateau.
"""

import enum

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey
from jaxtrs._step.check import near_bounds, plateau, reading, rounding
from jaxtrs._step.check.reading import FARTHEST, Shape
from jaxtrs._step.check.state import Check
from jaxtrs._step.choices import first_of
from jaxtrs._step.points import clip
from jaxtrs._step.probe import Probe, Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Report

# The residual's length at which to stop, which is about the chance of missing an eigenvector. A
# Jacobian shows the flat ones itself.
_SOLVED, _SOLVED_WITH_JACOBIAN, _SURER = 0.002, 0.03, 0.1
MOST_DIRECTIONS, _MOST_TRIES = 24, 7
_LEAST_GROWTH, _MOST_GROWTH, _MOST_SHRINKING, _FAILED_SHRINKING = 3, 100, 30, 5
_FAR_OFF_POWER = 0.25  # of eps, as a share of the size of x
_STEADY = 0.01  # a slope that changes by less than this share along a probe is steady


class Side(enum.IntEnum):
    """Where a direction leads. Stored states hold these numbers."""

    LEVEL = -1  # however far it goes
    UNKNOWN = 0
    UP = 1


def plan(settings: Settings, report: Report, is_first: Array, run: Run) -> Run:
    """Take in the last probe and choose the next, or go to `JUDGING` if none is left to make."""
    probe, outcome = run.probe, report.outcome
    shape = reading.shape(settings, run, outcome)
    has_pair = ~is_first & reading.has_pair(settings, run, outcome, shape)
    factor = _resizing(settings, run, outcome, shape)
    is_retried = ~is_first & ~report.is_accepted & (factor != 1)
    is_read = ~is_first & ~is_retried
    check = vectors.select(is_read, _noted(settings, run, outcome, shape), run.check)
    stage = first_of(
        (is_first | is_retried | has_pair, probe.stage),
        (probe.is_at(Stage.CONJUGATE), Stage.OPPOSITE),
        otherwise=Stage.JUDGING,
    )
    next_probe = probe._replace(
        stage=stage,
        offset=vectors.times(
            jnp.where(is_retried, factor, jnp.where(has_pair, 1, -1)), probe.offset
        ),
        directions=probe.directions + jnp.int32(has_pair),
        tries=jnp.where(is_retried, probe.tries + 1, 0),
    )
    check = check._replace(has_overshot=is_retried & (check.has_overshot | shape.is_too_long))
    run = run._replace(probe=next_probe, check=check)
    turned = _next_direction(settings, report, is_first, run)
    next_probe, residual = vectors.select(is_first | has_pair, turned, (next_probe, run.residual))
    return run._replace(probe=next_probe).with_residual(residual)


def _resizing(settings: Settings, run: Run, outcome: Outcome, shape: Shape) -> Array:
    """The factor on the probe's length, or one if it is to stand."""
    aim, room = reading.conjugate_aim(settings, run), _room(run)
    longer = jnp.clip(jnp.sqrt(aim / jnp.abs(outcome.curvature)), _LEAST_GROWTH, _MOST_GROWTH)
    # What is no parabola mostly grows like a fourth power, or faster.
    shorter = jnp.sqrt(jnp.sqrt(aim / jnp.abs(shape.curvature)))
    shorter = jnp.where(outcome.has_failed, 1 / _FAILED_SHRINKING, shorter)
    # A steady slope leads beyond the size of x, if a variable's unit is far too short. Negative
    # curvature may not: along a free direction it is rounding error, which far out lowers f too.
    room = jnp.where(jnp.abs(outcome.curvature) < _STEADY * jnp.abs(outcome.descent), jnp.inf, room)
    is_too_short = shape.is_level & (room > 2) & ~run.check.has_overshot
    factor = jnp.where(is_too_short, jnp.fmin(longer, jnp.minimum(room, _MOST_GROWTH)), 1)
    factor = jnp.where(shape.is_too_long, jnp.fmax(shorter, 1 / _MOST_SHRINKING), factor)
    return jnp.where(run.probe.tries < _MOST_TRIES, factor, 1)


def _room(run: Run) -> Array:
    """How many times longer the probe could be."""
    return FARTHEST * run.check.span / run.probe.length


def _noted(settings: Settings, run: Run, outcome: Outcome, shape: Shape) -> Check:
    """The check, with what the last probe on one side has shown."""
    check, is_opposite = run.check, run.probe.is_at(Stage.OPPOSITE)
    is_whole = run.box is None or vectors.equal(run.probed, run.unclipped)
    is_far = _room(run) <= 2  # where a slight rise may be all that is left of the other directions
    side = first_of(
        (jnp.logical_not(is_whole), Side.UNKNOWN),
        (check.has_overshot | (shape.rises & ~is_far), Side.UP),
        (shape.is_level & is_far, Side.LEVEL),
        otherwise=Side.UNKNOWN,
    )
    # A slope that f does not follow, however far it goes, is the gradient's rounding error.
    is_refuted = is_far & (jnp.abs(outcome.drop) <= reading.error(settings, run))
    counts = ~is_opposite & (~shape.is_level | shape.is_sloping) & ~is_refuted
    is_far_off = shape.is_parabola & _is_far_off(settings, run, outcome)
    gain = jnp.where(is_far_off, jnp.inf, _gain(run, outcome))
    has_no_parabola = ~reading.has_pair(settings, run, outcome, shape) | reading.is_inconclusive(
        settings, run
    )
    return check._replace(
        decrement=check.decrement + jnp.where(counts, gain, 0),
        first_side=side,
        has_no_parabola=check.has_no_parabola | has_no_parabola,
        has_level_side=check.has_level_side | (is_opposite & (side * check.first_side < 0)),
    )


def _is_far_off(settings: Settings, run: Run, outcome: Outcome) -> Array:
    """A large constant in f can hide a long Newton step, which is worth one try."""
    newton = jnp.abs(outcome.descent / outcome.curvature) * run.probe.length
    is_long = newton > settings.eps**_FAR_OFF_POWER * run.check.span
    return is_long & (run.check.repeats == 0) & (settings.tolerance(run.here.value) == 0)


def _gain(run: Run, outcome: Outcome) -> Array:
    """That of Newton's step along the probe, as far as the probe's length and the bounds allow."""
    share = jnp.clip(outcome.descent / jnp.abs(outcome.curvature), -2, 2)
    share = jnp.where(jnp.isnan(share), 0, share)
    if run.box is None:
        return share * outcome.descent / 2
    end = clip(vectors.add(run.here.x, vectors.subtract(run.probed, run.here.x), share), run.box)
    return jnp.maximum(-_dot(run.g, run.step_to(end)) / 2, 0)


def _next_direction(
    settings: Settings, report: Report, is_first: Array, run: Run
) -> tuple[Probe, Vector]:
    """A probe along the next direction, and the new residual.

    A model that is only an estimate has its own Newton step tried first.
    """
    tangent = settings.method.tangent(run, near_bounds.free(settings, is_first, run))
    residual = run.residual
    s = run.step_to(run.probed)
    z = vectors.multiply(run.scale, vectors.subtract(report.grad, run.here.grad))
    z = vectors.times(1 / report.outcome.curvature, z)  # so that sᵀz = 1
    residual = vectors.select(
        is_first,
        run.without_padding(_patternless(run)),
        vectors.add(residual, z, -_dot(s, residual)),
    )
    residual = tangent.project(residual)

    g = vectors.times(vectors.reciprocal(run.model.g_norm), run.g)
    is_known = settings.method.knows_curvatures(run)
    is_newton = jnp.logical_not(is_known) & is_first & (run.model.g_norm > 0)
    v = vectors.select(is_newton, tangent.project(g), residual)
    p = tangent.precondition(v)
    p = vectors.select(is_first, p, vectors.add(p, s, -_dot(z, p)))
    terms = vectors.multiply(v, p), vectors.multiply(g, p), vectors.squares(residual)
    ((energy, slope, left), _), length = survey(terms), vectors.norm(p)
    factor = jnp.sqrt(reading.conjugate_aim(settings, run)) / jnp.sqrt(jnp.abs(energy))
    factor = jnp.minimum(factor, FARTHEST * run.check.span / length)
    # Uphill first, so that a detour begins on the lower side.
    offset = vectors.multiply(run.scale, vectors.times(jnp.where(slope < 0, -factor, factor), p))
    offset = near_bounds.fitted(settings, offset, run)

    solved = jnp.where(is_known, _SOLVED_WITH_JACOBIAN, _SOLVED)
    # A run along a narrow or long valley is checked often, and each is a chance to miss its floor.
    is_narrow = rounding.is_narrow(settings, run.here.value, run.error)
    surer = jnp.where(is_narrow | plateau.has_grown(settings, run), _SURER, 1)
    stage = first_of(
        (~((left > (surer * solved) ** 2) & (factor * length > 0)), Stage.JUDGING),
        (run.probe.directions < MOST_DIRECTIONS, run.probe.stage),
        (_has_few_unknowns(run), Stage.OPPOSITE),
        otherwise=Stage.JUDGING,
    )
    return run.probe._replace(stage=stage, offset=offset), residual


def _has_few_unknowns(run: Run) -> Array | bool:
    """Twice as many directions fail only if rounding hides a flat one, which may bend."""
    return 2 * run.size <= MOST_DIRECTIONS


def _patternless(run: Run) -> Vector:
    """b, whose entries have sizes from ½ to 1, and point into the box."""

    def entry(u: Array, x: Array, *bounds: Array) -> Array:
        is_up = u > 1.5
        if bounds:
            is_up = (x <= bounds[0]) | (is_up & (x < bounds[1]))
        return jnp.where(is_up, 1, -1) * (jnp.full_like(x, 0.5) + abs(u - 1.5))

    return vectors.each(entry, vectors.irregular(run.here.x), run.here.x, *(run.box or ()))


def _dot(a: Vector, b: Vector) -> Array:
    return survey([vectors.multiply(a, b)])[0][0]
