"""When to probe, and what follows each probe.

A run that stands still is not yet at a minimum: rounding error in the stiff directions may hide
the slope of the others. So it is *audited* first, by probes that are long enough to rise above
that error. If they lead to a lower f, the run goes on. `Stage` lists the parts of an audit.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.control import when
from jaxtrs._jax.sums import survey
from jaxtrs._step import leaps, rescaling, stopping, trend
from jaxtrs._step.choices import first_of
from jaxtrs._step.points import Point, clip
from jaxtrs._step.probing import plateau, units
from jaxtrs._step.probing.state import Probing, Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Outcome, Purpose, Trial

_UNEVEN_GRADIENT = 30  # its largest entry over its smallest, at which the units are in doubt
_WORTH_RESCALING = 10  # a unit must be this much too short before the user's is given up
_MOST_UNIT_PROBES = 4
_MOST_CURVATURE_PROBES = 50
_CLOSING_STEPS = 8
_MOST_FAILURES, _RETREAT = 6, 1 / 8  # a probe that fails is made again, this much shorter


def is_gain(settings: Settings, state: Probing, outcome: Outcome) -> Array:
    """Whether to move to a probe."""
    margin = jnp.maximum(state.error, settings.rounding_error(outcome.point.value))
    is_lower = outcome.drop > margin + settings.noise_allowance
    return jnp.where(state.is_at(Stage.ZERO), outcome.credit > 0, is_lower)


def advance(
    settings: Settings, old: Run, trial: Trial, outcome: Outcome, is_lengthening: Array, run: Run
) -> Run:
    """The run with its next probe planned, if one is due."""
    is_probe = trial.is_for(Purpose.PROBE)
    is_step = trial.is_for(Purpose.STEP, Purpose.SOUNDING, Purpose.LEAP)
    if old.average is not None:
        is_step &= ~old.average.is_active
    run = _count_closing_step(settings, outcome, is_step & ~is_lengthening, run)
    stage = jnp.where(is_step, _stage_after_step(settings, old, outcome, run), run.probing.stage)
    is_entering = stage != run.probing.stage
    entered = run.probing.entering(stage)._replace(offset=None, start=None)
    small = vectors.select(is_entering, entered, run.probing._replace(offset=None, start=None))
    run = run._replace(probing=small._replace(offset=run.probing.offset, start=run.probing.start))
    return when(is_probe | is_entering, partial(_plan, settings, old, is_probe, outcome), run)


def _count_closing_step(settings: Settings, outcome: Outcome, counts: Array, run: Run) -> Run:
    """An audit that has found a gain is called off."""
    state, value = run.probing, run.here.value
    is_closing = state.is_at(Stage.CLOSING)
    enough = state.error + settings.tolerance(value) + settings.noise_allowance
    has_gained = is_closing & (value < state.value - enough)
    # The steps so far were no guide to the size of those that are needed.
    longest = jnp.where(has_gained, outcome.length, run.progress.longest)
    return run._replace(
        probing=state._replace(
            stage=jnp.where(has_gained, jnp.int32(Stage.NONE), state.stage),
            count=state.count + jnp.int32(is_closing & counts),
            error=jnp.where(has_gained, 0, state.error),
            has_tried_zero=state.has_tried_zero & ~has_gained,
        ),
        progress=run.progress._replace(longest=longest),
    )


def _stage_after_step(settings: Settings, old: Run, outcome: Outcome, run: Run) -> Array:
    state, progress = run.probing, run.progress
    is_flat = run.here.steepness == 0
    is_still = is_flat | stopping.is_at_rest(progress)
    is_closed = state.is_at(Stage.CLOSING) & (is_still | (state.count >= _CLOSING_STEPS))
    # Someone who gave a tolerance wants it met, however short the steps become.
    is_over = is_still & (settings.gtol is None)
    is_over |= stopping.is_idle(progress, run.steps) & (settings.noise == 0)
    is_short = outcome.length <= settings.probe_share * progress.longest
    may_vanish = is_short & (outcome.credit > 0) & ~state.has_tried_zero
    has_first_pair = run.model.is_informed & ~old.model.is_informed
    return first_of(
        (is_closed, Stage.BEYOND),
        (~state.is_at(Stage.NONE), state.stage),
        (is_over if run.trend is None else is_over | run.trend.is_spent, Stage.UNITS),
        (settings.gtol is None and may_vanish, Stage.ZERO),
        (settings.rules.rescaling and has_first_pair, Stage.OPENING),
        otherwise=Stage.NONE,
    )


def _plan(settings: Settings, old: Run, is_probe: Array, outcome: Outcome, run: Run) -> Run:
    state = run.probing
    is_local = state.is_at(Stage.OPENING, Stage.UNITS, Stage.CURVATURE)
    is_retry = is_probe & is_local & outcome.has_failed & (state.failures < _MOST_FAILURES)
    run = run._replace(
        probing=state._replace(
            offset=vectors.times(jnp.where(is_retry, _RETREAT, 1), state.offset),
            failures=jnp.where(is_retry, state.failures + 1, 0),
            count=state.count + jnp.int32(is_probe & ~is_retry),
        )
    )
    for stages, work in [
        ((Stage.OPENING, Stage.UNITS), partial(_find_units, settings, old.here, outcome)),
        ((Stage.ZERO,), partial(_try_zero, settings)),
        ((Stage.CURVATURE,), partial(_rebuild_model, settings, outcome)),
        ((Stage.BACK,), partial(_judge_plateau, old.here, outcome)),
        ((Stage.BEYOND,), partial(_look_beyond, old.here, outcome)),
    ]:
        run = when(run.probing.is_at(*stages) & ~is_retry, work, run)
    # A stored state keeps a probe in the room of these two.
    return run._replace(
        leaps=leaps.begin(run.here)._replace(doubts=run.leaps.doubts),
        trend=run.trend and trend.begin(run.here),
    )


def _find_units(settings: Settings, origin: Point, outcome: Outcome, run: Run) -> Run:
    state, size = run.probing, units.sizes(settings, run.here.x, run.probing.start)
    is_first, is_opening = state.count == 0, state.is_at(Stage.OPENING)
    reading = units.read(settings, origin, outcome.point, run.box, size, run.scale)
    is_read = ~is_first & ~outcome.has_failed & jnp.isfinite(reading.unit)
    first_lengths = vectors.times(_first_reach(settings, outcome, run), run.scale)
    lengths = vectors.select(is_first, first_lengths, reading.lengths)

    # Errors in the gradient would pass for curvature, but the values give them away.
    misfit = jnp.abs(outcome.drop - outcome.drop_from_gradients) - settings.noise_allowance
    is_sound = misfit <= reading.energy / 4 + reading.error + settings.rounding_error(origin.value)
    is_worthwhile = state.has_rescaled | (reading.evidence > _WORTH_RESCALING)
    rescales = is_read & is_worthwhile & (is_sound | ~is_opening)
    is_last = ~is_read | reading.is_settled | (state.count >= _MOST_UNIT_PROBES)
    is_done = jnp.where(is_first, is_opening & ~_is_uneven(origin, run), is_last)
    change = vectors.each(lambda factor: jnp.where(rescales, factor, 1), reading.lengthening)
    run = run._replace(scale=rescaling.limited(vectors.multiply(run.scale, change)))
    forgets = rescales | (is_read & ~is_opening)
    run = when(forgets, partial(_forget, 1 / reading.unit**2), run)

    error = jnp.where(is_read, reading.error, settings.rounding_error(origin.value))
    state = state._replace(
        offset=units.offset(settings, run.here, run.box, size, lengths),
        value=jnp.where(is_first, run.here.value, state.value),
        error=jnp.where(
            is_opening, 0, jnp.where(state.count > 1, jnp.minimum(state.error, error), error)
        ),
        is_stationary=~outcome.has_failed & reading.is_stationary(settings.tolerance(origin.value)),
        has_rescaled=state.has_rescaled | rescales,
    )
    following = state.entering(jnp.where(is_opening, Stage.NONE, Stage.CURVATURE))
    # `_rebuild_model` takes the length of each probe from the last.
    reach = jnp.where(is_read, reading.reach, 0)
    following = following._replace(offset=vectors.times(reach, run.scale))
    return run._replace(probing=vectors.select(is_done, following, state))


def _first_reach(settings: Settings, outcome: Outcome, run: Run) -> Array:
    """A guess at `Reading.reach`, from the model and from the steps so far."""
    from_value = jnp.sqrt(jnp.abs(run.here.value)) / jnp.sqrt(run.model.alpha)
    from_steps = jnp.maximum(run.progress.longest, outcome.length)
    guess = jnp.where(run.progress.longest > 0, jnp.fmin(from_value, from_steps), from_value)
    return settings.probe_share * (guess + settings.eps * from_steps)


def _is_uneven(origin: Point, run: Run) -> Array:
    def entry(old: Array, new: Array, scale: Array) -> Array:
        return scale * jnp.maximum(abs(old), abs(new))

    g = vectors.each(entry, origin.grad, run.here.grad, run.scale)
    _, (most, least) = survey([], [g, vectors.each(lambda g: jnp.where(g > 0, -g, -jnp.inf), g)])
    return most > -least * _UNEVEN_GRADIENT


def _forget(alpha: Array, run: Run) -> Run:
    model = run.model.emptied(alpha, run.g)
    # The steps so far suited the old units, so allow the model's own.
    wanted = jnp.minimum(model.g_norm / alpha, jnp.abs(run.here.value) / model.g_norm)
    return run._replace(model=model, radius=jnp.fmax(run.radius, wanted))


def _try_zero(settings: Settings, run: Run) -> Run:
    """Near a minimum at zero, rounding never stops x from shrinking. So try zero itself."""
    state, x = run.probing, run.here.x
    small = vectors.times(settings.probe_share**0.5 * run.progress.longest, run.scale)
    end = vectors.each(lambda x, small: jnp.where(abs(x) <= small, 0, x), x, small)
    offset = vectors.subtract(clip(end, run.box), x)
    is_done = (state.count > 0) | _is_zero(offset)
    stage = jnp.where(is_done, jnp.int32(Stage.NONE), state.stage)
    return run._replace(
        probing=state._replace(stage=stage, offset=offset, has_tried_zero=jnp.bool_(True))
    )


def _rebuild_model(settings: Settings, outcome: Outcome, run: Run) -> Run:
    """Probe along the part of the gradient that is still unexplained, as conjugate gradients do."""
    state, direction = run.probing, run.model.unexplained(run.g)
    last = vectors.each(jnp.abs, vectors.divide(state.offset, run.scale))
    _, (reach, largest) = survey([], [last, vectors.each(jnp.abs, direction)])
    offset = vectors.multiply(
        run.scale, vectors.times(-reach, vectors.times(1 / largest, direction))
    )
    most = min(run.model.capacity, vectors.size(direction), _MOST_CURVATURE_PROBES)
    is_done = (state.count >= most) | ~(reach * (largest / largest) > 0) | outcome.has_failed
    following = jnp.where(run.here.steepness > 0, Stage.CLOSING, Stage.BEYOND)
    room = reach / settings.probe_share * vectors.size(direction) ** 0.5
    return run._replace(
        probing=state._replace(
            stage=jnp.where(is_done, jnp.int32(following), state.stage),
            count=jnp.where(is_done, 0, state.count),
            offset=vectors.each(lambda block: jnp.where(is_done, 0, block), offset),
        ),
        radius=jnp.fmax(run.radius, room),
        progress=stopping.refreshed(run.progress),
    )


def _look_beyond(origin: Point, outcome: Outcome, run: Run) -> Run:
    state, is_first = run.probing, run.probing.count == 0
    onward = plateau.beyond(run.here.x, state.start, run.box)
    back = plateau.back(origin, outcome.point, state.offset, state.error)
    offset = vectors.select(is_first, onward, back)
    # An f that is zero to within rounding is taken to be the least there is.
    is_moot = (jnp.abs(run.here.value) < state.error) | ~state.is_stationary
    stage = first_of(
        (~is_first & (run.here.value < origin.value), Stage.NONE),
        (is_moot | _is_zero(offset) | (~is_first & outcome.has_failed), Stage.NO_GAIN),
        (is_first, Stage.BEYOND),
        otherwise=Stage.BACK,
    )
    return _after_long_probe(outcome, stage, run._replace(probing=state._replace(offset=offset)))


def _judge_plateau(origin: Point, outcome: Outcome, run: Run) -> Run:
    stage = first_of(
        (run.here.value < origin.value, Stage.NONE),
        (plateau.has_mattered(origin, outcome.point, run.probing.error), Stage.PLATEAU),
        otherwise=Stage.NO_GAIN,
    )
    return _after_long_probe(outcome, stage, run)


def _after_long_probe(outcome: Outcome, stage: Array, run: Run) -> Run:
    return run._replace(
        probing=run.probing._replace(
            stage=stage, error=jnp.where(stage == Stage.NONE, 0, run.probing.error)
        ),
        radius=jnp.where(stage == Stage.NONE, outcome.length / 2, run.radius),
        progress=stopping.refreshed(run.progress),
    )


def _is_zero(v: Vector) -> Array:
    return vectors.every(vectors.each(lambda block: block == 0, v))
