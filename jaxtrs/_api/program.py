"""One call of `minimize` as one compiled program."""

import dataclasses
from functools import partial

import jax
from jax import Array

from jaxtrs._api import formats
from jaxtrs._api.callback import ask_callback
from jaxtrs._api.differentiation import with_derivatives, without_derivatives
from jaxtrs._api.objective import Objective
from jaxtrs._api.options import Options, coarsest_eps
from jaxtrs._api.result import Result, make_result
from jaxtrs._api.state import State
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
from jaxtrs._step.verdict import verdict


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of one call to `minimize`."""

    objective: Objective
    x0: list[Array]
    options: Options
    callback: Traced | None
    previous: State | None
    history_length: int | None = static_field()
    shows_progress: bool = static_field()

    @property
    def eps(self) -> float:
        return coarsest_eps(self.objective.layout, self.objective.value_type)


def solve(task: Task) -> Result:
    # The loop is never differentiated: derivatives are attached to its answer.
    frozen = without_derivatives(dataclasses.replace(task, objective=task.objective.for_search()))
    programs = task.objective.traced.program, task.callback and task.callback.program
    with debug_checks_off():  # a healthy history holds NaN, and a healthy state inf
        result = compiled(minimize, (jax.tree.structure(frozen), programs))(frozen)
    if has_debug_checks() and not is_traced(result.status) and not result.success:
        frozen.objective(frozen.objective.layout.pack(result.x))  # JAX raises at a NaN's source
    x0 = task.x0 if task.previous is None else None
    return with_derivatives(task.objective, task.options, x0, result)


def minimize(task: Task) -> Result:
    layout = task.objective.layout
    # Given a constant x0, XLA works out the sums over it while compiling, which is very slow.
    task = dataclasses.replace(task, x0=materialized(task.x0))
    search = one_kernel(_search, in_turn=is_light(task.objective.traced.program.jaxpr))
    run, history, point, status = search(task)
    state = State(*formats.store(run), layout, task.eps)
    return make_result(state, layout, point, status, run.steps_this_call, history)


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
