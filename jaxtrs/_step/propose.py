"""Where to look next: the minimum of the model within the radius and the bounds."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtrs import _hessian
from jaxtrs import _vectors as vectors
from jaxtrs._memory import Memory
from jaxtrs._step.bounds import step_inside
from jaxtrs._step.state import Run, Settings, model_gradient
from jaxtrs._vectors import Vector
from jaxtrs.subproblem import Solution, _dense, _mil
from jaxtrs.subproblem._secular import default_tolerance

SUBPROBLEMS = ("mil", "dnr", "diq")

_MULTIPLIERS = 30
# Below this size, two more passes over the memory cost less than guarding the recurrence.
_RECUR_FROM = 2000


class Proposal(NamedTuple):
    x: Vector
    step: Vector  # in scaled variables
    predicted: Array
    recurrence: _mil.Recurrence | None = None


def propose(settings: Settings, run: Run) -> Proposal:
    here, box = run.here, run.box
    g, memory = _model(run)
    solve = partial(_solve, settings)
    if box is not None:
        free = box.free(here.x, here.grad)
        move = step_inside(
            box, here.x, run.scale, g, free, memory, run.radius, lambda *task: solve(*task)[0]
        )
        proposal = Proposal(*move)
    else:
        solution, recurrence = solve(memory, g, run.radius, None)
        proposal = Proposal(
            x=vectors.add(here.x, vectors.multiply(run.scale, solution.step)),
            step=solution.step,
            predicted=solution.predicted_reduction,
            recurrence=recurrence if vectors.size(g) >= _RECUR_FROM else None,
        )
    return proposal._replace(x=vectors.select(run.live, proposal.x, here.x))


def redirect(run: Run, proposal: Proposal, x: Vector) -> Proposal:
    """The proposal that leads to x, which the caller evaluated in place of `proposal.x`."""
    g, memory = _model(run)
    step = vectors.divide(vectors.add(x, run.here.x, -1), run.scale)
    other = Proposal(x, step, _hessian.reduction(memory, g, step))
    same = vectors.every(vectors.each(jnp.equal, x, proposal.x))
    return vectors.select(same, proposal._replace(recurrence=None), other)


def _model(run: Run) -> tuple[Vector, Memory]:
    """The gradient and the Hessian. Before the first pair, α sends the step to the boundary."""
    g, memory = model_gradient(run.here, run.scale, run.box), run.memory
    guess = vectors.norm(g) / run.radius
    return g, memory._replace(alphas=jnp.where(memory.held == 0, guess, memory.alphas))


def _solve(
    settings: Settings, memory: Memory, g: Vector, radius: Array, free: Vector | None
) -> tuple[Solution, _mil.Recurrence | None]:
    # The radius is a rough guess, so there is little to gain from meeting it exactly.
    tol = 0.1 if settings.rules.loose_boundary else default_tolerance(radius.dtype)
    if settings.subproblem == "mil":
        return _mil.solve(memory, g, vectors.norm(g), radius, tol, _MULTIPLIERS, free)

    H, (flat, unflatten) = _hessian.dense(memory), ravel_pytree(g)
    if free is not None:
        kept = ravel_pytree(free)[0]
        H = jnp.where(jnp.outer(kept, kept), H, memory.alpha * jnp.eye(len(H), dtype=H.dtype))
    dense = _dense.dnr if settings.subproblem == "dnr" else _dense.diq
    solution = dense(H, flat, radius, tol, _MULTIPLIERS)

    # Rounding can leave the dense matrix indefinite, but −g is still a way down.
    g_norm = vectors.norm(g)
    length = jnp.minimum(radius, g_norm / memory.alpha)
    steepest = solution._replace(
        step=-length * (flat * vectors.reciprocal(g_norm)),
        predicted_reduction=length * (g_norm - memory.alpha * length / 2),
    )
    solution = vectors.select(jnp.isfinite(solution.predicted_reduction), solution, steepest)
    return solution._replace(step=unflatten(solution.step)), None
