"""When the constraints count as met, in any units of theirs or of the variables.

A constraint is measured against its *breadth*, Σ|∂c/∂xⱼ||xⱼ| + |c|, since rounding changes it by
eps times that. `_errors` lists what is allowed for besides.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul, reciprocal
from jaxtrs._step.check import rounding
from jaxtrs._step.constraints import merit
from jaxtrs._step.constraints.state import Constraints, Rows
from jaxtrs._step.points import Point, projected
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings, resolution

_USUAL_MARGIN, _MARGIN = 2, 8
_CANCELLATION_POWER = 0.6  # of eps: the most that cancellation within c may be blamed for
_LEFT_OVER_POWER = 0.25
_DEGENERATE = 100  # how many times the worth of f the multipliers make the constraints worth
_UNBALANCED = 0.1  # of the worth of f: what the net forces could gain over the size of x
_CLOSABLE = 0.1  # the share of a gap that the subproblem may leave
_MUCH_WORSE = 2  # times the least violation so far
_VANISHED = 1e-3  # the share of a gradient that is as good as none, if one step leaves no more


class _Errors(NamedTuple):
    """For each constraint, its usual rounding error, and what may come on top."""

    usual: Array
    cancelling: Array  # if digits cancel within it, as in exp(x) − exp(y)
    hidden: Array  # if it has large terms that its breadth no longer shows, as cos(x) − 1 near zero


def breadths(rows: Rows, x: Array) -> Array:
    return matmul(abs(rows.J), abs(x)) + abs(rows.values)


def borrowed_breadths(state: Constraints, here: Point, scale: Vector) -> Array:
    """Constraints that depend on each other share their rounding errors, even one whose own is nil.

    So an active one may err as if its variables were as large as any, if that is also too little
    to change f. The second test holds in any units.
    """
    rows, x, scale = state.rows, flat(here.x), flat(scale)
    at_large = matmul(abs(rows.J), scale) * jnp.max(abs(x) / scale)
    worth = jnp.sum(forces(state, here) * abs(x))
    return jnp.minimum(at_large, worth * reciprocal(abs(state.y)))


def forces(state: Constraints, here: Point) -> Array:
    """For each variable, the sizes of all the terms of the Lagrangian's gradient, summed."""
    return abs(flat(here.grad)) + matmul(abs(state.y), abs(state.rows.J))


def are_closed(
    settings: Settings, state: Constraints, x: Vector, gaps: Array, has_tried: bool = False
) -> Array:
    """Whether these gaps, of the constraints at x, may be rounding error.

    `has_tried` says that the run has stood still, so that steps have failed to close them.
    """
    errors = _errors(settings, state, x)
    most = errors.usual + errors.cancelling + (errors.hidden if has_tried else 0)
    if settings.gtol is not None:
        most = jnp.clip(settings.gtol, errors.usual, most)
    # A larger gap is put down to error in c only if the constraints do not contradict each other.
    is_closable = abs(state.leftover) <= jnp.maximum(errors.usual, _CLOSABLE * abs(gaps))
    return jnp.all(abs(gaps) <= jnp.where(is_closable, most, errors.usual))


def is_met(settings: Settings, state: Constraints, here: Point, has_tried: bool = False) -> Array:
    """Whether x is feasible, and every constraint that has a multiplier is at its side."""
    return are_closed(settings, state, here.x, state.rows.gaps(state.y), has_tried)


def is_balanced(
    settings: Settings, state: Constraints, run: Run, share: Array | float = 0
) -> Array:
    """Whether the forces on each variable cancel to within rounding, at a point that is feasible.

    That cannot be where the forces themselves vanish. A further `share` of them may be left over.
    """
    here = run.here
    net = flat(projected(here.x, merit.gradient(here.grad, state.rows, state.y), run.box))
    is_level = jnp.all(
        abs(net) <= (_MARGIN * resolution(settings.eps) + share) * forces(state, here)
    )
    is_tight = jnp.all(abs(state.rows.gaps(state.y)) <= _errors(settings, state, here.x).usual)
    return is_tight & ((is_level & jnp.any(state.y != 0)) | state.has_no_objective)


def is_still_pulled(settings: Settings, state: Constraints, run: Run) -> Array:
    """Whether the multipliers leave much of f's gradient over, whatever the check has found.

    Near constraints that degenerate, they can be so large that the check sees nothing beside them.
    """
    grad = merit.gradient(run.here.grad, state.rows, state.y)
    net = flat(projected(run.here.x, grad, run.box)) * flat(run.scale)
    most = settings.eps**_LEFT_OVER_POWER * vectors.max_abs(state.slopes * flat(run.scale))
    worth = jnp.sum(state.slopes * jnp.maximum(abs(flat(run.here.x)), abs(flat(run.start))))
    is_degenerate = jnp.sum(abs(state.y) * state.peaks) > _DEGENERATE * worth
    return (
        (vectors.max_abs(net) > most)
        & is_degenerate
        & ~state.has_no_objective
        & ~run.check.is_lenient
    )


def has_run_away(settings: Settings, state: Constraints, run: Run) -> Array:
    """Whether the run has gone out of all proportion to its start, and found no answer there.

    Such sizes swell every allowance for rounding, until the check can tell nothing.
    """
    here, lowest, eps = run.here, state.fallback, settings.eps
    x, start = abs(flat(here.x)), abs(flat(run.start))
    worth, at_start = jnp.sum(state.slopes * x), jnp.sum(state.slopes * start)
    net = flat(projected(here.x, merit.gradient(here.grad, state.rows, state.y), run.box))
    is_pulled = ~(jnp.sum(abs(net) * x) <= _UNBALANCED * worth) & ~run.check.is_lenient
    without_past = state._replace(peaks=jnp.zeros_like(state.peaks))
    return (at_start > 0) & (
        ((eps**0.5 * worth > at_start) & is_pulled)
        | ((eps**2 * jnp.max(x) > jnp.max(start)) & ~is_met(settings, without_past, here))
        | (lowest.is_feasible & (here.value - lowest.point.value > worth + at_start))
    )


def is_cornered(settings: Settings, state: Constraints, run: Run) -> Array:
    """Whether the violated constraints pull against each other or the bounds, or hardly at all."""
    rows, scale = state.rows, flat(run.scale)
    J, gaps = rows.J * scale[None], rows.gaps(jnp.zeros_like(state.y))
    far = abs(gaps) * reciprocal(run.progress.longest + vectors.norm(flat(run.here.x) / scale))
    norms = factors.norms(J, axis=1)
    # A slope that has faded proves nothing, if the run has been much nearer to feasible elsewhere.
    has_strayed = (norms < _CLOSABLE * far) & (abs(gaps) > _MUCH_WORSE * state.fallback.violation)
    per_length = reciprocal(jnp.maximum(norms, far))
    pull = vectors.unflat(matmul(gaps * per_length, J * per_length[:, None]), run.scale)
    net = vectors.norm(projected(run.here.x, pull, run.box))
    errors = _errors(settings, state, run.here.x)
    is_real = jnp.any(abs(gaps) > errors.usual + errors.hidden)
    # A step along the net pull would remove about (net / total)² of the squared violation.
    is_stuck = net <= _CLOSABLE**0.5 * vectors.norm(gaps * per_length)
    return is_real & ~jnp.any(has_strayed) & is_stuck


def is_dead_end(old: Rows, new: Rows, scale: Vector) -> Array:
    """Whether a step leaves a constraint violated with no gradient, as a volume is at radius zero.

    No later step could find the way back. A step that only narrows the gap is not blamed.
    """
    before, after = (rows.gaps(jnp.zeros_like(rows.values)) for rows in (old, new))
    is_narrower = (jnp.sign(after) == jnp.sign(before)) & (abs(after) < abs(before))
    slopes, left = (factors.norms(rows.J * flat(scale)[None], axis=1) for rows in (old, new))
    return jnp.any((left < _VANISHED * slopes) & (after != 0) & ~is_narrower)


def is_same(
    settings: Settings, state: Constraints, x: Vector, scale: Vector, rows: Rows, is_lenient: Array
) -> Array:
    """Whether these are the run's own constraints at x, but for rounding."""
    old, units = state.rows, flat(scale)[None]
    # An entry that is a sum may have cancelled to next to nothing.
    floor = rounding.bound(settings, jnp.max(abs(old.J) * units, axis=1, keepdims=True)) / units
    floor = jnp.where(is_lenient, floor, 0)
    return (
        jnp.all((rows.lower == old.lower) & (rows.upper == old.upper))
        & jnp.all(abs(rows.values - old.values) <= _errors(settings, state, x).usual)
        & jnp.all(abs(rows.J - old.J) <= settings.eps**0.5 * abs(old.J) + floor)
    )


def _errors(settings: Settings, state: Constraints, x: Vector) -> _Errors:
    eps, breadth = settings.eps, breadths(state.rows, flat(x))
    from_x = _USUAL_MARGIN * resolution(eps) * breadth
    from_others = _USUAL_MARGIN * eps * state.borrowed
    # Terms that all go to zero are never small beside each other, only beside what they were.
    vanished = jnp.minimum((_MARGIN * eps) ** 2 * state.peaks, breadth - abs(state.rows.values))
    usual = from_x + from_others + vanished
    return _Errors(usual, eps**_CANCELLATION_POWER * breadth, _MARGIN * eps * state.peaks)
