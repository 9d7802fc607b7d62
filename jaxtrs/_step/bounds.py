"""The trust-region step inside a box.

Variables that press against a bound are held, and the subproblem is solved for the rest. The
step is projected into the box, which may put any number of variables on their bounds at once.
If that spoils the step, those variables are held there too, and the rest are solved for again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs import _hessian, _memory
from jaxtrs import _vectors as vectors
from jaxtrs._memory import Memory
from jaxtrs._vectors import Vector
from jaxtrs.subproblem import Solution

_SOLVES = 3
_BACKTRACKS = 30


class Box(NamedTuple):
    lower: Vector
    upper: Vector

    @staticmethod
    def has_room(lower: Array, upper: Array) -> Array:
        return (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)

    @property
    def valid(self) -> Array:
        return vectors.every(vectors.each(self.has_room, *self))

    def clip(self, x: Vector) -> Vector:
        return vectors.each(jnp.clip, x, *self)

    def inside(self, x: Vector) -> Vector:
        return vectors.each(lambda x, lower, upper: (lower < x) & (x < upper), x, *self)

    def share_of_room(self, x: Vector, change: Vector) -> Array:
        """The largest part of its way to a bound that a variable goes."""

        def share(x: Array, change: Array, lower: Array, upper: Array) -> Array:
            return jnp.where(change == 0, 0, change / (jnp.where(change > 0, upper, lower) - x))

        return vectors.max_abs(vectors.each(share, x, change, *self))

    def free(self, x: Vector, grad: Vector) -> Vector:
        """Which variables are off their bounds, or would go downhill by leaving them."""

        def is_free(x: Array, grad: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0)))

        return vectors.each(is_free, x, grad, *self)


class Move(NamedTuple):
    """A step to a new point."""

    x: Vector
    step: Vector  # in scaled variables
    length: Array
    predicted: Array  # the drop in the model
    Vs: Array | None  # Vᵀs / ‖s‖, if it is known


class Face(NamedTuple):
    """The subproblem over the `free` variables. g is zero elsewhere, and u is Vᵀg."""

    free: Vector
    g: Vector
    g_norm: Array
    u: Array
    radius: Array


def make_move(x: Vector, step: Vector, memory: Memory, g: Vector) -> Move:
    length = vectors.norm(step)
    s = vectors.times(vectors.reciprocal(length), step)
    Vs = _memory.project(memory, s)
    predicted = -length * (vectors.dot(g, s) + length * _hessian.curvature(memory, Vs) / 2)
    return Move(x, step, length, predicted, Vs)


class _Search(NamedTuple):
    best: Move
    face: Face
    held: Vector  # the step of the variables that are not on the face
    solves_left: Array


def step_inside(
    box: Box,
    x: Vector,
    scale: Vector,
    memory: Memory,
    whole: Face,
    solve: Callable[..., tuple[Solution, Any]],
) -> Move:
    """A move that lowers the model."""

    def project(step: Vector) -> tuple[Move, Vector]:
        wanted = vectors.add(x, vectors.multiply(scale, step))
        landed = box.clip(wanted)
        fits = vectors.each(jnp.equal, wanted, landed)
        shortened = vectors.divide(vectors.add(landed, x, -1), scale)
        step = vectors.each(jnp.where, fits, step, shortened)
        return make_move(landed, step, memory, whole.g), fits

    def narrow(free: Vector, step: Vector) -> tuple[Face, Vector]:
        held = vectors.mask(vectors.each(jnp.logical_not, free), step)
        g = vectors.mask(free, vectors.add(whole.g, _hessian.times(memory, held)))
        room = jnp.sqrt(
            jnp.maximum(1 - (vectors.norm(held, whole.radius) / whole.radius) ** 2, 0.01)
        )
        return Face(free, g, vectors.norm(g), _memory.project(memory, g), room * whole.radius), held

    def solve_on_face(search: _Search) -> _Search:
        best, face, held, solves_left = search
        solution, _ = solve(memory._replace(u=face.u), face.g, face.g_norm, face.radius, face.free)
        move, fits = project(vectors.add(held, solution.step))
        first, unclipped = solves_left == _SOLVES, vectors.every(fits)
        # The solver's own figure suffers less from cancellation.
        exact = jnp.where(first & unclipped, solution.predicted_reduction, move.predicted)
        move = move._replace(predicted=exact)
        best = vectors.select(first | (move.predicted > best.predicted), move, best)

        spoilt = move.predicted < jnp.where(first, solution.predicted_reduction / 4, 0)
        again = spoilt & ~unclipped & (solves_left > 1)
        rest = vectors.each(jnp.logical_and, face.free, fits)
        face, held = lax.cond(again, lambda: narrow(rest, move.step), lambda: (face, held))
        return _Search(best, face, held, jnp.where(again, solves_left - 1, 0))

    def backtrack(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        tries = carry[1]
        longest = jnp.minimum(whole.radius / whole.g_norm, 1 / memory.alpha)
        step = vectors.times(-longest / 4 ** tries.astype(longest.dtype), whole.g)
        return project(step)[0], tries + 1

    def uphill(carry: tuple[Move, Array]) -> Array:
        return ~(carry[0].predicted >= 0) & (whole.g_norm > 0) & (carry[1] < _BACKTRACKS)

    still, zero = vectors.each(jnp.zeros_like, x), jnp.zeros_like(whole.radius)
    search = _Search(Move(x, still, zero, zero, whole.u), whole, still, jnp.int32(_SOLVES))
    move = lax.while_loop(lambda search: search.solves_left > 0, solve_on_face, search).best
    # As a last resort, a short enough step along −g always goes down.
    return lax.while_loop(uphill, backtrack, (move, jnp.int32(0)))[0]
