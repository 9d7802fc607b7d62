"""The status of a run, and the point to return."""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._models.model import JacobianModel
from jaxtrs._status import Status
from jaxtrs._step import acceptance, from_jacobian
from jaxtrs._step.choices import first_of
from jaxtrs._step.constraints import feasibility
from jaxtrs._step.constraints.state import Fallback, Rows
from jaxtrs._step.points import Box, Point
from jaxtrs._step.probing.state import Stage
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings

# As powers of the largest float. Its square root is where x², or a curvature, ceases to be one.
_LOWEST_POWER, _LONGEST_POWER, _FARTHEST_POWER = 0.9, 0.48, 0.45


def status_of_start(x: vectors.Vector, box: Box | None) -> Array:
    """What can be said before anything is evaluated."""
    return first_of(
        (box is not None and ~box.is_valid, Status.INVALID_BOUNDS),
        (~jnp.isfinite(vectors.max_abs(x)), Status.NONFINITE_START),
        otherwise=Status.RUNNING,
    )


def status(settings: Settings, run: Run) -> Array:
    """Whether to go on. Every kind of standstill is `STALLED` until `verdict` looks closer."""
    here, largest = run.current, float(jnp.finfo(run.radius.dtype).max)
    is_met = _is_exact(run) if settings.gtol is None else here.steepness <= settings.gtol
    is_over = run.probing.is_at(Stage.NO_GAIN, Stage.PLATEAU)
    if run.constraints is not None:
        is_met &= feasibility.is_met(settings, run.constraints, here)
    if run.average is not None:
        is_over |= run.average.is_exhausted
    return first_of(
        (~run.is_live, run.status),
        # Only a start can be so: any other point like this is rejected.
        (~jnp.isfinite(here.value), Status.NONFINITE_VALUE),
        *([] if run.constraints is None else _faults_of(run.constraints.rows)),
        (~jnp.isfinite(here.steepness), Status.NONFINITE_GRADIENT),
        (is_met, Status.CONVERGED),
        (here.value < -(largest**_LOWEST_POWER), Status.UNBOUNDED),
        (run.progress.longest > largest**_LONGEST_POWER, Status.UNBOUNDED),
        (is_over, Status.STALLED),
        (settings.maxiter is not None and run.steps_this_call >= settings.maxiter, Status.MAXITER),
        otherwise=Status.RUNNING,
    )


def verdict(settings: Settings, run: Run) -> tuple[Point, Array]:
    """The point to return, and the status to give with it."""
    is_enough = settings.gtol is None or settings.ftol is not None
    is_far = vectors.max_abs(run.here.x) > float(jnp.finfo(run.radius.dtype).max) ** _FARTHEST_POWER
    has_ended = (run.status == Status.STALLED) | (run.status == Status.CONVERGED)
    is_blind = isinstance(run.model, JacobianModel) and has_ended & from_jacobian.underflows(run)
    final = first_of(
        (is_blind, Status.UNDERFLOW),
        (run.status != Status.STALLED, run.status),
        (run.constraints is not None and is_far, Status.UNBOUNDED),
        *([] if run.constraints is None else _if_unmet(settings, run)),
        (run.average is not None and run.average.is_exhausted, Status.NOISE_FLOOR),
        (run.probing.is_at(Stage.PLATEAU), Status.PLATEAU),
        (run.probing.is_stationary, Status.CONVERGED if is_enough else Status.PRECISION_LIMIT),
        (is_far, Status.UNBOUNDED),
        otherwise=Status.STALLED,
    )
    if run.constraints is not None:
        return with_constraints(run, final).point, final
    is_settled = (final == Status.CONVERGED) | (final == Status.PRECISION_LIMIT)
    lowest = acceptance.lowest_point(settings, run.acceptance, run.current)
    return vectors.select(is_settled, run.current, lowest), final


def with_constraints(run: Run, final: Array) -> Fallback:
    """The point that a run with constraints returns. Only one that got stuck looks back."""
    state = run.constraints
    assert state is not None
    here = Fallback(run.here, state.y, state.rows.violation, state.fallback.is_feasible)
    is_stuck = (final == Status.INFEASIBLE) | (final == Status.STALLED)
    chosen = vectors.select(is_stuck, state.fallback, here)
    return chosen._replace(y=jnp.where(state.has_no_objective, 0, chosen.y))


def _faults_of(rows: Rows) -> list[tuple[Array, Status]]:
    is_finite = jnp.all(jnp.isfinite(rows.values)) & jnp.all(jnp.isfinite(rows.J))
    return [
        (~Box(rows.lower, rows.upper).is_valid, Status.INVALID_BOUNDS),
        (~is_finite, Status.NONFINITE_CONSTRAINT),
    ]


def _if_unmet(settings: Settings, run: Run) -> list[tuple[Array, Status]]:
    assert run.constraints is not None
    is_unmet = ~feasibility.is_met(settings, run.constraints, run.here, has_tried=True)
    is_pulled = feasibility.is_still_pulled(settings, run.constraints, run)
    has_no_way = (
        feasibility.is_cornered(settings, run.constraints, run)
        & ~run.constraints.fallback.is_feasible
    )
    return [(is_unmet & has_no_way, Status.INFEASIBLE), (is_unmet | is_pulled, Status.STALLED)]


def _is_exact(run: Run) -> Array:
    """Whether the gradient is zero, and that cannot be because f has faded out on a plateau."""
    here, limits = run.current, jnp.finfo(run.radius.dtype)
    has_hit_zero = (here.value == 0) & (run.acceptance.recent[-2] > limits.tiny / limits.eps)
    return (here.steepness == 0) & (has_hit_zero | (run.progress.longest == 0))
