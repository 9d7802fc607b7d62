"""What the probes of `probing` are shown, in a run with constraints.

They find the variables' units from the curvature. But the Lagrangian may have none, as in a linear
program, and then only the constraints tell how far a variable can sensibly go. So those probes see
a curvature added to each variable, which doubles f's *worth* about where that variable doubles a
constraint's breadth. Both are measured in ways that do not depend on the present units.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import flat, matmul, reciprocal
from jaxtrs._step.constraints import feasibility
from jaxtrs._step.constraints.state import Constraints, Rows
from jaxtrs._step.points import Evaluation
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Trial


def shown(
    settings: Settings, run: Run, trial: Trial, rows: Rows, before: Evaluation, after: Evaluation
) -> Evaluation:
    """What a probe shows, given the Lagrangian before and after it."""
    assert run.constraints is not None
    state, probing = run.constraints, run.probing
    s, z = flat(trial.x) - flat(run.here.x), flat(after.grad) - flat(before.grad)
    worth, breadths, forces = _sizes(run, state, s, z)
    J = state.rows.J * reciprocal(breadths)[:, None]
    # Across the active constraints, a Lagrangian may curve either way.
    across = matmul(jnp.where((state.y != 0) & probing.is_at(Stage.CURVATURE), matmul(J, s), 0), J)
    widths = jnp.maximum(jnp.max(abs(J), axis=0), forces * reciprocal(worth))
    is_for_units = probing.is_at(Stage.OPENING, Stage.UNITS)
    added = worth * jnp.where(is_for_units, widths * (widths * s), across)
    added = jnp.where(is_for_units, jnp.sign(s) * jnp.maximum(abs(z), abs(added)) - z, added)
    value = after.value + jnp.sum(added * s) / 2

    # The Lagrangian may well be lower outside the constraints, and that is no gain.
    is_feasible = feasibility.are_closed(
        settings, state._replace(rows=rows), trial.x, rows.gaps(state.y)
    )
    is_near = probing.is_at(Stage.UNITS, Stage.CURVATURE)
    outside = jnp.where(is_near, jnp.maximum(value, before.value), jnp.nan)
    return after._replace(
        value=jnp.where(is_feasible | probing.is_at(Stage.OPENING), value, outside),
        grad=vectors.add(after.grad, vectors.unflat(added, after.grad)),
        change=vectors.unflat(z + added, after.grad),
    )


def _sizes(run: Run, state: Constraints, s: Array, z: Array) -> tuple[Array, Array, Array]:
    """The worth of f, the breadth of each constraint, and the forces on each variable."""
    rows, sizes = state.rows, jnp.maximum(abs(flat(run.here.x)), abs(flat(run.probing.start)))
    forces = feasibility.forces(state, run.here)
    curvatures = abs(z) * reciprocal(abs(s))
    worth = abs(run.here.value) + jnp.sum(sizes * (forces + curvatures * sizes))
    # Variables that began at zero, in units that are far too short, are still next to zero.
    lengths = jnp.fmin(worth / forces, jnp.sqrt(worth) / jnp.sqrt(curvatures))
    least = jnp.min(jnp.where(rows.J != 0, abs(rows.J) * lengths[None], jnp.inf), axis=1)
    breadths = feasibility.breadths(rows, sizes) + rows.room
    return worth, jnp.maximum(breadths, jnp.where(least < jnp.inf, least, 0)), forces
