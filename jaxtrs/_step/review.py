"""All that is rare in a run: choosing units, planning and judging probes, and renewing the model.

Each part of a review takes in the last evaluation, if that was its own probe. It then either plans
another, or hands over to a later part, which plans its first at once.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._jax.control import when
from jaxtrs._status import Status
from jaxtrs._step import acceptance, trend, zero
from jaxtrs._step.agenda import Agenda, conclude_with_agenda
from jaxtrs._step.check import conjugate, plateau, sequence
from jaxtrs._step.choices import first_of
from jaxtrs._step.noise import leaps
from jaxtrs._step.points import Evaluation
from jaxtrs._step.probe import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Report, Trial
from jaxtrs._step.units import from_pairs, from_probes


def advance(settings: Settings, run: Run, trial: Trial, seen: Evaluation) -> Run:
    """A step and its review, for a caller who owns the loop."""
    return review(settings, *conclude_with_agenda(settings, run, trial, seen))


def review(settings: Settings, run: Run, agenda: Agenda) -> Run:
    """The run with its next evaluation chosen, or with a verdict."""
    report = agenda.report
    run = when(report.is_for(Purpose.START), partial(settings.method.open, settings), run)
    run = when(report.is_model_stale, lambda run: run._replace(model=run.model.renewed()), run)
    run = settings.method.review(partial(_plan, agenda), settings, run)
    has_ended = run.probe.has_verdict & (run.is_live | (run.status == Status.MAXITER))
    return run._replace(status=jnp.where(has_ended, jnp.int32(Status.STALLED), run.status))


def _plan(agenda: Agenda, settings: Settings, old: Run) -> Run:
    """Give each stage its turn, in order. So one can hand over only to another further down."""
    report, last = agenda.report, old.probe
    was_probe, is_entering = (
        report.is_for(Purpose.PROBE),
        agenda.is_due & (agenda.stage != last.stage),
    )
    run = old._replace(probe=vectors.select(is_entering, last.entering(agenda.stage), last))

    def is_turn_of(*stages: Stage) -> Array:
        """Going by the run as the earlier stages have left it."""
        return (was_probe | is_entering) & run.probe.is_at(*stages)

    def is_first(*stages: Stage) -> Array:
        return ~(was_probe & last.is_at(*stages))

    if settings.rules.rescaling:
        run = when(agenda.wants_units & ~run.probe.is_checking, from_pairs.review, run)
    if settings.gtol is None:
        run = when(is_turn_of(Stage.ZERO), partial(zero.plan, settings, is_entering), run)
    if settings.rules.leaps:
        run = when(is_turn_of(Stage.SOUNDING, Stage.LEAP), partial(_leap, report), run)

    has_moved = was_probe & last.is_checking & report.is_accepted
    run = when(has_moved & (report.outcome.drop > 0), partial(sequence.break_off, report), run)
    run = when(is_entering & is_turn_of(Stage.UNITS), partial(sequence.begin, settings), run)
    for stages, plan in [
        ((Stage.OPENING, Stage.UNITS), _find_units),
        ((Stage.ONWARD, Stage.BACK), plateau.plan),
        ((Stage.CONJUGATE, Stage.OPPOSITE), conjugate.plan),
    ]:
        run = when(is_turn_of(*stages), partial(plan, settings, report, is_first(*stages)), run)
    run = when(is_turn_of(Stage.JUDGING), partial(sequence.judge, settings, has_moved), run)
    return when(was_probe | (is_entering & ~is_turn_of(Stage.STEP)), partial(_interrupt, old), run)


def _leap(report: Report, run: Run) -> Run:
    stage = first_of(
        (~report.is_for(Purpose.PROBE), Stage.SOUNDING),
        (run.probe.is_at(Stage.SOUNDING), Stage.LEAP),
        otherwise=Stage.STEP,
    )
    state, offset = leaps.plan(run.leaps, run.here, report, run.probe, stage)
    return run._replace(leaps=state, probe=run.probe.entering(stage)._replace(offset=offset))


def _find_units(settings: Settings, report: Report, is_first: Array, old: Run) -> Run:
    run, found, is_done = from_probes.plan(settings, report, is_first, old)
    checked = sequence.after_units(settings, found, run)
    # Further probes would take a variable that no longer matters far out, to where it does.
    has_dead = plateau.has_dead_variable(settings, found.step, found.change, checked)
    is_done |= (found.natural > 0) & has_dead
    return vectors.select(old.probe.is_at(Stage.UNITS) & is_done, checked, run)


def _interrupt(old: Run, run: Run) -> Run:
    """Measure the next probe, and drop the records that hold only for an unbroken run of steps."""
    probe = run.probe
    drift = leaps.begin(run.here)._replace(doubts=run.leaps.doubts)
    recent = jnp.where(probe.is_pending, acceptance.begin(run.here).recent, run.acceptance.recent)
    return run._replace(
        probe=probe.measured(run.scale),
        acceptance=run.acceptance._replace(recent=recent),
        leaps=vectors.select(old.probe.breaks_drift | probe.breaks_drift, drift, run.leaps),
        trend=run.trend and vectors.select(probe.is_checking, trend.begin(run.here), run.trend),
    )
