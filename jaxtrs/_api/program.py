"""One call of `minimize` or `least_squares` as one compiled program."""

import dataclasses
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxtrs._api import formats
from jaxtrs._api.callback import ask_callback, trace_callback
from jaxtrs._api.differentiation import without_derivatives
from jaxtrs._api.objective import Objective
from jaxtrs._api.options import Options, check_static, coarsest_eps, refuse_invalid_bounds
from jaxtrs._api.result import Result, make_result
from jaxtrs._api.state import State, check_state
from jaxtrs._checks import is_traced
from jaxtrs._jax.barriers import materialized
from jaxtrs._jax.caches import compiled
from jaxtrs._jax.debugging import debug_checks_off, has_debug_checks
from jaxtrs._jax.kernels import in_kernels, is_light, one_kernel
from jaxtrs._jax.tracing import Traced
from jaxtrs._jax.trees import static_field
from jaxtrs._solve.loop import iterate
from jaxtrs._solve.watching import History, Watchers
from jaxtrs._step import start
from jaxtrs._step.points import Point
from jaxtrs._step.run import Run
from jaxtrs._step.verdict import verdict, with_constraints

HISTORY_LIMIT = 10_000_000


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of one call."""

    objective: Objective
    x0: list[Array]
    options: Options
    callback: Traced | None
    previous: State | None
    history_length: int | None = static_field()
    shows_progress: bool = static_field()

    @property
    def eps(self) -> float:
        eps = coarsest_eps(self.objective.layout, self.objective.value_type)
        return max(eps, self.objective.constraints.eps if self.objective.constraints else 0)

    @property
    def start(self) -> list[Array] | None:
        """x0, unless the run is being taken up again."""
        return self.x0 if self.previous is None else None


def make_task(
    objective: Objective,
    x0: list[Array],
    options: Options,
    callback: Any,
    progress: Any,
    history: Any,
    state: Any,
) -> Task:
    if objective.constraints is not None:
        options = options.for_constraints(objective.constraints.count)
    if history:
        check_static("maxiter", options.maxiter, "it sets the length of the history")
        if options.maxiter > HISTORY_LIMIT:
            raise ValueError(
                f"With history=True, maxiter must be at most {HISTORY_LIMIT:,}, but is "
                f"{options.maxiter:,}. The whole history is allocated in advance."
            )
    if state is not None:
        check_state(state, options.model_options, objective.layout)
    return Task(
        objective,
        x0,
        options,
        callback=None if callback is None else trace_callback(callback, objective, x0),
        previous=state,
        history_length=options.maxiter if history else None,
        shows_progress=bool(progress),
    )


def search(task: Task) -> Result:
    """The result, with no derivatives. They are attached to it, and never taken of the loop."""
    frozen = without_derivatives(dataclasses.replace(task, objective=task.objective.for_search()))
    programs = frozen.objective.programs, task.callback and task.callback.program
    with debug_checks_off():  # a healthy history holds NaN, and a healthy state inf
        result = compiled(minimize, (jax.tree.structure(frozen), programs))(frozen)
    if has_debug_checks() and not is_traced(result.status) and not result.success:
        frozen.objective(frozen.objective.layout.pack(result.x))  # JAX raises at a NaN's source
    refuse_invalid_bounds(task.options, task.objective.layout, result.status)
    return result


def minimize(task: Task) -> Result:
    layout = task.objective.layout
    # Given a constant x0, XLA works out the sums over it while compiling, which is very slow.
    task = dataclasses.replace(task, x0=materialized(task.x0))
    has_jacobian = task.options.rows is not None or task.options.constraints > 0
    in_turn = all(is_light(program.jaxpr, has_jacobian) for program in task.objective.programs)
    whole = one_kernel(_search, in_turn=in_turn)
    run, history, point, status = whole(task)
    state = State(*formats.store(run), layout, task.eps)
    result = make_result(state, layout, point, status, run.steps_this_call, history)
    if task.objective.constraints is None:
        return result
    _, y, violation, _ = with_constraints(run, status)
    return dataclasses.replace(
        result, _constraints=(task.objective.constraints.spread(0 - y), violation)
    )


def _search(task: Task) -> tuple[Run, History | None, Point, Array]:
    objective, options, layout = task.objective, task.options, task.objective.layout
    settings = options.settings(layout, task.eps)
    watchers = Watchers(
        None if task.callback is None else partial(ask_callback, task.callback, layout),
        task.history_length,
        task.shows_progress,
    )
    if task.previous is None:
        run = options.blank_run(settings, layout, layout.join(task.x0), objective.blank_aux())
        resume = None
    else:
        run = options.load(task.previous)
        run = start.adapt(run, options.box(layout, like=run.here.x), objective.blank_aux())
        resume = partial(start.resume, settings)
    run, history = iterate(objective, settings, run, watchers, resume)
    return run, history, *in_kernels(verdict)(settings, run)
