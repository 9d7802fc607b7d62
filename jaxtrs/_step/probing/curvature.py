"""Rebuilding the model from probes, whose pairs are too long for rounding to spoil.

Each goes along the part of the gradient that the pairs so far do not explain. These are the
directions of conjugate gradients, which soon dispose of the stiff directions, and so uncover
the slope of a flat one.
"""

import jax.numpy as jnp

from jaxtrs._arrays import vectors
from jaxtrs._jax.sums import survey
from jaxtrs._step import stopping
from jaxtrs._step.probing import closing
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome

_MOST_PROBES = 50


def plan(settings: Settings, outcome: Outcome, run: Run) -> Run:
    state, uphill = run.probing, run.model.unexplained(run.g)
    last = vectors.divide(state.offset, run.scale)
    _, (reach, largest) = survey([], [vectors.each(jnp.abs, v) for v in (last, uphill)])
    most = min(run.model.capacity, vectors.size(uphill), _MOST_PROBES)
    is_done = (state.evaluations >= most) | ~(reach > 0) | ~(largest > 0) | outcome.has_failed
    offset = vectors.each(
        lambda scale, up: jnp.where(is_done, 0, -reach * scale * (up / largest)), run.scale, uphill
    )
    following = state.entering(jnp.where(run.here.steepness > 0, Stage.CLOSING, Stage.BEYOND))
    # The closing steps may be as long as x itself.
    room = reach / settings.probe_share * vectors.size(uphill) ** 0.5
    # Beside a far longer step of the past, they would pass for no steps at all.
    yardstick = jnp.where(closing.is_narrow(settings, state), settings.eps * room, room)
    longest = jnp.minimum(run.progress.longest, jnp.where(yardstick > 0, yardstick, jnp.inf))
    return run._replace(
        probing=vectors.select(is_done, following, state)._replace(offset=offset),
        radius=jnp.fmax(run.radius, room),
        progress=stopping.refreshed(run.progress)._replace(longest=longest),
    )
