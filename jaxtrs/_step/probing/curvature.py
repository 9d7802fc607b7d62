"""Rebuilding the model from probes, whose pairs are too long for rounding to spoil.

Each goes along the part of the gradient that the pairs so far do not explain. These are the
directions of conjugate gradients, which soon dispose of the stiff directions, and so uncover
the slope of a flat one.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._jax.sums import survey
from jaxtrs._step import stopping
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

_MOST_PROBES = 50
_CLEARLY = 8
_DIGITS = 1000  # f must be this many times its error, for its slope to mean anything


def plan(settings: Settings, outcome: Outcome, run: Run) -> Run:
    state, uphill = run.probing, run.model.unexplained(run.g)
    last = vectors.divide(state.offset, run.scale)
    _, (reach, largest) = survey([], [vectors.each(jnp.abs, v) for v in (last, uphill)])
    most = min(run.model.capacity, vectors.size(uphill), _MOST_PROBES)
    is_done = (state.evaluations >= most) | ~(reach > 0) | ~(largest > 0) | outcome.has_failed
    offset = vectors.each(
        lambda scale, up: jnp.where(is_done, 0, -reach * scale * (up / largest)), run.scale, uphill
    )
    is_in_valley = (state.evaluations > 0) & _is_sloping_and_bent(settings, outcome, run)
    state = state._replace(is_stationary=state.is_stationary & ~is_in_valley)
    following = state.entering(jnp.where(run.here.steepness > 0, Stage.CLOSING, Stage.BEYOND))
    # The closing steps may be as long as x itself.
    room = reach / settings.probe_share * vectors.size(uphill) ** 0.5
    return run._replace(
        probing=vectors.select(is_done, following, state)._replace(offset=offset),
        radius=jnp.fmax(run.radius, room),
        progress=stopping.refreshed(run.progress),
    )


def _is_sloping_and_bent(settings: Settings, outcome: Outcome, run: Run) -> Array:
    """Whether the probe went down a valley that turns too sharply for any step to follow.

    Then f has a slope that would use up much of it over the size of x, but is no parabola even
    over a probe. Steps may gain nothing there, though the floor of the valley leads much lower.
    """
    error = run.probing.error + settings.tolerance(run.here.value)
    rise, misfit = -outcome.drop, jnp.abs(outcome.drop - outcome.drop_from_gradients)
    least = jnp.maximum(_CLEARLY * error, jnp.sqrt(error / _CLEARLY) * jnp.sqrt(rise))
    worth = settings.probe_share * jnp.abs(run.here.value) / _CLEARLY
    is_sloping = outcome.descent > jnp.maximum(least, worth)
    # Rounding error in f is no bend. The gradients would not show it, nor would it dwarf the slope.
    is_bent = (misfit > rise / _CLEARLY) & (misfit > _CLEARLY * outcome.descent)
    is_bent &= _CLEARLY * jnp.abs(outcome.curvature) > rise
    return is_sloping & is_bent & (jnp.abs(run.here.value) > _DIGITS * error)
