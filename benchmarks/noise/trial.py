"""One run's evaluations, and the score that is kept of them out of the method's sight."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.noise import problems
from benchmarks.noise.errors import Draws, Error, draw, spoilt

BUDGET = 2000
MOST_DIGITS = 14


class Tally(NamedTuple):
    """A gap is (f − f*) / (f₀ − f*), from true values."""

    count: Array
    best_gap: Array  # over all the points evaluated
    lowest: Array  # the lowest value reported, which a method can know
    lowest_x: Array
    lowest_gap: Array


def finished(count: Any, lowest_gap: Any) -> Any:
    """Whether a peer, which has no tolerance to stop it, has nothing left to gain."""
    return (count >= BUDGET) | (lowest_gap <= 10.0**-MOST_DIGITS)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trial:
    """A problem, a kind of error and a seed's draws. Only the first is static."""

    name: str = dataclasses.field(metadata={"static": True})
    error: Error
    draws: Draws

    @classmethod
    def make(cls, name: str, error: Error, seed: int) -> "Trial":
        return cls(
            name, error, jax.device_put(draw(seed, BUDGET, problems.problem(name).start.size))
        )

    @property
    def problem(self) -> problems.Problem:
        return problems.problem(self.name)

    def blank(self) -> Tally:
        unknown = np.float64(np.inf)
        return Tally(np.int64(0), unknown, unknown, self.problem.start, unknown)

    @jax.jit
    def evaluate(self, tally: Tally, x: Array) -> tuple[Tally, Array, Array]:
        true, value, grad = spoilt(self.problem, self.error, self.draws, tally.count, x)
        gap = self._gap(true)
        counts = (tally.count < BUDGET) & jnp.isfinite(value)
        lower = counts & (value < tally.lowest)
        lowest = jax.tree.map(functools.partial(jnp.where, lower), (value, x, gap), tally[2:])
        best_gap = jnp.where(counts, jnp.minimum(gap, tally.best_gap), tally.best_gap)
        return Tally(tally.count + 1, best_gap, *lowest), value, grad

    @jax.jit
    def gap(self, x: Array) -> Array:
        return self._gap(self.problem.function(x))

    def _gap(self, value: Array) -> Array:
        function, start, least = self.problem
        return (value - least) / (function(start) - least)


class Outcome(NamedTuple):
    returned: float  # digits gained at the returned point
    best: float  # and at the best point evaluated
    evaluations: int
    status: str


def outcome(tally: Tally, returned_gap: float, status: str) -> Outcome:
    digits = -np.log10(np.maximum([returned_gap, tally.best_gap], 10.0**-MOST_DIGITS))
    return Outcome(*digits.tolist(), min(int(tally.count), BUDGET), status)
