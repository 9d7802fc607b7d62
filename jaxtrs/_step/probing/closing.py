"""The ordinary steps that close an audit, and what they must gain for the run to go on.

Where two values differ by no more than the rounding error that the audit has measured, these steps
are judged by the gradients. In a *narrow* valley, whose walls are so steep that this error is far
more than any one step can gain, so is their total gain. The gradients still lead along such a
valley, though slowly, so there the audit allows many more steps.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._step.probing.state import Probing, Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

_STEPS, _STEPS_IF_NARROW = 8, 64
_SURE_GAIN_POWER = 0.6  # of eps: relative to f, a gain that counts however large the error is
_MARGIN = 2
_FAR = 0.01  # as a share of the size of x: how far a slope must last to rule out a minimum
_TRIFLE = 1 / 16  # of the least gain


def least_gain(settings: Settings, state: Probing) -> Array:
    """The least fall in f that is beyond doubt, going by the values or else by the gradients."""
    value = jnp.abs(state.value)
    # Terms that give a sum of squares this error make its gradients promise about error² / f.
    spurious = _MARGIN * state.error * (state.error / value)
    return jnp.fmin(state.error, settings.eps**_SURE_GAIN_POWER * value + spurious)


def is_narrow(settings: Settings, state: Probing) -> Array:
    """Whether the rounding error of f hides gains that matter."""
    value, error = state.value, state.error
    matters = settings.eps**_SURE_GAIN_POWER * jnp.abs(value) + _overlooked(settings, value)
    is_zero = (value >= 0) & (value <= _MARGIN * error)  # which is taken to be the least there is
    return (error > matters) & ~is_zero


def is_trifle(settings: Settings, state: Probing, outcome: Outcome) -> Array:
    """Whether a step along a narrow valley is too small for even the gradients to judge.

    It is taken, and keeps the radius. Otherwise chance would soon shrink the steps to nothing.
    """
    change = jnp.maximum(outcome.predicted, jnp.abs(outcome.credit))
    is_small = change < _TRIFLE * least_gain(settings, state)
    return state.is_at(Stage.CLOSING) & is_narrow(settings, state) & is_small


def is_still_falling(settings: Settings, state: Probing, outcome: Outcome) -> Array:
    """Whether the gradients at both ends of a probe say that f falls, and will for a long way.

    Then x is no minimum, though cancellation within f may keep the values from showing it.
    """
    enough = least_gain(settings, state) + _overlooked(settings, state.value)
    is_steady = _FAR * abs(outcome.curvature) < settings.probe_share * outcome.descent
    return (outcome.descent > enough) & is_steady


def is_over(settings: Settings, state: Probing) -> Array:
    return state.evaluations >= jnp.where(is_narrow(settings, state), _STEPS_IF_NARROW, _STEPS)


def record(
    settings: Settings,
    old: Run,
    outcome: Outcome,
    is_step: Array,
    is_accepted: Array,
    is_lengthening: Array,
    run: Run,
) -> Run:
    """Count the step, and call off an audit that has found a gain."""
    state, value = run.probing, run.here.value
    is_closing = is_step & state.is_at(Stage.CLOSING)
    # Moving the mark by each step's rounding error leaves only the gains between it and f.
    # Outside a narrow valley f can speak for itself, and a wrong gradient would gain for ever.
    is_credited = is_closing & is_accepted & is_narrow(settings, state)
    mark = state.value + jnp.where(is_credited, outcome.credit - outcome.drop, 0)
    enough = least_gain(settings, state) + _overlooked(settings, value)
    has_gained = is_closing & (value < mark - enough)
    # A step that was too short, or too long to show the gain that it promised, is no evidence.
    counts = is_closing & ~is_lengthening & (is_accepted | ~(outcome.predicted > enough))
    keeps_radius = is_step & is_trifle(settings, state, outcome)
    # After a gain, the steps so far were no guide to the size of those that are needed.
    longest = jnp.where(has_gained, outcome.length, run.progress.longest)
    return run._replace(
        probing=state._replace(
            stage=jnp.where(has_gained, jnp.int32(Stage.NONE), state.stage),
            evaluations=state.evaluations + jnp.int32(counts),
            value=mark,
            error=jnp.where(has_gained, 0, state.error),
            has_tried_zero=state.has_tried_zero & ~has_gained,
        ),
        radius=jnp.where(keeps_radius, jnp.maximum(run.radius, old.radius), run.radius),
        progress=run.progress._replace(longest=longest),
    )


def _overlooked(settings: Settings, value: Array) -> Array:
    return settings.tolerance(value) + settings.noise_allowance
