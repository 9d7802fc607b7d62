"""The one loop of a solve."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.barriers import apart
from jaxtrs._jax.control import most, when
from jaxtrs._jax.kernels import in_kernels
from jaxtrs._solve.watching import Watchers
from jaxtrs._status import Status
from jaxtrs._step.phases import conclude, propose
from jaxtrs._step.points import Evaluation, Point, clip, make_point
from jaxtrs._step.run import Run
from jaxtrs._step.settings import Settings


class _Carry(NamedTuple):
    is_first: Array  # the same for every member of a batch
    run: Run
    records: Any  # of the watchers


def iterate(
    objective: Callable[[Vector], Evaluation],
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
    if resume is not None:
        start, is_evaluated = clip(run.current.x, run.box), run.is_evaluated
        run = run._replace(status=jnp.int32(Status.STOPPED), is_evaluated=jnp.bool_(True))

    def is_unfinished(carry: _Carry) -> Array:
        return carry.is_first | most(carry.run.is_live)

    def one_pass(carry: _Carry) -> _Carry:
        is_first, before, records = carry
        trial = in_kernels(propose)(settings, before)
        x = trial.x if resume is None else vectors.select(is_first, start, trial.x)
        seen = apart(is_unfinished(carry), objective, x)
        run, report = in_kernels(conclude)(settings, before, trial, seen)
        if resume is not None:
            run = when(is_first, partial(take_up, x, seen), run)
        run, records = watchers.observe(records, before.is_live & ~is_first, is_first, run, report)
        return _Carry(jnp.bool_(False), run, records)

    def take_up(x: Vector, seen: Evaluation, run: Run) -> Run:
        assert resume is not None
        here = make_point(x, seen, run.box)
        return resume(here, run._replace(is_evaluated=is_evaluated), seen.jacobian)

    first = _Carry(jnp.bool_(True), run, watchers.open(run))
    _, run, records = lax.while_loop(is_unfinished, one_pass, first)
    return run, watchers.close(records, run)
