"""The trust-region step inside a box.

Variables that press against a bound are held, and the subproblem is solved for the rest. The
step is projected into the box, which may put any number of variables on their bounds at once.
If that spoils the step, those variables are held there too, and the rest are solved for again.
"""

from collections.abc import Callable
from typing import NamedTuple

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

    def free(self, x: Vector, grad: Vector) -> Vector:
        """Which variables are off their bounds, or would go downhill by leaving them."""

        def is_free(x: Array, grad: Array, lower: Array, upper: Array) -> Array:
            return ~(((x <= lower) & (grad >= 0)) | ((x >= upper) & (grad <= 0)))

        return vectors.each(is_free, x, grad, *self)


class Move(NamedTuple):
    """A point in the box, the scaled step that leads there, and the drop in the model."""

    x: Vector
    step: Vector
    predicted: Array


class _Face(NamedTuple):
    """The subproblem over some variables, once the others have made the step `held`."""

    free: Vector
    held: Vector
    g: Vector
    u: Array
    radius: Array


def step_inside(
    box: Box,
    x: Vector,
    scale: Vector,
    g: Vector,
    free: Vector,
    memory: Memory,
    radius: Array,
    solve: Callable[[Memory, Vector, Array, Vector], Solution],
) -> Move:
    """A move that lowers the model. g is zero outside `free`, and `memory.u` is Vᵀg."""

    def project(step: Vector) -> tuple[Move, Vector]:
        wanted = vectors.add(x, vectors.multiply(scale, step))
        landed = box.clip(wanted)
        fits = vectors.each(jnp.equal, wanted, landed)
        shortened = vectors.divide(vectors.add(landed, x, -1), scale)
        step = vectors.each(jnp.where, fits, step, shortened)
        return Move(landed, step, _hessian.reduction(memory, g, step)), fits

    def narrow(free: Vector, step: Vector) -> _Face:
        held = vectors.mask(vectors.each(jnp.logical_not, free), step)
        pull = vectors.mask(free, vectors.add(g, _hessian.times(memory, held)))
        room = jnp.sqrt(jnp.maximum(1 - (vectors.norm(held) / radius) ** 2, 0.01))
        return _Face(free, held, pull, _memory.project(memory, pull), room * radius)

    def solve_on_face(carry: tuple[Move, _Face, Array]) -> tuple[Move, _Face, Array]:
        best, face, solves_left = carry
        solution = solve(memory._replace(u=face.u), face.g, face.radius, face.free)
        move, fits = project(vectors.add(face.held, solution.step))
        first, whole = solves_left == _SOLVES, vectors.every(fits)
        # The solver's own figure suffers less from cancellation.
        exact = jnp.where(first & whole, solution.predicted_reduction, move.predicted)
        move = move._replace(predicted=exact)
        best = vectors.select(first | (move.predicted > best.predicted), move, best)

        spoilt = move.predicted < jnp.where(first, solution.predicted_reduction / 4, 0)
        again = spoilt & ~whole & (solves_left > 1)
        rest = vectors.each(jnp.logical_and, face.free, fits)
        face = lax.cond(again, lambda: narrow(rest, move.step), lambda: face)
        return best, face, jnp.where(again, solves_left - 1, 0)

    def backtrack(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        g_norm, tries = vectors.norm(g), carry[1]
        length = jnp.minimum(radius, g_norm / memory.alpha) / 4 ** tries.astype(radius.dtype)
        return project(vectors.times(-length * vectors.reciprocal(g_norm), g))[0], tries + 1

    def uphill(carry: tuple[Move, Array]) -> Array:
        return ~(carry[0].predicted >= 0) & (carry[1] < _BACKTRACKS)

    zero = vectors.each(jnp.zeros_like, x)
    start = Move(x, zero, jnp.zeros_like(radius)), _Face(free, zero, g, memory.u, radius), _SOLVES
    move = lax.while_loop(lambda carry: carry[2] > 0, solve_on_face, start)[0]
    # As a last resort, a short enough step along −g always goes down.
    return lax.while_loop(uphill, backtrack, (move, jnp.int32(0)))[0]
