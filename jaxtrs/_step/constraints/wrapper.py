"""The ordinary step, made on the merit function.

Between steps a run holds f and its gradient. They are turned into the merit function for one
step, whose prices are new each time, and back again after it.
"""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul, reciprocal
from jaxtrs._step.constraints import feasibility, merit
from jaxtrs._step.constraints.state import Constraints, Fallback, Plan, Prices
from jaxtrs._step.noise_floor import Step
from jaxtrs._step.points import Evaluation, Point, make_point, nowhere
from jaxtrs._step.probing import sequence
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings
from jaxtrs._step.trial import Purpose, Report, Trial

_LEAST_CURVATURE = 0.2  # Powell's: the share of the model's that a pair is given
_PROBE = 1.0
_FIRST = 10.0


def step_on_merit(
    step: Step, settings: Settings, old: Run, trial: Trial, seen: Evaluation
) -> tuple[Run, Report]:
    state, plan, rows = old.constraints, trial.plan, seen.jacobian
    assert state is not None and plan is not None
    is_step = trial.is_for(Purpose.STEP)
    prices = vectors.select(is_step, plan.prices, _prices_of_probes(old, state))
    # With this added, the size of φ tells of its rounding error, even if f is zero by chance.
    offset = jnp.sum(abs(prices.y) * feasibility.breadths(state.rows, flat(old.here.x)))
    offset = jnp.where(old.here.value < 0, -offset, offset)
    before = merit.priced(prices, state.rows, Evaluation(*old.here[1:4]), offset)
    after = merit.priced(prices, rows, seen, offset)
    is_feasible = feasibility.is_feasible(settings, old, rows, flat(trial.x))
    after = after._replace(
        value=_no_gain_outside(old, trial, is_feasible, before.value, after.value),
        change=vectors.select(
            is_step,
            _lagrangian_change(old, trial, plan, seen),
            vectors.subtract(after.grad, before.grad),
        ),
    )
    after = vectors.select(
        trial.is_for(Purpose.START), seen._replace(jacobian=None, change=after.change), after
    )
    if settings.ftol is not None:
        share = jnp.fmin(abs(old.here.value / before.value), 1)
        settings = dataclasses.replace(settings, ftol=share * settings.ftol)
    priced = _moved_to(old, make_point(old.here.x, before, old.box))
    run, report = step(settings, priced, trial, after)

    has_moved = report.is_accepted
    state = state._replace(
        rows=vectors.select(has_moved, rows, state.rows),
        y=prices.y,
        leftover=prices.leftover,
        softness=jnp.where(is_step, plan.softness, state.softness),
    )
    here = vectors.select(has_moved, Point(trial.x, *seen[:3], old.here.steepness), old.here)
    run = arrive(settings, here, state, _moved_to(run, here))
    run = run._replace(
        radius=jnp.where(trial.is_for(Purpose.START), first_radius(settings, run), run.radius)
    )
    is_solved = is_step & (settings.gtol is None) & feasibility.is_balanced(settings, run)
    return sequence.settle(settings, is_solved, jnp.bool_(False), run), report


def arrive(settings: Settings, here: Point, state: Constraints, run: Run) -> Run:
    """The run at this point, whose steepness is that of the Lagrangian."""
    grad = merit.gradient(here.grad, state.rows, state.y)
    here = make_point(here.x, Evaluation(here.value, grad, here.aux), run.box)._replace(
        grad=here.grad
    )
    is_feasible = feasibility.is_feasible(settings, run, state.rows, flat(here.x))
    new, old = Fallback(here, state.y, state.rows.violation, is_feasible), state.fallback
    is_better = jnp.where(
        old.is_feasible,
        is_feasible & (here.value <= old.point.value),
        is_feasible | ~(new.violation > old.violation),
    )
    state = state._replace(
        slopes=jnp.maximum(state.slopes, abs(flat(here.grad))),
        fallback=vectors.select(is_better, new, old),
    )
    acceptance = run.acceptance._replace(best=nowhere(run.acceptance.best))
    return run._replace(here=here, constraints=state, acceptance=acceptance)


def first_radius(settings: Settings, run: Run) -> Array:
    """Wide enough to reach each constraint, within reason."""
    assert run.constraints is not None
    if settings.radius is not None:
        return settings.radius
    rows = run.constraints.rows
    lengths = jnp.sqrt(jnp.sum((rows.J * flat(run.scale)[None]) ** 2, axis=1))
    size = jnp.maximum(vectors.norm(vectors.divide(run.here.x, run.scale)), 1)
    distance = vectors.norm(rows.violations * reciprocal(lengths))
    return jnp.maximum(run.radius, jnp.minimum(2 * distance, _FIRST * size))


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


def _lagrangian_change(run: Run, trial: Trial, plan: Plan, seen: Evaluation) -> Vector:
    """The change in the Lagrangian's gradient, with Powell's damping.

    The penalty's curvature is known, so it is left out. What remains need not be positive.
    """
    assert run.constraints is not None
    scale, s = flat(run.scale), flat(trial.prediction.step)
    turn = matmul(plan.prices.y, seen.jacobian.J - run.constraints.rows.J)
    z = scale * (flat(seen.grad) - flat(run.here.grad) + turn)
    expected, found = jnp.sum(s * plan.Hs), jnp.sum(s * z)
    least = _LEAST_CURVATURE * expected
    share = jnp.where(found < least, (least - found) / (expected - found), 0)
    return vectors.unflat((z + share * (plan.Hs - z)) / scale, run.scale)


def _prices_of_probes(run: Run, state: Constraints) -> Prices:
    """Probes find the variables' units, so their penalties must not depend on the present ones."""
    rows, sizes = state.rows, jnp.maximum(abs(flat(run.here.x)), abs(flat(run.probing.start)))
    breadths = feasibility.breadths(rows, sizes) + rows.violations
    worth = jnp.sum(state.slopes * sizes)
    # The multiplier that would balance any one of the variables.
    likely = jnp.max(jnp.where(rows.J != 0, state.slopes[None] / abs(rows.J), 0), axis=1)
    own = abs(state.y) * reciprocal(breadths) + worth * reciprocal(breadths) * reciprocal(breadths)
    penalties = jnp.fmin(own, jnp.maximum(likely, abs(state.y)) ** 2 / worth)
    return Prices(state.y, _PROBE * penalties, state.leftover)


def _no_gain_outside(
    run: Run, trial: Trial, is_feasible: Array, here: Array, value: Array
) -> Array:
    """φ may well be lower outside the constraints. An audit must not count that as a gain."""
    is_outside = trial.is_for(Purpose.PROBE) & ~is_feasible & ~run.probing.is_at(Stage.OPENING)
    is_local = run.probing.is_at(Stage.UNITS, Stage.CURVATURE)
    return jnp.where(is_outside, jnp.where(is_local, jnp.maximum(value, here), jnp.nan), value)
