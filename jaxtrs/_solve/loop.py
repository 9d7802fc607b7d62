"""The two loops of a solve: ordinary steps, and a review between one run of them and the next."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.barriers import apart_on_cpu
from jaxtrs._jax.control import if_in_batch, most, share, when
from jaxtrs._jax.kernels import in_kernels, one_kernel
from jaxtrs._solve.watching import Watchers
from jaxtrs._status import Status
from jaxtrs._step.agenda import Agenda, conclude_with_agenda, nothing_due
from jaxtrs._step.points import Evaluation, Point, clip, make_point
from jaxtrs._step.propose import propose
from jaxtrs._step.review import review
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings

_WAITING_SHARE = 0.25  # of a batch's live members, at which they are reviewed


class _Carry(NamedTuple):
    is_first: Array  # the same for every member of a batch
    run: Run
    agenda: Agenda
    records: Any  # of the watchers


def iterate(
    objective: Callable[..., Evaluation],
    settings: Settings,
    run: Run,
    watchers: Watchers,
    resume: Callable[[Point, Run, Any], Run] | None = None,
) -> tuple[Run, Any]:
    """Step until the run ends. Returns it, and what the watchers have recorded.

    The first pass evaluates the start. So the objective is compiled once, and never at a constant
    of the program: see `materialized` for why that matters. A run that is being taken up again
    sits that pass out, and the evaluation goes to `resume`.
    """
    start, is_evaluated, status = clip(run.current.x, run.box), run.is_evaluated, run.status
    if resume is not None:
        run = run._replace(status=jnp.int32(Status.STOPPED), is_evaluated=jnp.bool_(True))

    # Each test gives one flag for a whole batch, or JAX would copy all its state at every pass.
    def is_unfinished(carry: _Carry) -> Array:
        return most(carry.is_first | carry.run.is_live)

    def has_point_to_try(carry: _Carry) -> Array:
        is_due, is_live = carry.agenda.is_due, carry.run.is_live
        return most(carry.is_first) | (share(is_due, is_due | is_live) < _WAITING_SHARE)

    def step(carry: _Carry) -> _Carry:
        is_first, before, waiting, records = carry
        is_waiting = if_in_batch(waiting.is_due)
        trial = in_kernels(propose)(settings, before, is_waiting)
        x = trial.x if resume is None else vectors.select(is_first, start, trial.x)
        ceiling = [] if trial.ceiling is None else [jnp.where(is_first, jnp.inf, trial.ceiling)]
        seen = apart_on_cpu(is_unfinished(carry), lambda x: objective(x, *ceiling), x)
        run, agenda = in_kernels(conclude_with_agenda)(settings, before, trial, seen)
        if resume is not None:
            run = when(is_first, partial(take_up, x, seen), run)
        has_stepped = before.is_live & ~is_waiting & ~is_first
        run, records = watchers.observe(records, has_stepped, is_first, run, agenda.report)
        return _Carry(jnp.bool_(False), run, vectors.select(is_waiting, waiting, agenda), records)

    steps = one_kernel(partial(lax.while_loop, has_point_to_try, step))

    def steps_and_review(carry: _Carry) -> _Carry:
        is_first, run, agenda, records = steps(carry)
        run = in_kernels(review)(settings, run, agenda)
        return _Carry(is_first, run, nothing_due(run, agenda.report.grad), records)

    def take_up(x: Vector, seen: Evaluation, run: Run) -> Run:
        assert resume is not None
        here = make_point(x, seen, run.box)
        return resume(here, run._replace(is_evaluated=is_evaluated, status=status), seen.jacobian)

    first = _Carry(
        jnp.bool_(True), run, nothing_due(run, vectors.zeros_like(run.here.x)), watchers.open(run)
    )
    _, run, _, records = lax.while_loop(is_unfinished, steps_and_review, first)
    return run, watchers.close(records, run)
