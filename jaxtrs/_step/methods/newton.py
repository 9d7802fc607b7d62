"""Newton's method for few unknowns, whose Hessian comes with each point.

Each variable's unit is the change that raises f by about one, at the greatest curvature that it
has had so far. So the steps do not depend on the user's units, and a variable that has ceased to
matter is not thrown far away. A *length* is one over a unit, like that of a Jacobian's column.
"""

import dataclasses
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import Vector, flat, reciprocal
from jaxtrs._models.newton import Newton
from jaxtrs._step import radius
from jaxtrs._step.check import near_bounds, reading, rounding
from jaxtrs._step.methods.informed import Informed
from jaxtrs._step.methods.plain import Step
from jaxtrs._step.points import Evaluation, projected
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Report, Trial
from jaxtrs._step.units.change import rescale

_WITHIN = 0.85  # of the radius: no shorter step has been cut by it
_LONGER = 2  # times the last step: the longest next one for which that vouches
_ROOM = 2  # the first radius, in Newton steps


@dataclasses.dataclass(frozen=True)
class FullNewton(Informed):
    takes_secants: ClassVar[bool] = False  # the flattest direction is the first that it probes

    def resumed(self, run: Run) -> Run:
        return _with(run, products=jnp.int32(run.size))

    def take_jacobian(self, settings: Settings, run: Run, jacobian: Any) -> Run:
        return _with(super().take_jacobian(settings, run, jacobian), H_before=0 * jacobian)

    def open(self, settings: Settings, run: Run) -> Run:
        """Newton's own step is tried first, if there is one."""
        given, here, box = run.scale, run.here, run.box
        run = _in_new_units(settings, _first_lengths(settings, run), run)
        # The user's radius is in the user's units.
        run = radius.stretched(1 / vectors.max_abs(vectors.divide(run.scale, given)), run)
        step, is_definite = _model(run).newton_step(run.g, box and box.free(here.x, here.grad))
        length = jnp.where(is_definite, _ROOM * step.length, run.model.g_norm)
        return radius.opening(settings, jnp.where(length > 0, length, _root_of_worth(run)), run)

    def conclude(
        self, step: Step, settings: Settings, old: Run, trial: Trial, seen: Evaluation
    ) -> tuple[Run, Report]:
        run, report = step(settings, old, trial, seen)
        is_formed = ~trial.is_for(Purpose.NONE) & (seen.is_spared is None or ~seen.is_spared)
        run = _with(run, products=_model(run).products + run.size * jnp.int32(is_formed))
        lengths = jnp.maximum(flat(_model(run).lengths), 1 / flat(run.scale))
        has_moved = report.is_accepted & trial.is_for(Purpose.STEP)
        is_whole = has_moved & (trial.prediction.length < old.radius * _WITHIN)
        noted = _with(
            vectors.select(has_moved, _in_new_units(settings, lengths, run), run),
            H_before=jnp.where(is_whole, _model(old).H, 0),
            last_gain=trial.prediction.reduction,
        )
        return vectors.select(report.is_accepted, noted, run), report

    def proven_decrement(self, settings: Settings, run: Run) -> Array:
        """Kantorovich's theorem puts a minimum nearby, if H changes little over Newton's step.

        The last step has measured that, unless the next would be much longer. On a plateau, or at
        a singular point, each step takes a good part of some curvature away. But rounding can
        stop the steps there too, so f must also rise clearly within the size of x.
        """
        model, here, box = _model(run), run.here, run.box
        gain = model.gain_left(here.grad, box and box.free(here.x, here.grad), here.value)
        free = near_bounds.free(settings, jnp.bool_(True), run)  # also those that are barely held
        least = reading.aim(settings, run) / run.check.span / run.check.span
        is_proven = (gain <= _LONGER**2 * model.last_gain) & model.is_steady(free, least)
        return jnp.where(is_proven & self.knows_curvatures(run), gain, jnp.inf)

    def is_described(self, run: Run) -> Vector:
        return vectors.each(lambda h: h > 0, vectors.unflat(jnp.diagonal(_model(run).H), run.scale))

    def is_costly(self, run: Run) -> bool:
        return not factors.is_small(_model(run).H)


def _first_lengths(settings: Settings, run: Run) -> Array:
    """One over each unit. A curvature may be small only for now, so two other limits apply.

    A variable changes f by its whole worth no later than its slope says, or than it has moved by
    its own size. A start that is far too small to be a size stands for zero.
    """
    root, size = _root_of_worth(run), abs(flat(run.here.x))
    lengths = jnp.maximum(flat(_model(run).lengths), _slopes(run) / root)
    by_size = root * reciprocal(size)
    is_size = (lengths == 0) | (settings.eps**0.5 * by_size < lengths)
    return jnp.maximum(lengths, jnp.where(is_size, by_size, 0))


def _in_new_units(settings: Settings, lengths: Array, run: Run) -> Run:
    """Of two variables that are coupled beyond their own curvatures, the less known gives way."""
    evidence = _slopes(run) * reciprocal(lengths) + lengths * abs(flat(run.here.x))
    coupled = abs(_model(run).H) * reciprocal(lengths)[None]
    coupled = jnp.where(evidence[None] >= evidence[:, None], coupled, 0)
    lengths = jnp.maximum(lengths, jnp.max(coupled, axis=1))
    units = jnp.where(lengths > 0, 1 / lengths, flat(run.scale))
    run = rescale(vectors.unflat(units, run.scale), run)
    size = vectors.norm(vectors.divide(run.here.x, run.scale))
    return _with(run, g_error=rounding.of_gradient(settings, run.here.value, run.model.alpha, size))


def _root_of_worth(run: Run) -> Array:
    """The worth of f is its size, or if that is zero by chance, that of its terms."""
    worth = abs(run.here.value) + jnp.sum(_slopes(run) * abs(flat(run.here.x)))
    return jnp.where(worth > 0, jnp.sqrt(worth), 1)


def _slopes(run: Run) -> Array:
    return abs(flat(projected(run.here.x, run.here.grad, run.box)))


def _with(run: Run, **changes: Any) -> Run:
    return run._replace(model=dataclasses.replace(_model(run), **changes))


def _model(run: Run) -> Newton:
    return cast(Newton, run.model)
