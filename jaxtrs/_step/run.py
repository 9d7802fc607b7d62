"""What a run carries from step to step.

The model works in scaled variables, x / `scale`. So its steps and the radius are scaled, while a
`Point` is as the objective sees it. Each part's state is defined beside its rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import Model
from jaxtrs._status import Status
from jaxtrs._step.acceptance import Acceptance
from jaxtrs._step.check.state import Check
from jaxtrs._step.constraints.state import Constraints
from jaxtrs._step.noise.averaging import Average
from jaxtrs._step.noise.leaps import Leaps
from jaxtrs._step.points import Box, Point, clip, projected
from jaxtrs._step.probe import Probe
from jaxtrs._step.standstill import Progress
from jaxtrs._step.trend import Trend
from jaxtrs._step.units.schedule import Schedule


class Run(NamedTuple):
    here: Point  # the centre of the model
    is_evaluated: Array  # false while `here` stands in for a start that has yet to be evaluated
    start: Vector
    box: Box | None
    model: Model
    scale: Vector  # the unit of each variable: see `units`
    radius: Array  # see `radius`
    error: Array  # of f, as far as it has been measured: see `check.rounding`
    status: Array  # `STALLED` for any end that the check has given: `verdict` then tells which
    steps: Array  # evaluations after the first, in all
    first_step: Array  # the count at which this call began
    spared_jacobians: Array  # the evaluations of this call that formed none, if others did

    acceptance: Acceptance
    progress: Progress
    trend: Trend | None  # None without `ftol`
    schedule: Schedule
    probe: Probe
    check: Check
    has_tried_zero: Array  # see `zero`
    leaps: Leaps
    average: Average | None  # None if the values are known to be exact
    constraints: Constraints | None = None
    unpadded: Array | None = None  # the number of unknowns, if x has idle entries after them

    @property
    def size(self) -> Array | int:
        return vectors.size(self.scale) if self.unpadded is None else self.unpadded

    @property
    def is_live(self) -> Array:
        return self.status == Status.RUNNING

    @property
    def wants_step(self) -> Array:
        """Whether the next evaluation is the model's to choose."""
        return self.is_evaluated & self.is_live & ~self.probe.is_pending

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

    @property
    def probed(self) -> Vector:
        """The point of the probe."""
        return clip(self.unclipped, self.box)

    @property
    def unclipped(self) -> Vector:
        """Where that would be, but for the bounds."""
        return vectors.add(self.here.x, self.probe.offset)

    @property
    def residual(self) -> Vector:
        """That of `check.conjugate`. A check has no better point, and borrows its room."""
        return self.acceptance.best.grad

    def with_residual(self, residual: Vector) -> "Run":
        best = self.acceptance.best._replace(grad=residual)
        return self._replace(acceptance=self.acceptance._replace(best=best))

    def without_padding(self, v: Vector) -> Vector:
        if self.unpadded is None:
            return v
        return vectors.each(lambda a: jnp.where(jnp.arange(a.size) < self.size, a, 0), v)

    def step_to(self, x: Vector) -> Vector:
        """In scaled variables."""
        return vectors.divide(vectors.subtract(x, self.here.x), self.scale)
