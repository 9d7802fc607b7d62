"""Telling a minimum from a plateau, where f has levelled off on the way to infinity.

A probe of all the variables would hide those that no longer matter. So one takes just those
*onward*, the way that they came. Any that meet no slope there are then taken *back* to the start.
If that changes f, they have run off.

Variables can also run off together, along a valley. No probe can tell that from a valley of equal
minima, so `has_run_off` goes by how the run came there.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey
from jaxtrs._step import acceptance
from jaxtrs._step.check import reading, rounding
from jaxtrs._step.check.reading import FARTHEST
from jaxtrs._step.choices import first_of
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Report

# A recent gain is next to nothing if it is under this many errors of f, and this share of f.
_FEW_ERRORS, _SMALL_SHARE = 30, 1e-3
_BLIND_POWER = 0.6  # of eps: the relative error of f at which a valley's slope may be lost
_MANY = 100
_BOWL_RESIDUAL = 0.1  # the conjugate probes', if they have found f to curve up every way
# One long step can take f to zero from the first of these, and steps give up below the second.
_FADED_POWER, _NEARLY_LOST_POWER = 3.5, 0.78  # of eps, and of where underflow begins
_GROWN, _SHRUNK = 30, 1e-6  # times its start: a variable that has changed its order of magnitude


def onward(settings: Settings, step: Vector, change: Vector, run: Run) -> Vector:
    """The offset of the first probe, given a step of every variable and its change of gradient."""
    aim = reading.aim(settings, run)

    def offset(x: Array, start: Array, g: Array, s: Array, z: Array) -> Array:
        way = jnp.where(_is_vanishing(x, start), abs(x), abs(x - start))
        is_idle = _is_idle(aim, way, g, s, z)
        return jnp.where(is_idle, jnp.where(_is_vanishing(x, start), -x, FARTHEST * (x - start)), 0)

    return vectors.each(offset, run.here.x, run.start, run.here.grad, step, change)


def has_dead_variable(settings: Settings, step: Vector, change: Vector, run: Run) -> Array:
    """Whether one is idle although it has come far. One that has not may have too short a unit."""
    aim = reading.aim(settings, run)

    def is_dead(x: Array, start: Array, g: Array, s: Array, z: Array) -> Array:
        return (2 * abs(x - start) > abs(start)) & _is_idle(aim, abs(x - start), g, s, z)

    dead = vectors.each(is_dead, run.here.x, run.start, run.here.grad, step, change)
    return ~vectors.is_zero(dead)


def plan(settings: Settings, report: Report, is_first: Array, run: Run) -> Run:
    probe, outcome = run.probe, report.outcome
    offset = vectors.select(is_first, probe.offset, _back(settings, report, run))
    is_back = probe.is_at(Stage.BACK)
    stage = first_of(
        (is_back | vectors.is_zero(offset), Stage.CONJUGATE),
        (is_first, Stage.ONWARD),
        otherwise=Stage.BACK,
    )
    # Each variable that was taken for idle may change f by as much as the aim.
    (moved,), _ = survey([vectors.each(lambda s: abs(jnp.sign(s)), probe.offset)])
    most = jnp.maximum(jnp.minimum(run.size, _MANY), moved) * reading.aim(settings, run)
    has_mattered = is_back & (-outcome.drop > most) & ~outcome.has_failed
    return run._replace(
        probe=probe.entering(stage)._replace(offset=offset),
        check=run.check._replace(has_level_side=has_mattered),
    )


def has_faded(run: Run) -> Array:
    """Whether f has become minute, and did not jump to an exact zero."""
    recent, least = (
        jnp.abs(run.acceptance.recent),
        float(jnp.finfo(run.radius.dtype).eps) ** _FADED_POWER,
    )
    has_passed = run.check.has_faded | jnp.any((recent > 0) & (recent < least))
    return has_passed & (jnp.abs(run.here.value) < least)


def is_reached(settings: Settings, run: Run, is_stationary: Array | bool = True) -> Array:
    """The verdict, once the probes are done."""
    check, value, error = run.check, jnp.abs(run.here.value), reading.error(settings, run)
    is_level = check.has_level_side | (check.has_no_parabola & has_run_off(settings, run))
    # An f that is zero to within rounding is taken to be the least there is, unless it underflowed.
    is_bowl = (value == 0) & ~check.has_no_parabola & (vectors.norm(run.residual) < _BOWL_RESIDUAL)
    is_lost = ~is_bowl & (settings.eps * check.weight < _underflow(run))
    is_nearly_lost = check.has_no_parabola & (value < _underflow(run) ** _NEARLY_LOST_POWER)
    is_nearly_lost &= value > rounding.at_zero(settings, check.weight)
    has_underflowed = check.has_faded & (is_lost | is_nearly_lost)
    is_zero = rounding.is_zero(value, error) & (~has_grown(settings, run) | _has_plunged(run))
    return (is_level & is_stationary & ~is_zero) | has_underflowed


def has_run_off(settings: Settings, run: Run) -> Array:
    """Whether x has grown for next to no gain, or has gone where rounding hides the slope."""
    value, error = jnp.abs(run.here.value), reading.error(settings, run)
    has_coasted = run.progress.recent_gain < jnp.minimum(_FEW_ERRORS * error, _SMALL_SHARE * value)
    is_blind = error > settings.eps**_BLIND_POWER * value
    grown = has_grown(settings, run)
    has_shrunk = _has_any(settings, run, lambda x, x0: (x != 0) & (abs(x) < _SHRUNK * abs(x0)))
    has_lost_rank = settings.method.has_lost_rank(settings, run, grown)
    return (grown & has_coasted) | ((grown | has_shrunk) & is_blind) | has_lost_rank


def has_grown(settings: Settings, run: Run) -> Array:
    return _has_any(settings, run, lambda x, x0: (x0 != 0) & (abs(x) > _GROWN * abs(x0)))


def has_vanished(settings: Settings, run: Run) -> Array:
    """Whether f is next to zero. Any f seems so if x has grown, so then it must have plunged."""
    share = jnp.where(has_grown(settings, run), _SMALL_SHARE, 1)
    return rounding.has_vanished(run.here.value, run.check.weight, share * run.progress.recent_gain)


def _has_plunged(run: Run) -> Array:
    """If not, f may be within its rounding error only because x has run off and swollen that."""
    return jnp.abs(run.here.value) <= _SMALL_SHARE * run.progress.recent_gain


def _has_any(settings: Settings, run: Run, test: Callable[[Array, Array], Array]) -> Array:
    """Whether any variable and its start pass the test."""
    x = acceptance.lowest_point(settings, run.acceptance, run.here).x  # a detour may have begun
    return ~vectors.is_zero(vectors.each(test, x, run.start))


def _back(settings: Settings, report: Report, run: Run) -> Vector:
    error, has_failed = reading.error(settings, run), report.outcome.has_failed

    def offset(x: Array, start: Array, onward: Array, end: Array, grad: Array) -> Array:
        is_open = (abs(grad * onward) <= error) & ~_is_vanishing(x, start)
        # Where f is undefined, like a peak of no width, it has no minimum either.
        return jnp.where((onward != 0) & (end == x + onward) & (is_open | has_failed), start - x, 0)

    return vectors.each(offset, run.here.x, run.start, run.probe.offset, run.probed, report.grad)


def _is_idle(aim: Array, way: Array, g: Array, s: Array, z: Array) -> Array:
    """Whether a variable could go this far unseen, going by its slope and curvature."""
    return (s != 0) & (abs(g) * way + abs(z) * way * (way / abs(s)) <= aim)


def _is_vanishing(x: Array, start: Array) -> Array:
    """Whether a variable is on its way to zero, and not through it."""
    return 2 * abs(x) < abs(start)


def _underflow(run: Run) -> float:
    limits = jnp.finfo(run.radius.dtype)
    return float(limits.tiny / limits.eps)
