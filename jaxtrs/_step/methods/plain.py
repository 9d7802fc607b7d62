"""The method for an objective that gives only values and gradients."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import Model
from jaxtrs._status import Status
from jaxtrs._step import acceptance, inside_bounds, radius
from jaxtrs._step.constraints.state import Plan
from jaxtrs._step.inside_bounds import Move
from jaxtrs._step.points import Evaluation, Point
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Report, Trial

Step = Callable[[Settings, Run, Trial, Evaluation], tuple[Run, Report]]
Review = Callable[[Settings, Run], Run]
Cases = list[tuple[Array, Status]]

_STIFFEST_POWER = 0.7  # of the largest float: the most that α may be


class Tangent(NamedTuple):
    """The directions in which x is free to move, in scaled variables."""

    project: Callable[[Vector], Vector]
    precondition: Callable[[Vector], Vector]  # roughly, the inverse of the Hessian within them


@dataclasses.dataclass(frozen=True)
class Method:
    """All that the step and the review ask of a method. The others override a part of it."""

    least_value: ClassVar[float] = -math.inf  # that f can have
    makes_detours: ClassVar[bool] = True
    takes_secants: ClassVar[bool] = True  # see `check.reading.has_pair`

    # Starting.

    def take_jacobian(self, settings: Settings, run: Run, jacobian: Any) -> Run:
        """The run at a start that was evaluated elsewhere."""
        return run._replace(model=run.model.with_gradient(run.g))

    def resumed(self, run: Run) -> Run:
        """The run with the method's own counts begun again, for another call."""
        return run

    def open(self, settings: Settings, run: Run) -> Run:
        """The run with its first units and radius."""
        return radius.at_most(radius.reasonable(settings, run.here, run.model.g_norm), run)

    # Stepping.

    def propose(self, settings: Settings, run: Run) -> tuple[Move, Plan | None]:
        return minimum_of(model_for_steps(run), run), None

    def ceiling(self, settings: Settings, run: Run, purpose: Array) -> Array | None:
        """See `Trial`."""
        return None

    def conclude(
        self, step: Step, settings: Settings, run: Run, trial: Trial, seen: Evaluation
    ) -> tuple[Run, Report]:
        """`step`, on the function that is to be lowered."""
        return step(settings, run, trial, seen)

    def is_solved(self, settings: Settings, run: Run, outcome: Outcome) -> Array:
        """Whether the first-order conditions hold so well that the check need not wait."""
        return (settings.gtol is None) & (run.here.steepness == 0)

    # Reviewing.

    def review(self, review: Review, settings: Settings, run: Run) -> Run:
        """`review`, on the function that is to be stationary."""
        return review(settings, run)

    def tangent(self, run: Run, free: Vector | None) -> Tangent:
        def project(v: Vector) -> Vector:
            return v if free is None else vectors.mask(free, v)

        return Tangent(project, lambda v: project(run.model.inverse_times(v)))

    def proven_decrement(self, settings: Settings, run: Run) -> Array | None:
        """The Newton decrement, if x is known to be near a strict minimum. Otherwise infinity."""
        return None

    # Finding units.

    def knows_curvatures(self, run: Run) -> Array | bool:
        """Whether `gradient_change` needs no probe."""
        return False

    def imagine_probe(self, run: Run, offset: Callable[[], Vector]) -> Run:
        """The run as if it had probed at this offset, if it `knows_curvatures`."""
        return run

    def gradient_change(self, run: Run, s: Vector, z: Vector) -> Vector:
        """The change over s that the units are to be read from, given that of the gradient."""
        return z

    def lacks_units(self, run: Run) -> Array | bool:
        """Whether whatever units the probes find are better than the present ones."""
        return False

    def stiffness(self, run: Run) -> Array:
        """The curvature to expect of a scaled variable."""
        return run.model.alpha

    def common_factor(self, unit: Array) -> Array:
        """The factor on all new units, given the stiffest variable's.

        Probes only ever lengthen units. So all are shortened alike, before α can overflow.
        """
        return jnp.minimum(unit * float(jnp.finfo(unit.dtype).max) ** (_STIFFEST_POWER / 2), 1)

    # Ending.

    def is_feasible(self, settings: Settings, run: Run, has_tried: bool = False) -> Array | bool:
        return True

    def has_lost_rank(self, settings: Settings, run: Run, has_grown: Array) -> Array | bool:
        """Whether a direction that is flat here is known not to have been so before."""
        return False

    def is_hopeless(self, settings: Settings, run: Run) -> Array | bool:
        """Whether to give up at a standstill, with no check."""
        return False

    def faults(self, run: Run) -> Cases:
        """What would end a run at its start."""
        return []

    def failures(self, settings: Settings, run: Run) -> Cases:
        """What would overrule the status of a run that has ended."""
        return []

    def answer(self, settings: Settings, run: Run, final: Array) -> Point:
        is_settled = (final == Status.CONVERGED) | (final == Status.PRECISION_LIMIT)
        lowest = acceptance.lowest_point(settings, run.acceptance, run.current)
        return vectors.select(is_settled, run.current, lowest)


def minimum_of(model: Model, run: Run) -> Move:
    """Within the radius and the bounds."""
    here, box = run.here, run.box
    if box is not None:
        problem = inside_bounds.Problem(model, run.g, run.radius, here.x, run.scale, box)
        return inside_bounds.step_inside(problem, box.free(here.x, here.grad))
    prediction = model.minimize(run.g, run.radius)
    return Move(vectors.add(here.x, vectors.multiply(run.scale, prediction.step)), prediction)


def model_for_steps(run: Run) -> Model:
    """Until some curvature is known, α is such that the step goes to the boundary."""
    g_norm = run.model.g_norm
    return run.model.with_default_alpha(jnp.where(g_norm > 0, g_norm / run.radius, 1))
