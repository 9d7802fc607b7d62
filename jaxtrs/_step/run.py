"""What a run carries from step to step.

The model works in scaled variables, x / `scale`. So its steps and the radius are scaled, while a
`Point` is as the objective sees it. Each policy's state is defined beside its rules.
"""

from typing import NamedTuple

from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import Model
from jaxtrs._status import Status
from jaxtrs._step.acceptance import Acceptance
from jaxtrs._step.averaging import Average
from jaxtrs._step.constraints.state import Constraints
from jaxtrs._step.leaps import Leaps
from jaxtrs._step.points import Box, Point, projected
from jaxtrs._step.probing.state import Probing
from jaxtrs._step.rescaling import Reviews
from jaxtrs._step.stopping import Progress
from jaxtrs._step.trend import Trend


class Run(NamedTuple):
    here: Point  # the centre of the model
    is_evaluated: Array  # false while `here` stands in for a start that has yet to be evaluated
    box: Box | None
    scale: Vector  # the unit of each variable
    model: Model
    radius: Array
    status: Array
    steps: Array  # trial steps in all
    first_step: Array  # the count at which this call began

    acceptance: Acceptance
    reviews: Reviews
    leaps: Leaps
    average: Average | None  # None if the values are known to be exact
    progress: Progress
    trend: Trend | None  # None without `ftol`
    probing: Probing
    constraints: Constraints | None = None

    @property
    def is_live(self) -> Array:
        return self.status == Status.RUNNING

    @property
    def steps_this_call(self) -> Array:
        return self.steps - self.first_step

    @property
    def current(self) -> Point:
        """The point that callers see, which unlike a mean has really been evaluated."""
        if self.average is None:
            return self.here
        return vectors.select(self.average.is_active, self.average.checked, self.here)

    @property
    def g(self) -> Vector:
        """The projected gradient, in scaled variables."""
        return vectors.multiply(self.scale, projected(self.here.x, self.here.grad, self.box))
