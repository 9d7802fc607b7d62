"""The method for residuals, whose Jacobian comes with each point.

Each variable's unit is the change that moves the residuals by one, at the steepest that they have
been so far (Moré, 1978). And x is stationary if the residuals are orthogonal to all that the
variables can do to them.
"""

import dataclasses
from typing import ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.gauss_newton import GaussNewton
from jaxtrs._status import Status
from jaxtrs._step import radius
from jaxtrs._step.methods.informed import Informed, signal
from jaxtrs._step.methods.plain import Cases, Method, Step
from jaxtrs._step.points import Evaluation, projected
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Report, Trial
from jaxtrs._step.units.change import rescale
from jaxtrs._subproblem import factored

# The first radius is the size of x, or failing that, these multiples of the residuals' length.
_LEAST_RADIUS, _RADIUS_FROM_ZERO = 1e-3, 100
_UNEVENNESS = 0.25
_DEPENDENT, _INDEPENDENT = 30, 1000  # a Jacobian's `independence`, in multiples of eps


@dataclasses.dataclass(frozen=True)
class Jacobian(Informed):
    least_value: ClassVar[float] = 0.0

    def open(self, settings: Settings, run: Run) -> Run:
        run = _in_new_units(vectors.zeros_like(run.scale), run)
        size, misfit = signal(run, run.here.x), jnp.sqrt(run.here.value)
        least = jnp.where(size > 0, _LEAST_RADIUS, _RADIUS_FROM_ZERO) * misfit
        return radius.opening(settings, jnp.maximum(size, least), run)

    def conclude(
        self, step: Step, settings: Settings, run: Run, trial: Trial, seen: Evaluation
    ) -> tuple[Run, Report]:
        new, report = step(settings, run, trial, seen)
        has_full_rank = new.check.had_full_rank | jnp.all(
            _model(new).independence > _INDEPENDENT * settings.eps
        )
        new = new._replace(check=new.check._replace(had_full_rank=has_full_rank))
        if seen.is_spared is not None:
            is_spared = seen.is_spared & ~trial.is_for(Purpose.NONE)
            new = new._replace(spared_jacobians=new.spared_jacobians + jnp.int32(is_spared))
        return _in_new_units(_model(run).lengths, new), report

    def has_lost_rank(self, settings: Settings, run: Run, has_grown: Array) -> Array:
        """A redundant variable is so everywhere. Else a valley's slope is lost in rounding."""
        is_free = run.box is None or vectors.every(run.box.free(run.here.x, run.here.grad))
        # Terms that grow while they cancel are given up on once JᵀJ is singular, long before J is.
        least = jnp.where(has_grown, settings.eps**0.5, _DEPENDENT * settings.eps)
        # A variable that enters by its square has no column at zero, and has not run off.
        is_dependent = jnp.any(
            (_model(run).independence < least) & (vectors.flat(_model(run).lengths) > 0)
        )
        return run.check.had_full_rank & is_free & is_dependent

    def is_solved(self, settings: Settings, run: Run, outcome: Outcome) -> Array:
        is_stationary = Method.is_solved(self, settings, run, outcome)
        return is_stationary | super().is_solved(settings, run, outcome)

    def is_described(self, run: Run) -> Vector:
        """One that enters by its square has no column at zero, where its curvature is gᵢ / xᵢ."""

        def is_described(length: Array, grad: Array, x: Array) -> Array:
            return abs(grad) / length <= length * abs(x)

        grad = projected(run.here.x, run.here.grad, run.box)
        return vectors.each(is_described, _model(run).lengths, grad, run.here.x)

    def is_costly(self, run: Run) -> bool:
        return factored.is_costly(_model(run).factor)

    def failures(self, settings: Settings, run: Run) -> Cases:
        # f has lost digits to underflow, while the residuals are more than rounding error.
        value, limits = run.here.value, jnp.finfo(run.radius.dtype)
        sizes = signal(run, run.start) + signal(run, run.here.x)
        is_blind = (value < limits.tiny / limits.eps) & (jnp.sqrt(value) > limits.eps * sizes)
        has_ended = (run.status == Status.STALLED) | (run.status == Status.CONVERGED)
        return [(has_ended & is_blind, Status.UNDERFLOW)]


def _in_new_units(last_lengths: Vector, run: Run) -> Run:
    def unit(scale: Array, length: Array, last: Array, factor: Array) -> Array:
        # With equal units, twin terms that start alike would stay alike, and end on a saddle.
        own = factor**_UNEVENNESS / length
        # A column that was zero said nothing of its variable's unit.
        shortened = jnp.where(last > 0, jnp.minimum(scale, own), own)
        # Without a new Jacobian, a unit that the check has found is left as it is.
        return jnp.where((length > 0) & jnp.isfinite(own) & (length != last), shortened, scale)

    factors = vectors.irregular(run.scale)
    return rescale(vectors.each(unit, run.scale, _model(run).lengths, last_lengths, factors), run)


def _model(run: Run) -> GaussNewton:
    return cast(GaussNewton, run.model)
