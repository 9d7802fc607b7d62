"""What a run with constraints carries. Its arrays are flat, and in the user's units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._step.points import Point

SOFTEST = 1e-3  # the first softness, and the greatest


class Rows(NamedTuple):
    """The m constraints, lower ≤ c(x) ≤ upper, at one point."""

    values: Array
    lower: Array
    upper: Array
    J: Array  # (m, n)

    @property
    def violations(self) -> Array:
        return abs(self.values - jnp.clip(self.values, self.lower, self.upper))

    @property
    def violation(self) -> Array:
        return vectors.max_abs(self.violations)

    @property
    def room(self) -> Array:
        """The distance to the nearer side, from within or without."""
        return jnp.minimum(abs(self.values - self.lower), abs(self.values - self.upper))

    def usable(self, y: Array) -> Array:
        """Multipliers from another problem, without those whose side is open in this one."""
        return jnp.where(jnp.isfinite(self.gaps(y)), y, 0)

    def gaps(self, y: Array, change: Array | float = 0) -> Array:
        """How far each is from the side that its multiplier belongs to, or else from its range.

        `change` is added to the values after the sides are taken off, so that it is not rounded.
        """
        above, below = (self.values - side + change for side in (self.upper, self.lower))
        return jnp.where(y > 0, above, jnp.where(y < 0, below, jnp.clip(0, above, below)))


class Prices(NamedTuple):
    """The numbers that define the merit function for one trial."""

    y: Array  # the multipliers
    penalties: Array  # ρ
    leftover: Array  # t, the gap that the subproblem could not close


class Plan(NamedTuple):
    """What the subproblem hands on to the rest of the step."""

    prices: Prices
    Hs: Array  # in scaled variables
    softness: Array  # for the next step
    falls_short: Array  # whether the subproblem leaves much of the violation open


class Fallback(NamedTuple):
    """The point that has come nearest to being feasible, or of the feasible ones, the lowest."""

    point: Point
    y: Array
    violation: Array
    is_feasible: Array


class Constraints(NamedTuple):
    rows: Rows  # at the current point
    y: Array  # of the Lagrangian f + yᵀc: positive at an upper side, and negative at a lower one
    leftover: Array  # as in the last `Prices`
    softness: Array  # how readily the subproblem leaves a gap: see `plan`
    futile_steps: Array  # up one if a plan falls short, and down one if not; see `wrapper`
    slopes: Array  # the largest |∂f/∂xⱼ| so far
    peaks: Array  # the largest breadth of each constraint so far: see `feasibility`
    borrowed: Array  # see `feasibility.borrowed_breadths`
    fallback: Fallback

    @property
    def has_no_objective(self) -> Array:
        return jnp.all(self.slopes == 0)


def blank(here: Point, count: int) -> Constraints:
    """For a start that has yet to be evaluated."""
    dtype, n = here.value.dtype, vectors.size(here.x)
    zeros = jnp.zeros(count, dtype)
    return begin(here, Rows(zeros, zeros, zeros, jnp.zeros((count, n), dtype)), zeros)


def begin(here: Point, rows: Rows, y: Array) -> Constraints:
    zeros, one = jnp.zeros_like(y), jnp.ones_like(here.value)
    return Constraints(
        rows=rows,
        y=y,
        leftover=zeros,
        softness=SOFTEST * one,
        futile_steps=jnp.int32(0),
        slopes=abs(vectors.flat(here.grad)),
        peaks=zeros,
        borrowed=zeros,
        fallback=Fallback(here, y, jnp.inf * one, jnp.bool_(False)),
    )
