"""When the constraints count as met, in any units of theirs or of the variables.

A constraint is measured against its *breadth*, Σ|∂c/∂xⱼ||xⱼ| + |c|, since rounding changes it by
eps times that. A variable that has gone to zero keeps a little of the size that it had on the way.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul, reciprocal
from jaxtrs._step.constraints import merit
from jaxtrs._step.constraints.state import Constraints, Rows
from jaxtrs._step.points import Point, projected
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings, resolution

_MARGIN = 8
_CANCELLATION_POWER = 0.6  # of eps: the most that cancellation within c may be blamed for
_CLOSABLE = 0.1  # the share of a gap that the subproblem may leave


class _Errors(NamedTuple):
    """For each constraint."""

    usual: Array  # from rounding x
    most: Array  # if digits cancel within it too


def breadths(rows: Rows, x: Array) -> Array:
    return matmul(abs(rows.J), abs(x)) + abs(rows.values)


def borrowed_breadths(state: Constraints, here: Point, scale: Vector) -> Array:
    """Constraints that depend on each other share their rounding errors, even one whose own is nil.

    So an active one may err as if its variables were as large as any, if that is also too little
    to change f. The second test holds in any units.
    """
    rows, x, scale = state.rows, flat(here.x), flat(scale)
    at_large = jnp.sum(abs(rows.J) * scale[None], axis=1) * jnp.max(abs(x) / scale)
    worth = jnp.sum(forces(state, here) * abs(x))
    return jnp.minimum(at_large, worth * reciprocal(abs(state.y)))


def forces(state: Constraints, here: Point) -> Array:
    """For each variable, the sizes of all the terms of the Lagrangian's gradient, summed."""
    return abs(flat(here.grad)) + matmul(abs(state.y), abs(state.rows.J))


def are_closed(settings: Settings, state: Constraints, x: Vector, gaps: Array) -> Array:
    """Whether these gaps, of the constraints at x, may be rounding error."""
    return jnp.all(abs(gaps) <= _errors(settings, state, x).most)


def is_met(settings: Settings, state: Constraints, here: Point) -> Array:
    """Whether x is feasible, and every constraint that has a multiplier is at its side."""
    (usual, most), gaps = _errors(settings, state, here.x), abs(state.rows.gaps(state.y))
    if settings.gtol is not None:
        most = jnp.clip(settings.gtol, usual, most)
    # A larger gap is put down to error in c only if the constraints do not contradict each other.
    is_closable = abs(state.leftover) <= jnp.maximum(usual, _CLOSABLE * gaps)
    return jnp.all(gaps <= jnp.where(is_closable, most, usual))


def is_balanced(settings: Settings, state: Constraints, run: Run) -> Array:
    """Whether the forces on each variable cancel to within rounding, at a point that is feasible.

    That proves a solution at once. Where the forces themselves vanish, it takes an audit.
    """
    here = run.here
    net = flat(projected(here.x, merit.gradient(here.grad, state.rows, state.y), run.box))
    is_level = jnp.all(abs(net) <= _MARGIN * resolution(settings.eps) * forces(state, here))
    is_tight = jnp.all(abs(state.rows.gaps(state.y)) <= _errors(settings, state, here.x).usual)
    has_no_objective = jnp.all(state.slopes == 0)
    return is_tight & ((is_level & jnp.any(state.y != 0)) | has_no_objective)


def is_cornered(state: Constraints, run: Run) -> Array:
    """Whether the violated constraints pull against each other or the bounds, or hardly at all."""
    rows, scale = state.rows, flat(run.scale)
    J, gaps = rows.J * scale[None], rows.gaps(jnp.zeros_like(state.y))
    far = abs(gaps) * reciprocal(vectors.norm(state.extents / scale))
    per_length = reciprocal(jnp.maximum(factors.norms(J, axis=1), far))
    pull = vectors.unflat(matmul(gaps * per_length, J * per_length[:, None]), run.scale)
    net = vectors.norm(projected(run.here.x, pull, run.box))
    return net <= _CLOSABLE * vectors.norm(gaps * per_length)


def is_same(settings: Settings, state: Constraints, x: Vector, rows: Rows) -> Array:
    """Whether these are the run's own constraints at x, but for rounding."""
    old = state.rows
    return (
        jnp.all((rows.lower == old.lower) & (rows.upper == old.upper))
        & jnp.all(abs(rows.values - old.values) <= _errors(settings, state, x).usual)
        & jnp.all(abs(rows.J - old.J) <= settings.eps**0.5 * abs(old.J))
    )


def _errors(settings: Settings, state: Constraints, x: Vector) -> _Errors:
    breadth = breadths(state.rows, flat(x))
    on_the_way = settings.eps * matmul(abs(state.rows.J), state.extents)
    usual = _MARGIN * resolution(settings.eps) * (breadth + on_the_way)
    usual += _MARGIN * settings.eps * state.borrowed
    return _Errors(
        usual, usual + settings.eps**_CANCELLATION_POWER * breadth + _MARGIN * on_the_way
    )
