"""What a run carries from step to step.

The model works in scaled variables, x / `scale`. So the memory's pairs, the steps and the radius
are all scaled, while a `Point` is as the objective sees it.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._memory import Memory
from jaxtrs._status import Status
from jaxtrs._step.bounds import Box
from jaxtrs._step.rules import Rules
from jaxtrs._trees import static_field
from jaxtrs._vectors import Vector


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Settings:
    """What stays the same throughout a run."""

    gtol: Array | None
    maxiter: Array | None
    noise: Array
    noisy: bool = static_field()  # whether `noise` may be above zero
    eps: float = static_field()  # the relative rounding error of x and f, whichever is coarser
    subproblem: str = static_field()
    rules: Rules = static_field()


class Point(NamedTuple):
    """One evaluation of the objective."""

    x: Vector
    value: Array
    grad: Vector
    aux: Any
    steepness: Array  # max |projected gradient|


class Progress(NamedTuple):
    """The evidence on which a run is stopped, or changes its way of stepping.

    Counts that exclude each other share a field, by its sign: a new one would void saved states.
    """

    steps: Array
    first_step: Array  # the count at which this call began
    lowest: Array  # f and the steepness when each last fell by enough to matter
    flattest: Array
    idle: Array  # steps since then that changed f by no more than its error; or −`averaged`
    negligible: Array  # steps in a row that hardly moved x; or −`doubts`
    longest: Array  # the longest step taken
    steepest: Array  # a typical steepness away from the minimum

    @property
    def steps_this_call(self) -> Array:
        return self.steps - self.first_step

    @property
    def averaged(self) -> Array:
        """How many points are in the mean of `averaging`."""
        return jnp.maximum(-self.idle, 0).astype(jnp.int32)

    @property
    def doubts(self) -> Array:
        """The tally of `leaps`."""
        return jnp.maximum(-self.negligible, 0)

    def averaging(self, count: Array | int) -> "Progress":
        idle = jnp.asarray(-count, self.idle.dtype)
        return self._replace(idle=idle, negligible=jnp.zeros_like(self.negligible))


class Run(NamedTuple):
    here: Point
    best: Point  # the lowest point that was left for a higher one; see also `averaging`, `leaps`
    memory: Memory
    scale: Vector  # at most one
    g_norm: Array  # the length of `model_gradient`
    radius: Array
    recent: Array  # the last few accepted values of f
    last_rescale: Array  # the step at which the scale last changed
    next_review: Array  # and the step at which to look at it again
    progress: Progress
    status: Array
    box: Box | None

    @property
    def live(self) -> Array:
        return self.status == Status.RUNNING


def make_point(x: Vector, value: Array, grad: Vector, aux: Any, box: Box | None) -> Point:
    steepness = vectors.max_abs(projected(x, grad, box))
    return Point(x, value.astype(vectors.dtype(x)), grad, aux, steepness)


def nowhere(like: Point) -> Point:
    """A point that is never the lowest."""
    return like._replace(value=jnp.full_like(like.value, jnp.inf))


def projected(x: Vector, grad: Vector, box: Box | None) -> Vector:
    """The gradient without the parts that push against a bound."""
    return grad if box is None else vectors.mask(box.free(x, grad), grad)


def model_gradient(point: Point, scale: Vector, box: Box | None) -> Vector:
    """The projected gradient in scaled variables."""
    return vectors.multiply(scale, projected(point.x, point.grad, box))


def with_gradient(run: Run) -> Run:
    """The run with u and ‖g‖ computed anew."""
    g = model_gradient(run.here, run.scale, run.box)
    memory = run.memory._replace(u=_memory.project(run.memory, g))
    return run._replace(memory=memory, g_norm=vectors.norm(g, run.here.steepness))
