"""One evaluation: why it was made, and how it turned out."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import Prediction
from jaxtrs._step.constraints.state import Plan

_FAR_MORE = 4


class Purpose(enum.IntEnum):
    NONE = 0  # the run has ended or awaits a review, while others in its batch go on
    START = 1  # the first point
    STEP = 2  # the model's minimum within the radius
    PROBE = 3  # a point that the review has chosen
    MEAN = 4  # see `noise.averaging`


class Share(NamedTuple):
    """The part that an evaluation is to have in the mean of `noise.averaging`."""

    weight: Array
    mean: Vector  # once the point evaluated is mixed in


class Trial(NamedTuple):
    """A point to evaluate."""

    purpose: Array
    x: Vector
    prediction: Prediction  # of the step to x
    share: Share | None = None  # only if the run may average
    plan: Plan | None = None  # only if it has constraints
    ceiling: Array | None = None  # only for a fit: a higher f is rejected, and needs no Jacobian

    def is_for(self, *purposes: Purpose) -> Array:
        found = self.purpose == int(purposes[0])
        return found if len(purposes) == 1 else found | self.is_for(*purposes[1:])


class Outcome(NamedTuple):
    """The objective along the step s, in units of f."""

    drop: Array  # f − f₊, or −inf if the evaluation failed
    credit: Array  # the drop, from the gradients if rounding hides it in the values
    predicted: Array  # the drop in the model
    descent: Array  # −gᵀs, the drop along the tangent
    curvature: Array  # sᵀz
    length: Array  # ‖s‖, in scaled variables
    g_size: Array  # Σ|gᵢ| at the trial point, in scaled variables
    extent: Array  # ‖x‖² there, likewise
    is_level: Array  # whether f changed by no more than its error
    is_short: Array  # whether no variable changed in its leading digits
    lacks_gradient: Array  # whether it failed only because the gradient is not finite

    @property
    def has_failed(self) -> Array:
        return jnp.isneginf(self.drop)

    @property
    def drop_from_gradients(self) -> Array:
        """What the drop would be if f were a parabola along the step."""
        return self.descent - self.curvature / 2

    @property
    def is_unexplained(self) -> Array:
        """Whether f has changed by far more than the slopes at the two ends allow."""
        allowed = jnp.abs(self.descent) + jnp.abs(self.curvature)
        return ~self.has_failed & (jnp.abs(self.drop) > _FAR_MORE * allowed)

    @property
    def curvature_from_values(self) -> Array:
        """What sᵀz would be, likewise."""
        return 2 * (self.descent - self.drop)


class Report(NamedTuple):
    """What a step tells the review, and those who watch. The run does not carry it."""

    purpose: Array
    outcome: Outcome
    grad: Vector  # at the trial point
    ratio: Array  # ρ
    is_accepted: Array
    is_model_stale: Array  # whether rounding errors have built up in the model

    def is_for(self, purpose: Purpose) -> Array:
        return self.purpose == int(purpose)
