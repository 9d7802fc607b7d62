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
_NEGLIGIBLE_SLOPE = 1e-3  # at the far end of a probe, as a share of the mean slope along it
_FAR_FLATTER = 1000  # than a minimum, whose slope is near the rounding error too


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
    """The way that each variable has come, unless going on would cross zero or a bound.

    An idle one that has shrunk goes on towards zero instead, like the width of a vanished peak.
    """

    def onward(x: Array, start: Array, grad: Array) -> Array:
        end = x + (x - start)
        end = jnp.where(jnp.sign(end) == jnp.sign(x), end, x)
        is_idle = _is_idle(run, _FAR_FLATTER * abs(grad), x - start)
        has_shrunk = (settings.eps**0.5 * abs(start) < abs(x)) & (2 * abs(x) < abs(start))
        return jnp.where(has_shrunk & is_idle, settings.probe_share * x, end)

    def offset(x: Array, end: Array, allowed: Array) -> Array:
        return jnp.where(end == allowed, end - x, 0)

    end = vectors.each(onward, run.here.x, run.probing.start, run.here.grad)
    return vectors.each(offset, run.here.x, end, clip(end, run.box))


def _back(settings: Settings, run: Run, beyond: Point) -> Vector:
    """The way back for the variables that did not matter beyond, or for all if f was level."""
    here, start, offset = run.here, run.probing.start, run.probing.offset
    change = jnp.abs(beyond.value - here.value)
    parts = vectors.multiply(offset, vectors.subtract(beyond.grad, here.grad))
    slopes = vectors.each(jnp.abs, vectors.multiply(offset, beyond.grad))
    (together, apart), (far_slope,) = survey([parts, vectors.each(jnp.abs, parts)], [slopes])
    is_level = change <= _NO_CHANGE * run.probing.error
    # So is a valley in which the variables undo nearly all that each would do alone.
    is_level |= jnp.maximum(2 * change, abs(together)) < settings.probe_share * apart
    # If f has changed and is now flat in every variable, the probe has only jumped out of a well.
    has_left = far_slope < _NEGLIGIBLE_SLOPE * change

    def retreat(way: Array, offset: Array, grad: Array, far_grad: Array) -> Array:
        # A variable that went towards zero went only part of its way, and a slope would grow.
        stretch = abs(way / offset)
        is_idle = _is_idle(run, stretch * (abs(grad) + abs(far_grad)), way) & ~has_left
        return jnp.where((is_level & (stretch < 2)) | is_idle, way, 0)

    return vectors.each(retreat, vectors.subtract(start, here.x), offset, here.grad, beyond.grad)


def _is_idle(run: Run, slope: Array, way: Array) -> Array:
    """Whether this slope, kept up all the way, would change f by no more than rounding does."""
    return slope * abs(way) <= run.probing.error / vectors.size(run.here.x)
