"""What the methods share whose objective gives the curvature at each point.

That tells at once much of what the plain method needs probes for: each variable's unit, and how
much is left to gain. Neither depends on the user's units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.fallback import fall_back
from jaxtrs._models.given import Given
from jaxtrs._models.model import Prediction
from jaxtrs._step.check import rounding
from jaxtrs._step.inside_bounds import Move
from jaxtrs._step.methods.plain import Method, Tangent, minimum_of
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose

_SMALL_GAIN = 1 / 256  # of f's rounding error: x is then off by √eps of its standard error, or so
_TOLERANCE_SHARE = 0.1  # since the model may overstate the curvature


@dataclasses.dataclass(frozen=True)
class Informed(Method):
    def is_described(self, run: Run) -> Vector:
        """The variables whose curvature the model can stand for, at a standstill."""
        raise NotImplementedError

    def is_costly(self, run: Run) -> bool:
        """Whether a step costs more than the branch that avoids it."""
        raise NotImplementedError

    def take_jacobian(self, settings: Settings, run: Run, jacobian: Any) -> Run:
        return run._replace(model=cast(Any, _model(run).with_jacobian(jacobian)))

    def propose(self, settings: Settings, run: Run) -> tuple[Move, None]:
        if not self.is_costly(run):
            return minimum_of(run.model, run), None
        still, zero = vectors.zeros_like(run.scale), jnp.zeros_like(run.radius)
        nothing = Move(run.here.x, Prediction(still, zero, zero))
        return fall_back(run.wants_step, lambda: minimum_of(run.model, run), nothing), None

    def ceiling(self, settings: Settings, run: Run, purpose: Array) -> Array:
        """No lower than any f that `step` would accept. There is no noise, and no rising step."""
        value = run.here.value
        rise = jnp.where(
            run.probe.is_checking,
            -rounding.least(settings, value, run.error),
            2 * rounding.bound(settings, value, run.error),
        )
        is_any_taken = (purpose == Purpose.START) | run.probe.is_at(Stage.OPPOSITE)  # for a detour
        ceiling = jnp.where(is_any_taken, jnp.inf, value + rise)
        return jnp.where(purpose == Purpose.NONE, -jnp.inf, ceiling)

    def is_solved(self, settings: Settings, run: Run, outcome: Outcome) -> Array:
        """Whether the model's minimum is too little lower to matter, or for rounding to show."""
        here, box = run.here, run.box
        gain = _model(run).gain_left(here.grad, box and box.free(here.x, here.grad), here.value)
        enough = _TOLERANCE_SHARE * settings.tolerance(here.value)
        if settings.gtol is not None:
            return (gain <= enough) & (enough > 0)
        rounded = 2 * (settings.eps * signal(run, here.x)) ** 2  # what rounding x may cost
        is_exact = (jnp.maximum(gain, outcome.predicted) <= rounded) & jnp.isfinite(rounded)
        is_small = gain <= _SMALL_GAIN * settings.eps * jnp.abs(here.value)
        is_level = (is_exact | is_small) & _is_each_settled(settings, run)
        return is_level | ((gain <= enough) & (enough > 0))

    def knows_curvatures(self, run: Run) -> Array:
        return vectors.every(self.is_described(run))

    def imagine_probe(self, run: Run, offset: Callable[[], Vector]) -> Run:
        imagined = vectors.select(self.knows_curvatures(run), offset(), run.probe.offset)
        return run._replace(probe=run.probe._replace(offset=imagined))

    def lacks_units(self, run: Run) -> Array:
        return ~self.knows_curvatures(run)

    def stiffness(self, run: Run) -> Array:
        return jnp.maximum(run.model.alpha, 1)

    def common_factor(self, unit: Array) -> Array:
        """The model has no α to set, so the units themselves make it one."""
        return unit

    def gradient_change(self, run: Run, s: Vector, z: Vector) -> Vector:
        def change(is_described: Array, length: Array, s: Array, z: Array) -> Array:
            return jnp.where(is_described, length * (length * s), z)

        return vectors.each(change, self.is_described(run), _model(run).lengths, s, z)

    def tangent(self, run: Run, free: Vector | None) -> Tangent:
        project, is_described = super().tangent(run, free).project, self.is_described(run)
        known = is_described if free is None else vectors.each(jnp.logical_and, is_described, free)

        def precondition(v: Vector) -> Vector:
            """The probes have given the other variables units in which their curvature is one."""
            solved = _model(run).floored_inverse_times(vectors.mask(known, v), known)
            return project(vectors.each(jnp.where, is_described, solved, v))

        return Tangent(project, precondition)


def signal(run: Run, x: Vector) -> Array:
    """The size of x, with each variable measured by the root of its curvature."""
    return vectors.norm(vectors.multiply(_model(run).lengths, x))


def _is_each_settled(settings: Settings, run: Run) -> Array:
    """Whether no variable has far to go. f may not show it, if the others' terms are far larger."""

    def is_near(g: Array, scale: Array, length: Array, x: Array, start: Array) -> Array:
        return abs(g) <= settings.eps**0.5 * (scale * length) * (
            length * jnp.maximum(abs(x), abs(start))
        )

    figures = run.g, run.scale, _model(run).lengths, run.here.x, run.start
    return vectors.every(vectors.each(is_near, *figures))


def _model(run: Run) -> Given:
    return cast(Given, run.model)
