"""A call that no transformation records. Python drives it, so a new objective compiles alone.

The solver's programs see only vectors, and tickets in place of aux. So they serve every objective,
and every pytree of the same size.
"""

import contextlib
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api import padding
from jaxtrs._api.callback import ask_callback
from jaxtrs._api.edges import Edges
from jaxtrs._api.formats import StoredPoint, StoredRun
from jaxtrs._api.layout import Layout, layout_of
from jaxtrs._api.objective import Objective
from jaxtrs._api.options import Options
from jaxtrs._api.result import Result
from jaxtrs._api.state import State
from jaxtrs._api.task import Task
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.barriers import apart
from jaxtrs._jax.packing import Packed
from jaxtrs._jax.programs import Programs, of_user, shared, types_of
from jaxtrs._jax.tracing import Traced
from jaxtrs._jax.trees import outline
from jaxtrs._solve import host
from jaxtrs._solve.host import Carry, News, Proposal, Ticket, is_ticket
from jaxtrs._solve.progress_bar import Bar
from jaxtrs._solve.watching import History, latest
from jaxtrs._step import start
from jaxtrs._step.points import Evaluation, Point, clip

_LONGEST_BURST = 16  # steps that an accelerator is sent before their news is read


def search(task: Task) -> Result:
    with contextlib.closing(Bar()) if task.shows_progress else contextlib.nullcontext() as bar:
        return _Search(task).run(bar)


class _Search:
    def __init__(self, task: Task) -> None:
        self._programs = Programs(task)
        self._objective, self._callback = self._programs.placed((task.objective, task.callback))
        self._task, self._layout = task, self._objective.layout
        self._edges = Edges(self._programs, task.options, self._layout)
        self._aux: dict[int, Any] = {}  # by ticket, for the points that the run holds
        self._evaluations = 0  # as in the carry. A resumed run's old tickets count down from 0
        is_watched = task.callback is not None or task.shows_progress
        self._sends_bursts = self._programs.is_on_accelerator and not is_watched
        self._surely_wanted = np.True_ if self._sends_bursts else None  # as a `Proposal` says it
        self._no_ceiling = task.options.rows and np.array(np.inf, self._layout.dtype)

    def run(self, bar: Bar | None) -> Result:
        task, is_stopped = self._task, False
        rows: list[History] = []
        previous = task.previous and self._with_tickets(task.previous)
        self._dry_run(*types_of((task.x0, previous)))
        carry, x = self._begin(task.x0, previous)
        if previous is None:
            carry, (news,) = self._steps(carry, 1)
        else:
            seen = self._evaluate(x, self._no_ceiling, self._surely_wanted)
            carry, news = host.take_up(self._programs, carry, x, seen)
        unbroken = 0  # steps since the last review
        while True:
            if news.wants_review or is_stopped:
                carry, is_live = host.review(self._programs, carry, is_stopped)
                if not is_live:
                    return self._result(carry, rows)
                unbroken = 0
            # Steps that are sent beyond a review are idle, so a burst grows only while none comes.
            count = min(1 + unbroken // 2, _LONGEST_BURST) if self._sends_bursts else 1
            carry, burst = self._steps(carry, count)
            news, unbroken = burst[-1], unbroken + count
            if self._callback is not None:
                is_stopped = bool(self._ask(carry, self._aux[news.current_ticket])) and news.is_live
            if task.history_length is not None:
                rows += [each.latest for each in burst if each.was_wanted]
            if bar is not None:
                bar.show(self._evaluations - 1, news.latest.fun, news.latest.grad_norm)

    def _dry_run(self, x0: list[Array], previous: State | None) -> None:
        """On types alone, which sets every program compiling."""
        carry, x = self._begin(x0, previous)
        seen, aux = self._call_objective(x, self._no_ceiling, self._surely_wanted)
        host.compile_ahead(self._programs, carry, self._propose(carry), seen)
        if self._callback is not None:
            self._ask(carry, aux)
        self._edges.result(carry)
        self._edges.state(carry, self._task.eps)

    def _begin(self, x0: list[Array], previous: State | None) -> tuple[Packed[Carry], Vector]:
        """The run, and the point that a resumed one evaluates again."""
        (options, x), eps = self._edges.problem(x0), self._task.eps
        if previous is None:
            return self._programs(_blank, eps, options, x), x
        stored = self._edges.padded(previous._run)
        return self._programs(_load, eps, previous._eps, options, previous.version, stored)

    def _steps(self, carry: Packed[Carry], count: int) -> tuple[Packed[Carry], list[News]]:
        """Only the last is waited for."""
        burst = []
        for _ in range(count):
            proposal = self._propose(carry)
            seen = self._evaluate(proposal.x, proposal.ceiling, proposal.is_wanted)
            carry, news = host.conclude(self._programs, carry, proposal, seen)
            burst.append(news)
        self._aux = {ticket: self._aux[ticket] for ticket in news.tickets}
        return carry, burst

    def _propose(self, carry: Packed[Carry]) -> Proposal:
        return self._programs(
            host.propose_unless_due if self._sends_bursts else host.propose, carry
        )

    def _evaluate(self, x: Vector, ceiling: Any, is_wanted: Any) -> Evaluation:
        self._evaluations += 1
        seen, self._aux[self._evaluations] = self._call_objective(x, ceiling, is_wanted)
        if self._evaluations == 1:
            self._programs.follow((seen, self._aux))  # the objective may shard its own work
        return seen

    def _call_objective(self, x: Vector, ceiling: Any, is_wanted: Any) -> tuple[Evaluation, Any]:
        return self._programs(_evaluate, self._edges.room, self._objective, x, ceiling, is_wanted)

    def _ask(self, carry: Packed[Carry], aux: Any) -> Array:
        return self._programs(_wants_to_stop, self._callback, self._layout, carry, aux)

    def _with_tickets(self, state: State) -> State:
        """If its aux is of another kind, it gets no tickets, and so the run begins anew."""
        is_same_kind = outline(state._run.here.aux) == outline(
            self._objective.traced.output_types.aux
        )

        def is_point(node: Any) -> bool:
            return isinstance(node, Point | StoredPoint)

        def exchange(point: Any) -> Any:
            number = -len(self._aux)
            self._aux[number] = self._programs.placed(point.aux)
            return point._replace(aux=Ticket(np.int32(number)) if is_same_kind else None)

        return jax.tree.map(lambda n: exchange(n) if is_point(n) else n, state, is_leaf=is_point)

    def _result(self, carry: Packed[Carry], rows: list[History]) -> Result:
        task, result = self._task, self._edges.result(carry)
        history = self._programs.placed(_history(rows, task.history_length, self._layout.dtype))
        result = task.completed(result, self._edges.state(carry, task.eps), history)
        return jax.tree.map(
            lambda n: self._aux[int(n.number)] if is_ticket(n) else n, result, is_leaf=is_ticket
        )


def _history(rows: list[History], length: int | None, dtype: np.dtype) -> History | None:
    if length is None:
        return None
    table = np.full((len(History._fields), length), np.nan, dtype)
    table[:, : len(rows)] = np.transpose(rows)
    return History(*table)._replace(accepted=table[-1] == 1)


def _first_ticket() -> Ticket:
    """That of a point which has yet to be evaluated."""
    return Ticket(jnp.int32(1))


@shared(static=1)
def _blank(eps: float, options: Options, x: Vector) -> Packed[Carry]:
    layout = layout_of(x)
    settings = options.settings(layout, eps)
    return host.begin(settings, options.blank_run(settings, layout, x, _first_ticket()))


@shared(static=2)
def _load(
    eps: float, stored_eps: float, options: Options, version: Array, stored: StoredRun
) -> tuple[Packed[Carry], Vector]:
    layout = layout_of(stored.here.x)
    run = options.load(State(version, stored, layout, stored_eps))
    run = start.adapt(run, options.box(layout, like=run.here.x), _first_ticket())
    return host.begin(options.settings(layout, eps), run), clip(run.current.x, run.box)


@of_user(static=1)
def _evaluate(
    room: int | None,
    objective: Objective,
    x: Vector,
    ceiling: Array | None,
    is_wanted: Array | None,
) -> tuple[Evaluation, Any]:
    evaluate = partial(objective, ceiling=ceiling)
    seen = evaluate(x) if is_wanted is None else apart(is_wanted, evaluate, x)
    return seen._replace(grad=padding.padded(room, seen.grad), aux=None), seen.aux


@of_user()
def _wants_to_stop(callback: Traced, layout: Layout, carry: Packed[Carry], aux: Any) -> Array:
    _, run, agenda, _ = carry.unpacked()
    point, entry = run.current._replace(aux=aux), latest(run, agenda.report)
    return ask_callback(callback, layout, point, run.steps_this_call, entry)
