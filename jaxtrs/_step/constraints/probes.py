"""What probes need to know of the constraints. The run that they are given is on the Lagrangian."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import basis, factors, vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul, reciprocal
from jaxtrs._step.constraints import feasibility
from jaxtrs._step.constraints.state import Constraints, Rows
from jaxtrs._step.methods.plain import Tangent
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings

_STRAYING = 0.1  # of what a step as long could do to a constraint


def tangent(run: Run, state: Constraints, free: Vector | None) -> Tangent:
    """The directions that keep the active constraints and bounds, to first order."""
    rows = state.rows
    movable = jnp.ones(rows.J.shape[1], bool) if free is None else flat(free)
    J = jnp.where(_is_active(state)[:, None] & movable[None], rows.J * flat(run.scale)[None], 0)
    J *= reciprocal(factors.norms(J, axis=1))[:, None]
    singular_values, Vt = factors.spectrum(J if len(J) <= J.shape[1] else factors.triangle(J.T))
    is_kept = factors.is_significant(singular_values, float(jnp.finfo(J.dtype).eps))
    normals = jnp.where(is_kept[:, None], Vt, 0)

    def project(v: Array) -> Array:
        return jnp.where(movable, v - matmul(matmul(normals, v), normals), 0)

    def inverse_times(v: Array) -> Array:
        product = run.model.inverse_times(vectors.unflat(v, run.scale))
        return jnp.where(movable, flat(product) * run.model.alpha, 0)

    def precondition(v: Array) -> Array:
        """The model's Newton step for the gradient −v, along the active constraints."""
        products = jax.vmap(inverse_times)(jnp.concatenate([normals, v[None]]))
        across, free = products[:-1], products[-1]
        solve = factors.solver(basis.cross(normals, across) + jnp.diag(~is_kept).astype(v.dtype))
        return project(free - matmul(solve(matmul(normals, free)), across)) / run.model.alpha

    return Tangent(
        lambda v: vectors.unflat(project(flat(v)), v),
        lambda v: vectors.unflat(precondition(flat(v)), v),
    )


def has_strayed(settings: Settings, run: Run, state: Constraints, x: Vector, rows: Rows) -> Array:
    """Whether the probe at x has left the constraints by more than they bend."""
    effect = factors.norms(rows.J * flat(run.scale)[None], axis=1) * run.probe.length
    gaps, bending = rows.gaps(state.y), _STRAYING * effect
    gaps = jnp.where(_is_active(state) & (abs(gaps) <= bending), 0, gaps)
    return ~feasibility.are_closed(settings, state._replace(rows=rows), x, gaps)


def with_curvature(run: Run, state: Constraints, step: Vector, change: Vector) -> Vector:
    """The change of gradient over a step, with a curvature added to each variable.

    The Lagrangian may have none, as in a linear program, and then only the constraints tell how far
    a variable can sensibly go. So f's *worth* is made to double about where a variable doubles a
    constraint's breadth. Both are measured in ways that do not depend on the present units.
    """
    s, z = flat(step), flat(change)
    worth, breadths, forces = _sizes(run, state, s, z)
    J = state.rows.J * reciprocal(breadths)[:, None]
    widths = jnp.maximum(jnp.max(abs(J), axis=0), forces * reciprocal(worth))
    return vectors.unflat(
        jnp.sign(s) * jnp.maximum(abs(z), worth * widths * (widths * abs(s))), step
    )


def _is_active(state: Constraints) -> Array:
    return (state.y != 0) | (state.rows.lower == state.rows.upper)


def _sizes(run: Run, state: Constraints, s: Array, z: Array) -> tuple[Array, Array, Array]:
    """The worth of f, the breadth of each constraint, and the forces on each variable."""
    rows, sizes = state.rows, jnp.maximum(abs(flat(run.here.x)), abs(flat(run.start)))
    forces = abs(flat(run.here.grad) - matmul(state.y, rows.J)) + matmul(abs(state.y), abs(rows.J))
    curvatures = abs(z) * reciprocal(abs(s))
    worth = abs(run.here.value) + jnp.sum(sizes * (forces + curvatures * sizes))
    # Variables that began at zero, in units that are far too short, are still next to zero.
    lengths = jnp.fmin(worth / forces, jnp.sqrt(worth) / jnp.sqrt(curvatures))
    least = jnp.min(jnp.where(rows.J != 0, abs(rows.J) * lengths[None], jnp.inf), axis=1)
    breadths = feasibility.breadths(rows, sizes) + rows.room
    return worth, jnp.maximum(breadths, jnp.where(least < jnp.inf, least, 0)), forces
