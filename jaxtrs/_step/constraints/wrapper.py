"""The ordinary step, made on the merit function.

Between steps a run holds f and its gradient. They are turned into the merit function for one
step, whose prices are new each time, and back again after it.
"""

import dataclasses
from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul, reciprocal
from jaxtrs._jax.control import when
from jaxtrs._step.constraints import feasibility, merit, opening, probes
from jaxtrs._step.constraints.state import Constraints, Fallback, Plan, Prices
from jaxtrs._step.noise_floor import Step
from jaxtrs._step.points import Evaluation, Point, make_point, nowhere
from jaxtrs._step.probing import sequence
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Report, Trial

_LEAST_CURVATURE = 0.1  # the share of the model's that a pair is given


def step_on_merit(
    step: Step, settings: Settings, old: Run, trial: Trial, seen: Evaluation
) -> tuple[Run, Report]:
    state, plan = old.constraints, trial.plan
    assert state is not None and plan is not None
    is_step = trial.is_for(Purpose.STEP)
    unpenalised = Prices(state.y, jnp.zeros_like(state.y), state.leftover)
    prices = vectors.select(is_step, plan.prices, unpenalised)
    before, after = _on_merit(settings, old, trial, prices, seen)
    priced = _moved_to(old, make_point(old.here.x, before, old.box))
    run, report = step(_with_ftol_of_f(settings, old.here, priced.here), priced, trial, after)

    slopes = jnp.where(trial.is_for(Purpose.START, Purpose.STEP), abs(flat(seen.grad)), 0)
    state = state._replace(
        rows=vectors.select(report.is_accepted, seen.jacobian, state.rows),
        y=prices.y,
        leftover=prices.leftover,
        softness=jnp.where(is_step, plan.softness, state.softness),
        slopes=jnp.fmax(state.slopes, jnp.where(slopes < jnp.inf, slopes, 0)),
    )
    there = Point(trial.x, seen.value, seen.grad, seen.aux, old.here.steepness)
    here = vectors.select(report.is_accepted, there, old.here)
    run = arrive(settings, here, state, _moved_to(run, here))
    run = when(trial.is_for(Purpose.START), partial(opening.begin, settings), run)
    is_solved = is_step & (settings.gtol is None) & feasibility.is_balanced(settings, run)
    return sequence.settle(settings, is_solved, jnp.bool_(False), run), report


def _on_merit(
    settings: Settings, run: Run, trial: Trial, prices: Prices, seen: Evaluation
) -> tuple[Evaluation, Evaluation]:
    """The merit function at the current point, and at the trial point."""
    assert run.constraints is not None
    here, rows = run.here, run.constraints.rows
    # With this added, the size of φ tells of its rounding error, even if f is zero by chance.
    offset = jnp.sum(abs(prices.y) * feasibility.breadths(rows, flat(here.x)))
    offset = jnp.where(here.value < 0, -offset, offset)
    before = merit.priced(prices, rows, Evaluation(here.value, here.grad, here.aux), offset)
    after = merit.priced(prices, seen.jacobian, seen, offset)
    after = after._replace(change=_lagrangian_change(run, trial, seen))
    as_probe = partial(probes.shown, settings, run, trial, seen.jacobian, before)
    return before, when(trial.is_for(Purpose.PROBE), as_probe, after)


def _with_ftol_of_f(settings: Settings, plain: Point, priced: Point) -> Settings:
    if settings.ftol is None:
        return settings
    share = jnp.fmin(abs(plain.value / priced.value), 1)
    return dataclasses.replace(settings, ftol=share * settings.ftol)


def arrive(settings: Settings, here: Point, state: Constraints, run: Run) -> Run:
    """The run at this point, whose steepness is that of the Lagrangian."""
    grad = merit.gradient(here.grad, state.rows, state.y)
    here = make_point(here.x, Evaluation(here.value, grad, here.aux), run.box)._replace(
        grad=here.grad
    )
    is_feasible = feasibility.are_closed(settings, run, state.rows, here.x, state.rows.violations)
    new, old = Fallback(here, state.y, state.rows.violation, is_feasible), state.fallback
    is_better = jnp.where(
        old.is_feasible,
        is_feasible & (here.value <= old.point.value),
        is_feasible | ~(new.violation > old.violation),
    )
    state = state._replace(fallback=vectors.select(is_better, new, old))
    acceptance = run.acceptance._replace(best=nowhere(run.acceptance.best))
    return run._replace(here=here, constraints=state, acceptance=acceptance)


def _moved_to(run: Run, here: Point) -> Run:
    """The run with another function's value at the same x. Earlier values keep their distance."""
    shift = jnp.where(jnp.isfinite(run.here.value), here.value - run.here.value, 0)
    return run._replace(
        here=here,
        acceptance=run.acceptance._replace(recent=run.acceptance.recent + shift),
        progress=run.progress._replace(lowest=run.progress.lowest + shift),
        probing=run.probing._replace(value=run.probing.value + shift),
        trend=run.trend and run.trend._replace(value=run.trend.value + shift),
    )


def _lagrangian_change(run: Run, trial: Trial, seen: Evaluation) -> Vector:
    """The change in the Lagrangian's gradient, with Powell's damping.

    The penalty's curvature is known, so it is left out. What remains need not be positive.
    """
    plan = trial.plan
    assert run.constraints is not None and plan is not None
    scale, s = flat(run.scale), flat(trial.prediction.step)
    turn = matmul(plan.prices.y, seen.jacobian.J - run.constraints.rows.J)
    z = scale * (flat(seen.grad) - flat(run.here.grad) + turn)
    expected, found = jnp.sum(s * plan.Hs), jnp.sum(s * z)
    least = _LEAST_CURVATURE * expected
    share = jnp.where(found < least, (least - found) / (expected - found), 0)
    return vectors.unflat((z + share * (plan.Hs - z)) / scale, run.scale)
