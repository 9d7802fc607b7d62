"""The method for residuals, whose Jacobian tells at once much of what others need probes for.

Each variable's unit is the change that moves the residuals by one, at the steepest that they have
been so far (Moré, 1978). And x is stationary if the residuals are orthogonal to all that the
variables can do to them. Neither depends on the user's units.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.fallback import fall_back
from jaxtrs._models.gauss_newton import GaussNewton
from jaxtrs._models.model import Prediction
from jaxtrs._status import Status
from jaxtrs._step import radius
from jaxtrs._step.check import rounding
from jaxtrs._step.inside_bounds import Move
from jaxtrs._step.methods.plain import Cases, Method, Step, Tangent
from jaxtrs._step.points import Evaluation, projected
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Report, Trial
from jaxtrs._step.units.change import rescale
from jaxtrs._subproblem import factored

# The first radius is the size of x, or failing that, these multiples of the residuals' length.
_LEAST_RADIUS, _RADIUS_FROM_ZERO = 1e-3, 100
_SMALL_GAIN = 1 / 256  # of f's rounding error: x is then off by √eps of its standard error, or so
_TOLERANCE_SHARE = 0.1  # since JᵀJ may overstate the curvature
_UNEVENNESS = 0.25
_DEPENDENT, _INDEPENDENT = 30, 1000  # a Jacobian's `independence`, in multiples of eps


@dataclasses.dataclass(frozen=True)
class Jacobian(Method):
    least_value: ClassVar[float] = 0.0

    def take_jacobian(self, settings: Settings, run: Run, jacobian: Any) -> Run:
        return run._replace(model=_model(run).with_jacobian(jacobian))

    def open(self, settings: Settings, run: Run) -> Run:
        run = _in_new_units(vectors.zeros_like(run.scale), run)
        size, misfit = _signal(run, run.here.x), jnp.sqrt(run.here.value)
        least = jnp.where(size > 0, _LEAST_RADIUS, _RADIUS_FROM_ZERO) * misfit
        return radius.opening(settings, jnp.maximum(size, least), run)

    def propose(self, settings: Settings, run: Run) -> tuple[Move, None]:
        def step() -> Move:
            return Method.propose(self, settings, run)[0]

        if not factored.is_costly(_model(run).factor):
            return step(), None
        # A probe has no use for the step, which may take a factorisation.
        still, zero = vectors.zeros_like(run.scale), jnp.zeros_like(run.radius)
        is_wanted = run.is_evaluated & run.is_live & ~run.probe.is_pending
        return fall_back(is_wanted, step, Move(run.here.x, Prediction(still, zero, zero))), None

    def ceiling(self, settings: Settings, run: Run, purpose: Array) -> Array:
        """No lower than any f that `step` would accept. Fits have no noise, and no rising steps."""
        value = run.here.value
        rise = jnp.where(
            run.probe.is_checking,
            -rounding.least(settings, value, run.error),
            2 * rounding.bound(settings, value, run.error),
        )
        is_free = (purpose == Purpose.START) | run.probe.is_at(Stage.OPPOSITE)  # for a detour
        ceiling = jnp.where(is_free, jnp.inf, value + rise)
        return jnp.where(purpose == Purpose.NONE, -jnp.inf, ceiling)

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
        """Whether the model's minimum is too little lower to matter, or for rounding to show."""
        here, box = run.here, run.box
        gain = _model(run).gain_left(here.grad, box and box.free(here.x, here.grad), here.value)
        enough = _TOLERANCE_SHARE * settings.tolerance(here.value)
        if settings.gtol is not None:
            return (gain <= enough) & (enough > 0)
        exact_fit = 2 * (settings.eps * _signal(run, here.x)) ** 2  # its f, once x is rounded
        is_exact = (jnp.maximum(gain, outcome.predicted) <= exact_fit) & jnp.isfinite(exact_fit)
        is_small = gain <= _SMALL_GAIN * settings.eps * here.value
        is_level = (is_exact | is_small) & _is_each_settled(settings, run)
        return is_level | ((gain <= enough) & (enough > 0)) | (here.steepness == 0)

    def knows_curvatures(self, run: Run) -> Array:
        return vectors.every(_is_described(run))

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

        return vectors.each(change, _is_described(run), _model(run).lengths, s, z)

    def tangent(self, run: Run, free: Vector | None) -> Tangent:
        project, is_described = super().tangent(run, free).project, _is_described(run)
        known = is_described if free is None else vectors.each(jnp.logical_and, is_described, free)

        def precondition(v: Vector) -> Vector:
            """The probes have given the other variables units in which their curvature is one."""
            solved = _model(run).floored_inverse_times(vectors.mask(known, v), known)
            return project(vectors.each(jnp.where, is_described, solved, v))

        return Tangent(project, precondition)

    def failures(self, settings: Settings, run: Run) -> Cases:
        # f has lost digits to underflow, while the residuals are more than rounding error.
        value, limits = run.here.value, jnp.finfo(run.radius.dtype)
        sizes = _signal(run, run.start) + _signal(run, run.here.x)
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


def _is_described(run: Run) -> Vector:
    """The variables whose curvature JᵀJ can stand for, at a standstill.

    One that enters by its square has no column at zero, and its curvature is then gᵢ / xᵢ.
    """

    def is_described(length: Array, grad: Array, x: Array) -> Array:
        return abs(grad) / length <= length * abs(x)

    here = run.here
    grad = projected(here.x, here.grad, run.box)
    return vectors.each(is_described, _model(run).lengths, grad, here.x)


def _is_each_settled(settings: Settings, run: Run) -> Array:
    """Whether no variable has far to go. f may not show it, if others' residuals are far larger."""

    def is_near(g: Array, scale: Array, length: Array, x: Array, start: Array) -> Array:
        return abs(g) <= settings.eps**0.5 * (scale * length) * (
            length * jnp.maximum(abs(x), abs(start))
        )

    figures = run.g, run.scale, _model(run).lengths, run.here.x, run.start
    return vectors.every(vectors.each(is_near, *figures))


def _signal(run: Run, x: Vector) -> Array:
    """The size of x, with each variable measured by what it does to the residuals."""
    return vectors.norm(vectors.multiply(_model(run).lengths, x))


def _model(run: Run) -> GaussNewton:
    return cast(GaussNewton, run.model)
