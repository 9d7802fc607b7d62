"""One evaluation as the policies see it: why it was made, and how it turned out."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import Prediction
from jaxtrs._step.constraints.state import Plan
from jaxtrs._step.points import Point


class Purpose(enum.IntEnum):
    NONE = 0  # the run has ended, but others in its batch have not
    START = 1  # the first point
    STEP = 2  # the model's minimum within the radius
    SOUNDING = 3  # see `leaps`
    LEAP = 4
    MEAN = 5  # see `averaging`
    PROBE = 6  # see `probing`


class Share(NamedTuple):
    """The part that an evaluation is to have in the mean of `averaging`."""

    weight: Array
    mean: Vector  # once the point evaluated is mixed in


class Trial(NamedTuple):
    """A point to evaluate."""

    purpose: Array
    x: Vector
    prediction: Prediction  # of the step to a probe; else of the model's step, wherever x is
    share: Share | None = None  # only if the run may average
    plan: Plan | None = None  # only if it has constraints

    def is_for(self, *purposes: Purpose) -> Array:
        found = self.purpose == int(purposes[0])
        return found if len(purposes) == 1 else found | self.is_for(*purposes[1:])


class Outcome(NamedTuple):
    """The trial point, and the objective along the model's step s, in units of f."""

    point: Point
    drop: Array  # f − f₊, or −inf if the evaluation failed
    credit: Array  # the drop, from the gradients if rounding hides it in the values
    predicted: Array  # the drop in the model
    descent: Array  # −gᵀs, the drop along the tangent
    curvature: Array  # sᵀz
    length: Array  # ‖s‖, in scaled variables
    g_size: Array  # Σ|gᵢ| at the trial point, in scaled variables
    extent: Array  # ‖x‖² there, likewise
    is_level: Array  # whether f changed by no more than its error
    is_negligible: Array  # whether x changed by no more than its error

    @property
    def has_failed(self) -> Array:
        return jnp.isneginf(self.drop)

    @property
    def drop_from_gradients(self) -> Array:
        """What the drop would be if f were a parabola along the step."""
        return self.descent - self.curvature / 2


class Report(NamedTuple):
    """What a step tells those who watch. The run does not carry it."""

    ratio: Array  # ρ
    is_accepted: Array
