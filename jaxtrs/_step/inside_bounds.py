"""The trust-region step inside a box.

Variables that press against a bound are held, and the subproblem is solved for the rest. The
step is projected into the box, which may put any number of variables on their bounds at once.
If that spoils the step, those variables are held there too, and the rest are solved for again.
Where it is better to stop at the first bound that the step meets, only that variable is held.
So the model falls from each solve to the next, as in an active-set method.
"""

from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import do_while, when
from jaxtrs._models.model import Model, Prediction
from jaxtrs._step.points import Box, clip

_SOLVES = 50  # at most. An ill-conditioned fit of 70 unknowns may need over ten
_SPOILT = 0.25  # a projection spoils a step if less than this share of its reduction is left
_LEAST_ROOM = 0.1  # the share of the radius that is left to a face, at least
_ROUNDINGS = 4
_BACKTRACKS, _BACKTRACK_FACTOR = 30, 4


class Problem(NamedTuple):
    """The subproblem in a box. g and the radius are in scaled variables."""

    model: Model
    g: Vector
    radius: Array
    x: Vector
    scale: Vector
    box: Box


class Move(NamedTuple):
    x: Vector
    prediction: Prediction


class _Face(NamedTuple):
    """The subproblem over the `free` variables, with the others held as `start` leaves them."""

    free: Vector
    g: Vector
    radius: Array
    start: Vector  # a step inside the box
    held_reduction: Array  # of the held variables' part of that step


class _Search(NamedTuple):
    best: Move
    face: _Face
    solves_left: Array


def step_inside(problem: Problem, free: Vector) -> Move:
    """A move that lowers the model."""
    still = vectors.zeros_like(problem.x)
    shapes = jax.eval_shape(problem.model.predict, problem.g, still)
    nothing = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes._replace(step=()))
    search = _Search(
        Move(problem.x, nothing._replace(step=still)),
        _Face(free, problem.g, problem.radius, still, jnp.zeros_like(problem.radius)),
        jnp.int32(_SOLVES),
    )
    search = do_while(lambda s: s.solves_left > 0, partial(_solve_on_face, problem), search)
    return _backtrack_if_uphill(problem, search.best)


def _solve_on_face(problem: Problem, search: _Search) -> _Search:
    best, face, solves_left = search
    is_first = solves_left == _SOLVES
    solved = problem.model.minimize(face.g, face.radius, face.free, is_current=is_first)
    wanted = vectors.each(jnp.where, face.free, solved.step, face.start)
    move, fits = _project(problem, wanted)
    all_fit = vectors.every(fits)
    # The subproblem's own figure suffers less from cancellation.
    reduction = jnp.where(is_first & all_fit, solved.reduction, move.prediction.reduction)
    move = Move(move.x, move.prediction._replace(reduction=reduction))
    best = vectors.select(is_first | (reduction > best.prediction.reduction), move, best)

    is_spoilt = best.prediction.reduction < _SPOILT * (face.held_reduction + solved.reduction)
    again = is_spoilt & ~all_fit & (solves_left > 1)
    face = when(again, partial(_narrow, problem, wanted, move.prediction, fits), face)
    # Narrowing takes two products, each like that of a prediction.
    spent = (1, search.best.prediction), (1, solved), (1 + 2 * jnp.int32(again), move.prediction)
    return _Search(_costing(best, *spent), face, jnp.where(again, solves_left - 1, 0))


def _costing(move: Move, *spent: tuple[Array | int, Prediction]) -> Move:
    """The move with the products of these predictions, each so many times, if they are counted."""
    if move.prediction.products is None:
        return move
    products = sum(times * cast(Array, prediction.products) for times, prediction in spent)
    return Move(move.x, move.prediction._replace(products=jnp.int32(products)))


def _project(problem: Problem, step: Vector) -> tuple[Move, Vector]:
    """The move by as much of the step as the box allows, and which variables it allows in full."""
    wanted = vectors.add(problem.x, vectors.multiply(problem.scale, step))
    x = clip(wanted, problem.box)
    fits = vectors.each(jnp.equal, wanted, x)
    shortened = vectors.divide(vectors.subtract(x, problem.x), problem.scale)
    step = vectors.each(jnp.where, fits, step, shortened)
    x = vectors.each(_snapped, x, problem.x, *problem.box)
    return Move(x, problem.model.predict(problem.g, step)), fits


def _snapped(end: Array, start: Array, lower: Array, upper: Array) -> Array:
    """A step that was meant to reach a bound may fall short of it by rounding."""
    bound = jnp.where(end < start, lower, upper)
    is_there = abs(end - bound) < _ROUNDINGS * jnp.finfo(end.dtype).eps * abs(end - start)
    return jnp.where(is_there, bound, end)


def _narrow(
    problem: Problem, wanted: Vector, projected: Prediction, fits: Vector, face: _Face
) -> _Face:
    """The face through the projected step, or through the first bound met if that is lower."""
    cut, is_clear = _cut(face.start, wanted, projected.step, fits)
    is_cut_lower = problem.model.predict(problem.g, cut).reduction > projected.reduction
    start, fits = vectors.select(is_cut_lower, (cut, is_clear), (projected.step, fits))
    free, radius = vectors.each(jnp.logical_and, face.free, fits), problem.radius
    held = vectors.mask(vectors.each(jnp.logical_not, free), start)
    g = vectors.add(problem.g, problem.model.times(held))
    room = jnp.sqrt(jnp.maximum(1 - (vectors.norm(held, radius) / radius) ** 2, _LEAST_ROOM**2))
    held_reduction = -vectors.dot(vectors.add(problem.g, g), held) / 2
    return _Face(free, vectors.mask(free, g), room * radius, start, held_reduction)


def _cut(start: Vector, wanted: Vector, projected: Vector, fits: Vector) -> tuple[Vector, Vector]:
    """Where the way from `start` to `wanted` leaves the box, and which variables are clear."""

    def lost_share(start: Array, wanted: Array, projected: Array, fits: Array) -> Array:
        return jnp.where(fits | (wanted == start), 0, (wanted - projected) / (wanted - start))

    lost = vectors.each(lost_share, start, wanted, projected, fits)
    most = vectors.max_abs(lost)
    is_clear = vectors.each(lambda lost: abs(lost) < most, lost)
    along = vectors.add(wanted, vectors.subtract(start, wanted), most)
    return vectors.each(jnp.where, is_clear, along, projected), is_clear


def _backtrack_if_uphill(problem: Problem, move: Move) -> Move:
    """A short enough step along −g always goes down."""
    model = problem.model

    def is_uphill(carry: tuple[Move, Array]) -> Array:
        return ~(carry[0].prediction.reduction >= 0) & (model.g_norm > 0) & (carry[1] < _BACKTRACKS)

    def backtrack(carry: tuple[Move, Array]) -> tuple[Move, Array]:
        longest, tries = jnp.minimum(problem.radius / model.g_norm, 1 / model.alpha), carry[1]
        step = vectors.times(-longest / _BACKTRACK_FACTOR ** tries.astype(longest.dtype), problem.g)
        move, _ = _project(problem, step)
        return _costing(move, (1, carry[0].prediction), (1, move.prediction)), tries + 1

    return lax.while_loop(is_uphill, backtrack, (move, jnp.int32(0)))[0]
