"""Telling a minimum from a plateau, where f has levelled off on the way to infinity.

Nothing local can, since the gradient and the curvature along a plateau are those along a valley
of equally good minima. But the run did not come by the valley's floor. So one probe goes *beyond*
x, as far again as x is from the start, and finds the variables that no longer matter. A second
takes those *back* to the start. If they mattered there, x is on a plateau.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey
from jaxtrs._step import stopping
from jaxtrs._step.choices import first_of
from jaxtrs._step.points import Point, clip
from jaxtrs._step.probing import closing
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

# In multiples of the rounding error of f: a change that is none, and one that is beyond doubt.
_NO_CHANGE, _CLEAR_CHANGE = 16, 1000
_NEGLIGIBLE_SLOPE = 1e-3  # as a share of the slope that it is compared with


def plan(settings: Settings, outcome: Outcome, is_accepted: Array, run: Run) -> Run:
    state, is_first = run.probing, run.probing.evaluations == 0
    offset = vectors.select(is_first, _beyond(settings, run), _back(settings, run, outcome.point))
    change = jnp.abs(outcome.point.value - run.here.value)
    has_mattered = change > _CLEAR_CHANGE * closing.least_gain(settings, state)
    # With constraints, a probe also fails by leaving them, which says nothing of f.
    has_mattered |= outcome.has_failed & (run.constraints is None)
    # An f that is zero to within rounding is taken to be the least there is.
    is_moot = (jnp.abs(run.here.value) < 4 * state.error) | ~state.is_stationary
    stage = first_of(
        (~is_first & is_accepted, Stage.NONE),
        (state.is_at(Stage.BACK), jnp.where(has_mattered, Stage.PLATEAU, Stage.NO_GAIN)),
        (is_moot | vectors.is_zero(offset) | (~is_first & outcome.has_failed), Stage.NO_GAIN),
        (is_first, Stage.BEYOND),
        otherwise=Stage.BACK,
    )
    goes_on = stage == Stage.NONE
    return run._replace(
        probing=state._replace(
            stage=stage, offset=offset, error=jnp.where(goes_on, 0, state.error)
        ),
        radius=jnp.where(goes_on, outcome.length / 2, run.radius),
        progress=stopping.refreshed(run.progress),
    )


def _beyond(settings: Settings, run: Run) -> Vector:
    """The way that each variable has come, unless going on would cross zero or a bound."""

    def onward(x: Array, start: Array, is_vanishing: Array) -> Array:
        end = x + (x - start)
        end = jnp.where(jnp.sign(end) == jnp.sign(x), end, x)
        return jnp.where(is_vanishing, settings.probe_share * x, end)

    def offset(x: Array, end: Array, allowed: Array) -> Array:
        return jnp.where(end == allowed, end - x, 0)

    end = vectors.each(onward, run.here.x, run.probing.start, _vanishing(settings, run))
    return vectors.each(offset, run.here.x, end, clip(end, run.box))


def _vanishing(settings: Settings, run: Run) -> Vector:
    """The variables that are on their way to zero, like the width of a peak that has been lost.

    A slope is small at any minimum, but theirs are far smaller than the rest. One slope may be so
    by chance, whereas a lost peak takes its position or its height with it.
    """
    x, start, error = run.here.x, run.probing.start, run.probing.error
    slopes = vectors.each(lambda x, start, g: abs((x - start) * g), x, start, run.here.grad)
    usual = jnp.minimum(vectors.max_abs(slopes), error / vectors.size(x))
    nil = jnp.maximum(_NEGLIGIBLE_SLOPE * usual, settings.eps * error)
    lost = vectors.each(lambda slope, x, start: (slope <= nil) & (x != start), slopes, x, start)
    (count,), _ = survey([vectors.each(lambda is_lost: is_lost.astype(nil.dtype), lost)], [])

    def is_vanishing(is_lost: Array, x: Array, start: Array) -> Array:
        has_shrunk = (settings.eps**0.5 * abs(start) < abs(x)) & (2 * abs(x) < abs(start))
        return is_lost & has_shrunk & (count > 1)

    return vectors.each(is_vanishing, lost, x, start)


def _back(settings: Settings, run: Run, beyond: Point) -> Vector:
    """The way back for the variables that did not matter beyond, or for all if f was level."""
    here, error = run.here, run.probing.error
    start, offset = run.probing.start, run.probing.offset
    change = jnp.abs(beyond.value - here.value)
    parts = vectors.multiply(offset, vectors.subtract(beyond.grad, here.grad))
    slopes = vectors.each(jnp.abs, vectors.multiply(offset, beyond.grad))
    (together, apart), (far_slope,) = survey([parts, vectors.each(jnp.abs, parts)], [slopes])
    is_level = change <= _NO_CHANGE * error
    # So is a valley in which the variables undo nearly all that each would do alone.
    is_level |= 2 * jnp.maximum(2 * change, abs(together)) < settings.probe_share * apart
    # If f has changed and is now flat in every variable, the probe has only jumped out of a well.
    has_left = far_slope < _NEGLIGIBLE_SLOPE * change

    def retreat(way: Array, offset: Array, grad: Array, far_grad: Array) -> Array:
        # A vanishing variable went only a share of its way, and a slope would grow over the rest.
        share = jnp.where(offset == 0, 0, abs(offset / way))
        is_idle = (abs(grad) + abs(far_grad)) * abs(way) <= share * error / vectors.size(here.x)
        return jnp.where((is_level & (share > 1 / 2)) | (is_idle & (share > 0) & ~has_left), way, 0)

    return vectors.each(retreat, vectors.subtract(start, here.x), offset, here.grad, beyond.grad)
