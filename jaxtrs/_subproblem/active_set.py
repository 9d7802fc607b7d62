"""The subproblem with linear constraints and bounds, through its dual.

    minimise  gᵀs + ½ sᵀHs + Σ tᵢ² / 2δᵢ    subject to    l ≤ Js − t ≤ u  and the bounds on s

The leftover t lets constraints that contradict each other be met as nearly as they can. With
multipliers y and z, the solution has g + Hs + Jᵀy + z = 0 and t = δy. A multiplier is positive at
an upper side, and negative at a lower one. The m rows and the n bounds are called *limits* alike.

Once it is known which limits are active, the free variables are eliminated by MIL, and y solves a
system of order m, with the matrix JH⁻¹Jᵀ + δ. So no work is more than linear in n.

The search for that set changes all the limits that are wrong at once, which usually ends in a few
rounds however many there are (Júdice and Pires, 1994). But that may cycle. So whenever it stops
making them fewer, it goes one limit at a time, which cannot (Goldfarb and Idnani, 1983).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import basis, factors, vectors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.control import do_while
from jaxtrs._subproblem.compact import Compact

_PATIENCE = 3  # rounds that may pass with no fewer limits wrong
_MOST_ROUNDS, _ROUNDS_PER_ROW = 200, 5
_MOST_CORRECTIONS, _HELPS = 50, 0.99
_JITTER = 16  # in multiples of eps: what keeps the system regular if rows depend on each other
_SLACK = 8  # likewise, by how much a limit may be passed


class Program(NamedTuple):
    H: Compact
    g: Array
    J: Array  # (m, n), with rows of length one or less
    softness: Array  # δ
    lower: Array  # of the m rows, followed by the n bounds if there are any
    upper: Array

    @property
    def has_bounds(self) -> bool:
        return len(self.lower) > len(self.J)


class Solution(NamedTuple):
    step: Array
    Hs: Array
    multipliers: Array  # y, followed by z
    sides: Array  # of each limit: 1 at its upper side, −1 at its lower, and 0 if it is not active


class _Search(NamedTuple):
    last: Solution
    sides: Array  # to try next
    multipliers: Array  # which have the signs of those sides
    fewest_wrong: Array
    patience: Array
    rounds_left: Array


def solve(program: Program, guess: Array) -> Solution:
    """The solution, starting from a guess at the multipliers.

    If the rounds run out, it is that of the last set tried, and the next step goes on from there.
    """
    (m, n), count = program.J.shape, len(guess)
    sides = jnp.where(program.lower == program.upper, 1, jnp.sign(guess))
    sides = jnp.where(jnp.isfinite(_targets(program, sides)), sides, 0)
    guess = jnp.where(sides != 0, guess, 0)
    # Near the end g and Jᵀy nearly cancel. Solving for the change in y keeps their digits.
    residual = program.g + matmul(guess[:m], program.J)
    reduced = None if program.has_bounds else _reduce(program, residual, None)

    def one_round(search: _Search) -> _Search:
        found = _solve_on(program, search.sides, guess[:m], residual, reduced)
        return _pivot(program, found, search)

    nothing = Solution(*(jnp.zeros(n, guess.dtype),) * 2, guess, sides)
    limits = map(jnp.int32, (count + 1, _PATIENCE, _MOST_ROUNDS + _ROUNDS_PER_ROW * m))
    start = _Search(nothing, sides, guess, *limits)
    return do_while(lambda search: search.rounds_left > 0, one_round, start).last


def _targets(program: Program, sides: Array) -> Array:
    return jnp.where(sides > 0, program.upper, jnp.where(sides < 0, program.lower, 0))


def _reduce(program: Program, residual: Array, free: Array | None) -> tuple[Array, Array, Array]:
    """H⁻¹r, JH⁻¹ and JH⁻¹Jᵀ, over the free variables."""
    solved = program.H.solve(jnp.concatenate([residual[None], program.J]), free)
    return solved[0], solved[1:], basis.cross(solved[1:], program.J)


def _solve_on(
    program: Program, sides: Array, guess: Array, residual: Array, reduced: tuple[Array, ...] | None
) -> Solution:
    """The solution if these limits were equalities, and there were no others."""
    (H, g, J, softness, *_), m = program, len(guess)
    targets, is_active, held = _targets(program, sides), sides[:m] != 0, jnp.zeros_like(g)
    if reduced is None:
        held = targets[m:]
        reduced = _reduce(program, residual + H.times(held), sides[m:] == 0)
    uphill, Y, K = reduced
    jitter = _JITTER * jnp.finfo(g.dtype).eps * jnp.maximum(jnp.diagonal(K), 1 / H.alpha)
    diagonal = jnp.eye(m, dtype=g.dtype) * jnp.where(is_active, softness + jitter, 1)[None]
    solve_for_y = factors.solver(jnp.where(jnp.outer(is_active, is_active), K, 0) + diagonal)

    def miss(s: Array, y: Array) -> Array:
        return jnp.where(is_active, matmul(J, s) - targets[:m] - softness * y, 0)

    y = jnp.where(is_active, guess, 0)
    s, y = _refine(miss, solve_for_y, Y, held - uphill + matmul(guess - y, Y), y)
    residual = residual + matmul(y - guess, J)
    if not program.has_bounds:
        return Solution(s, -residual, y, sides)
    Hs = jnp.where(sides[m:] != 0, H.times(s), -residual)
    return Solution(s, Hs, jnp.concatenate([y, -residual - Hs]), sides)


def _refine(
    miss: Callable[[Array, Array], Array],
    solve_for_y: Callable[[Array], Array],
    Y: Array,
    s: Array,
    y: Array,
) -> tuple[Array, Array]:
    """Correct s and y for as long as that helps, which it does slowly if rows are near parallel."""

    def correct(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        s, y, missed, rounds_left = carry
        change = solve_for_y(missed)
        s, y = s - matmul(change, Y), y + change
        now = miss(s, y)
        size, error = jnp.sum(abs(now)), len(y) * jnp.finfo(s.dtype).eps * jnp.max(abs(s))
        helps = (size < _HELPS * jnp.sum(abs(missed))) & (size > error)
        return s, y, now, jnp.where(helps, rounds_left - 1, 0)

    start: tuple[Array, ...] = s, y, miss(s, y), jnp.int32(_MOST_CORRECTIONS)
    s, y, *_ = do_while(lambda carry: carry[-1] > 0, correct, start)
    return s, y


def _pivot(program: Program, found: Solution, search: _Search) -> _Search:
    """Drop limits whose multiplier has the wrong sign, and add those that the step passes."""
    sides, old, new = search.sides, search.multipliers, found.multipliers
    is_pulling = (sides * new < 0) & (program.lower < program.upper)
    excess = jnp.where(sides == 0, _excess(program, found.step), 0)
    wrong = jnp.sum(is_pulling | (excess != 0), dtype=jnp.int32)
    patience = jnp.where(wrong < search.fewest_wrong, _PATIENCE, search.patience - 1)
    is_bold, was_careful = patience > 0, search.patience <= 0

    # One at a time, the multipliers move towards the new ones only until the first is zero.
    shares = jnp.where(is_pulling, old / (old - new), 1)
    share = jnp.where(is_bold, 1, jnp.min(shares))
    is_dropped = is_pulling & (shares <= share)
    is_added = is_bold | (~jnp.any(is_pulling) & (abs(excess) >= jnp.max(abs(excess))))
    # One at a time, the limit just added can be dropped only if it was passed by rounding error.
    is_new = sides != search.last.sides
    is_spurious = was_careful & jnp.all(is_new == is_dropped) & (jnp.sum(is_new) == 1)
    return _Search(
        last=vectors.select(is_spurious, search.last, found),
        sides=jnp.where(is_dropped, 0, sides + jnp.where(is_added, jnp.sign(excess), 0)),
        multipliers=jnp.where(is_dropped, 0, old + share * (new - old)),
        fewest_wrong=jnp.minimum(wrong, search.fewest_wrong),
        patience=patience,
        rounds_left=jnp.where((wrong == 0) | is_spurious, 0, search.rounds_left - 1),
    )


def _excess(program: Program, step: Array) -> Array:
    """How far the step goes past each limit."""
    values = matmul(program.J, step)
    values = jnp.concatenate([values, step]) if program.has_bounds else values
    excess = values - jnp.clip(values, program.lower, program.upper)
    error = _SLACK * jnp.finfo(step.dtype).eps * jnp.max(abs(step))
    return jnp.where(abs(excess) > error, excess, 0)
