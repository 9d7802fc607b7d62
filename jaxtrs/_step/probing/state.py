"""Which probe comes next."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._step.points import Point


class Stage(enum.IntEnum):
    """Stored states hold these numbers. The stages from `UNITS` on are those of an audit.

        NONE → OPENING or ZERO → NONE
        NONE → (WANTED →) UNITS → CURVATURE → CLOSING → BEYOND → (BACK →) NO_GAIN or PLATEAU

    A gain in any of the last three stages leads back to `NONE`.
    """

    NONE = 0
    OPENING = 1  # find the variables' units, after the first step
    ZERO = 2  # try zero for the variables that are vanishing
    WANTED = 3  # the caller's own test is met, so audit after the next step
    UNITS = 4  # find the units again
    CURVATURE = 5  # rebuild the model from pairs that rounding cannot spoil
    CLOSING = 6  # take a few ordinary steps with that model
    BEYOND = 7  # see `plateau`
    BACK = 8
    NO_GAIN = 9  # the two ways in which an audit ends a run
    PLATEAU = 10


class Probing(NamedTuple):
    stage: Array
    evaluations: Array  # in this stage, of which `BACK` counts as part of `BEYOND`
    repeats: Array  # of this probe, because it was too long or too short
    offset: Vector  # from the current point to the next probe, in the user's units
    start: Vector  # where the run began
    value: Array  # f when the audit began, as `closing` has corrected it for rounding error
    error: Array  # the rounding error of f, as the audit has measured it; else zero
    is_stationary: Array  # whether the audit found the gradient to be small
    is_lenient: Array  # whether it overlooks the gains that the user can do without
    has_rescaled: Array  # whether this stage has changed the units
    has_tried_zero: Array
    had_full_rank: Array  # whether the residuals' Jacobian had full rank at any point so far

    def is_at(self, *stages: Stage) -> Array:
        found = self.stage == int(stages[0])
        return found if len(stages) == 1 else found | self.is_at(*stages[1:])

    @property
    def is_due(self) -> Array:
        """Whether the next evaluation is a probe."""
        return ~self.is_at(Stage.NONE, Stage.WANTED, Stage.CLOSING)

    @property
    def is_audit(self) -> Array:
        return self.stage >= int(Stage.UNITS)

    def entering(self, stage: Stage | Array) -> "Probing":
        return self._replace(
            stage=jnp.int32(stage), evaluations=jnp.int32(0), has_rescaled=jnp.bool_(False)
        )

    def reopened(self) -> "Probing":
        """For a later call, whose tolerance may be tighter than the one that the audit allowed."""
        is_void = self.is_lenient & self.is_at(Stage.NO_GAIN)
        return self._replace(
            stage=jnp.where(is_void, jnp.int32(Stage.NONE), self.stage),
            error=jnp.where(is_void, 0, self.error),
        )


def begin(here: Point) -> Probing:
    none, zero, no = jnp.int32(0), jnp.zeros_like(here.value), jnp.bool_(False)
    offset = vectors.zeros_like(here.x)
    return Probing(none, none, none, offset, here.x, zero, zero, no, no, no, no, no)
