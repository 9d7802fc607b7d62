"""When the constraints count as met, in any units of theirs or of the variables.

A constraint is measured against its *breadth*, Σ|∂c/∂xⱼ||xⱼ|: rounding x changes c by eps times
that. A variable that has gone to zero keeps a little of the size that it had on the way.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays.vectors import Vector, flat, matmul
from jaxtrs._step.constraints import merit
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.points import projected
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings, resolution

_MARGIN = 8  # times the resolution
_CANCELLATION_POWER = 0.6  # of eps: the most that cancellation within c may be blamed for


def breadths(rows: Rows, x: Array) -> Array:
    return matmul(abs(rows.J), abs(x)) + abs(rows.values)


def forces(run: Run) -> Array:
    """For each variable, the sizes of all the terms of the Lagrangian's gradient, summed."""
    assert run.constraints is not None
    return abs(flat(run.here.grad)) + matmul(abs(run.constraints.y), abs(run.constraints.rows.J))


def are_closed(settings: Settings, run: Run, rows: Rows, x: Vector, gaps: Array) -> Array:
    """Whether these gaps, of the constraints at x, may be rounding error."""
    return jnp.all(abs(gaps) <= _errors(settings, run, rows, flat(x))[1])


def is_met(settings: Settings, run: Run) -> Array:
    """Whether x is feasible, and every constraint that has a multiplier is at its side."""
    state = run.constraints
    assert state is not None
    strict, loose = _errors(settings, run, state.rows, flat(run.here.x))
    if settings.gtol is not None:
        loose = jnp.clip(settings.gtol, strict, loose)
    # A gap that is more than rounding is put down to noise in c only if a step could close it.
    allowed = jnp.where(jnp.all(abs(state.leftover) <= strict), loose, strict)
    return jnp.all(abs(state.rows.gaps(state.y)) <= allowed)


def is_balanced(settings: Settings, run: Run) -> Array:
    """Whether the forces on each variable cancel to within rounding, at a point that is feasible.

    That proves a solution at once. Where the forces themselves vanish, it takes an audit.
    """
    state, here = run.constraints, run.here
    assert state is not None
    net = flat(projected(here.x, merit.gradient(here.grad, state.rows, state.y), run.box))
    strict, _ = _errors(settings, run, state.rows, flat(here.x))
    is_tight = jnp.all(abs(state.rows.gaps(state.y)) <= strict)
    is_level = jnp.all(abs(net) <= _MARGIN * resolution(settings.eps) * forces(run))
    return is_tight & ((is_level & jnp.any(state.y != 0)) | jnp.all(state.slopes == 0))


def is_same(settings: Settings, run: Run, rows: Rows) -> Array:
    """Whether these are the run's own constraints, at its own point, but for rounding."""
    assert run.constraints is not None
    old = run.constraints.rows
    strict, _ = _errors(settings, run, old, flat(run.here.x))
    return (
        jnp.all((rows.lower == old.lower) & (rows.upper == old.upper))
        & jnp.all(abs(rows.values - old.values) <= strict)
        & jnp.all(abs(rows.J - old.J) <= settings.eps**0.5 * abs(old.J))
    )


def _errors(settings: Settings, run: Run, rows: Rows, x: Array) -> tuple[Array, Array]:
    """For each constraint, its error from rounding x, and the most that its own may be."""
    start = abs(flat(run.probing.start))
    way = jnp.where(start > 0, start, run.progress.longest * flat(run.scale))
    breadth, at_zero = breadths(rows, x), _MARGIN * settings.eps * matmul(abs(rows.J), way)
    strict = _MARGIN * resolution(settings.eps) * breadth
    return strict + at_zero, jnp.maximum(
        settings.eps**_CANCELLATION_POWER * breadth, strict
    ) + at_zero
