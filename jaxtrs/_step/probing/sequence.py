"""When to probe, and what follows each probe.

A run that stands still is not yet at a minimum: rounding error in the stiff directions may hide
the slope of the others. So it is *audited* first, by probes that are long enough to rise above
that error. If they lead to a lower f, the run goes on. `Stage` lists the parts of an audit.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._jax.control import when
from jaxtrs._step import leaps, stopping, trend
from jaxtrs._step.choices import first_of
from jaxtrs._step.probing import closing, curvature, plateau, units, zero
from jaxtrs._step.probing.state import Probing, Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Trial

_MOST_REPEATS = 6
_SHORTER, _LONGER = 1 / 8, 32  # factors for a probe that has to be repeated
_FAR_MORE = 4
_CANCELLATION = 64  # how much more than its usual rounding error f may have


def is_gain(settings: Settings, state: Probing, outcome: Outcome) -> Array:
    """Whether to move to a probe. Those for the units are read from the point they left."""
    margin = jnp.maximum(state.error, settings.rounding_error(outcome.point.value))
    is_lower = outcome.drop > margin + settings.noise_allowance
    is_lower &= ~state.is_at(Stage.OPENING, Stage.UNITS)
    return jnp.where(state.is_at(Stage.ZERO), outcome.credit > 0, is_lower)


def settle(settings: Settings, is_solved: Array, is_in_doubt: Array, run: Run) -> Run:
    """End a run that is known to be at a minimum, or if there is doubt, have it audited now."""
    state = run.probing
    is_solved &= state.is_at(Stage.NONE)
    stage = jnp.where(is_in_doubt, jnp.int32(Stage.WANTED), jnp.int32(Stage.NO_GAIN))
    state = state._replace(
        stage=jnp.where(is_solved, stage, state.stage),
        is_stationary=is_solved | state.is_stationary,
        is_lenient=jnp.where(is_solved, settings.tolerance(run.here.value) > 0, state.is_lenient),
    )
    return run._replace(probing=state)


def advance(
    settings: Settings,
    old: Run,
    trial: Trial,
    outcome: Outcome,
    is_accepted: Array,
    is_lengthening: Array,
    run: Run,
) -> Run:
    """The run with its next probe planned, if one is due."""
    is_probe = trial.is_for(Purpose.PROBE)
    is_step = trial.is_for(Purpose.STEP, Purpose.SOUNDING, Purpose.LEAP)
    if old.average is not None:
        is_step &= ~old.average.is_active
    run = closing.record(settings, old, outcome, is_step, is_accepted, is_lengthening, run)
    stage = _stage_after_step(settings, old, outcome, run)
    is_entering = is_step & (stage != run.probing.stage)

    def plan(run: Run) -> Run:
        entered = vectors.select(is_entering, run.probing.entering(stage), run.probing)
        return _plan(settings, outcome, is_probe, is_accepted, run._replace(probing=entered))

    return when(is_probe | is_entering, plan, run)


def _stage_after_step(settings: Settings, old: Run, outcome: Outcome, run: Run) -> Array:
    state, progress = run.probing, run.progress
    # With constraints, a Lagrangian that is flat may still leave a gap to close.
    is_still = stopping.is_at_rest(progress) | (run.constraints is None and run.here.steepness == 0)
    is_closed = state.is_at(Stage.CLOSING) & (is_still | closing.is_over(settings, state))
    # Someone who gave a tolerance wants it met, however short the steps become.
    is_over = is_still & (settings.gtol is None)
    is_over |= stopping.is_idle(progress, run.steps) & (settings.noise == 0)
    has_first_pair = run.model.is_informed & ~old.model.is_informed
    return first_of(
        (is_closed, Stage.BEYOND),
        (state.is_at(Stage.WANTED), Stage.UNITS),
        (~state.is_at(Stage.NONE), state.stage),
        (is_over if run.trend is None else is_over | run.trend.is_spent, Stage.UNITS),
        (settings.rules.rescaling and has_first_pair, Stage.OPENING),
        (settings.gtol is None and zero.is_worth_trying(settings, outcome, run), Stage.ZERO),
        otherwise=Stage.NONE,
    )


def _plan(
    settings: Settings, outcome: Outcome, is_probe: Array, is_accepted: Array, run: Run
) -> Run:
    state = run.probing
    is_local = is_probe & state.is_at(Stage.OPENING, Stage.UNITS, Stage.CURVATURE)
    is_spoilt = is_local & (outcome.has_failed | _is_too_long(settings, outcome))
    is_falling = is_local & state.is_at(Stage.CURVATURE) & ~outcome.has_failed
    is_falling &= closing.is_still_falling(settings, state, outcome)
    # The stages treat such a probe as one that failed.
    outcome = outcome._replace(drop=jnp.where(is_spoilt, -jnp.inf, outcome.drop))
    is_short = is_local & state.is_at(Stage.CURVATURE) & _is_too_short(outcome)
    is_repeated = (is_spoilt | is_short) & (state.repeats < _MOST_REPEATS)
    factor = jnp.where(is_repeated, jnp.where(is_spoilt, _SHORTER, _LONGER), 1)
    state = state._replace(
        offset=vectors.times(factor.astype(run.radius.dtype), state.offset),
        repeats=jnp.where(is_repeated, state.repeats + 1, 0),
        evaluations=state.evaluations + jnp.int32(is_probe & ~is_repeated),
        is_stationary=state.is_stationary & ~is_falling,
    )
    run = run._replace(probing=state)
    # A stage that is done hands over to a later one, which plans its first probe at once.
    for stages, plan in [
        ((Stage.ZERO,), partial(zero.plan, settings)),
        ((Stage.OPENING, Stage.UNITS), partial(units.plan, settings, outcome)),
        ((Stage.CURVATURE,), partial(curvature.plan, settings, outcome)),
        ((Stage.BEYOND, Stage.BACK), partial(plateau.plan, settings, outcome, is_accepted)),
    ]:
        run = when(run.probing.is_at(*stages) & ~is_repeated, plan, run)
    # A probe breaks the drift, and an audit the trend.
    fresh = leaps.begin(run.here)._replace(doubts=run.leaps.doubts)
    run = run._replace(leaps=vectors.select(is_probe | run.probing.is_due, fresh, run.leaps))
    if run.trend is None:
        return run
    return run._replace(
        trend=vectors.select(run.probing.is_audit, trend.begin(run.here), run.trend)
    )


def _is_too_long(settings: Settings, outcome: Outcome) -> Array:
    """Whether f has changed by far more than the gradients at the two ends account for."""
    error = _CANCELLATION * settings.rounding_error(outcome.point.value) + settings.noise_allowance
    error += settings.tolerance(outcome.point.value)
    # Curving down explains no rise, and curving up no fall.
    bend = jnp.maximum(-jnp.sign(outcome.drop) * outcome.curvature, 0)
    accounted = jnp.abs(outcome.descent) + bend
    return jnp.abs(outcome.drop) > _FAR_MORE * accounted + error


def _is_too_short(outcome: Outcome) -> Array:
    """Whether f was still falling at the end, almost as steeply as at first."""
    return (outcome.drop > 0) & (_FAR_MORE * jnp.abs(outcome.curvature) < outcome.descent)
