"""Where to look next: the minimum of the model within the radius and the bounds."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxtrs import _hessian, _memory
from jaxtrs import _vectors as vectors
from jaxtrs._memory import Memory
from jaxtrs._step import leaps
from jaxtrs._step.bounds import Face, Move, make_move, step_inside
from jaxtrs._step.state import Run, Settings, model_gradient
from jaxtrs._vectors import Vector
from jaxtrs.subproblem import Solution, _dense, _mil
from jaxtrs.subproblem._secular import default_tolerance

SUBPROBLEMS = ("mil", "dnr", "diq")

_MULTIPLIERS = 30
# Below this size, two more passes over the memory cost less than guarding the recurrence.
_RECUR_FROM = 2000


class Proposal(NamedTuple):
    move: Move
    gain: Array | None = None  # if `move.Vs` came from the recurrence, see `_mil.Recurrence`

    @property
    def x(self) -> Vector:
        return self.move.x

    def plain(self) -> "Proposal":
        """Without its products with V, which are then to be computed directly."""
        return Proposal(self.move._replace(Vs=None))


def propose(settings: Settings, run: Run) -> Proposal:
    here, box = run.here, run.box
    g, memory = _model(run)
    solve = partial(_solve, settings)
    if box is not None:
        face = Face(box.free(here.x, here.grad), g, run.g_norm, memory.u, run.radius)
        move, gain = step_inside(box, here.x, run.scale, memory, face, solve), None
    else:
        solution, recurrence = solve(memory, g, run.g_norm, run.radius, None)
        length, Vs, gain = recurrence or (vectors.norm(solution.step), None, None)
        x = vectors.add(here.x, vectors.multiply(run.scale, solution.step))
        move = Move(x, solution.step, length, solution.predicted_reduction, Vs)
    phase = leaps.phase(settings.rules, run)
    x = leaps.along_drift(run, phase, vectors.select(run.live, move.x, here.x))
    proposal = Proposal(move._replace(x=x), gain)
    return proposal if vectors.size(g) >= _RECUR_FROM else proposal.plain()


def redirect(run: Run, proposal: Proposal, x: Vector) -> Proposal:
    """The proposal that leads to x, which the caller evaluated in place of `proposal.x`."""
    g, memory = _model(run)
    step = vectors.divide(vectors.add(x, run.here.x, -1), run.scale)
    same = vectors.every(vectors.each(jnp.equal, x, proposal.x))
    return vectors.select(same, proposal.plain(), Proposal(make_move(x, step, memory, g)).plain())


def _model(run: Run) -> tuple[Vector, Memory]:
    """The gradient and the Hessian. Before the first pair, α sends the step to the boundary."""
    memory = _memory.with_first_alpha(run.memory, run.g_norm / run.radius)
    return model_gradient(run.here, run.scale, run.box), memory


def _solve(
    settings: Settings, memory: Memory, g: Vector, g_norm: Array, radius: Array, free: Vector | None
) -> tuple[Solution, _mil.Recurrence | None]:
    # The radius is a rough guess, so there is little to gain from meeting it exactly.
    loose = settings.rules.loose_boundary
    tol = 0.1 if loose else default_tolerance(radius.dtype)
    if settings.subproblem == "mil":
        return _mil.solve(memory, g, g_norm, radius, tol, 1 if loose else _MULTIPLIERS, free)

    H, (flat, unflatten) = _hessian.dense(memory), ravel_pytree(g)
    if free is not None:
        kept = ravel_pytree(free)[0]
        H = jnp.where(jnp.outer(kept, kept), H, memory.alpha * jnp.eye(len(H), dtype=H.dtype))
    dense = _dense.dnr if settings.subproblem == "dnr" else _dense.diq
    solution = dense(H, flat, radius, tol, _MULTIPLIERS)

    # Rounding can leave the dense matrix indefinite, but −g is still a way down.
    length = jnp.minimum(radius, g_norm / memory.alpha)
    steepest = solution._replace(
        step=-length * (flat * vectors.reciprocal(g_norm)),
        predicted_reduction=length * (g_norm - memory.alpha * length / 2),
    )
    solution = vectors.select(jnp.isfinite(solution.predicted_reduction), solution, steepest)
    return solution._replace(step=unflatten(solution.step)), None
