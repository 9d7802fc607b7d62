"""One call of `minimize` or `least_squares` as one compiled program, unless it is `bare`."""

import dataclasses
from functools import partial

import jax

from jaxtrs._api import bare, formats
from jaxtrs._api.callback import ask_callback
from jaxtrs._api.differentiation import without_derivatives
from jaxtrs._api.ending import Ending, ending_of
from jaxtrs._api.options import refuse_invalid_bounds
from jaxtrs._api.result import Result, make_result
from jaxtrs._api.state import State
from jaxtrs._api.task import Task
from jaxtrs._checks import is_traced
from jaxtrs._jax.barriers import materialized
from jaxtrs._jax.caches import compiled
from jaxtrs._jax.debugging import debug_checks_off, has_debug_checks
from jaxtrs._jax.kernels import in_kernels, is_light, one_kernel
from jaxtrs._jax.transformations import as_concrete
from jaxtrs._solve.loop import iterate
from jaxtrs._solve.watching import History, Watchers
from jaxtrs._step import start
from jaxtrs._step.run import Run


def search(task: Task) -> Result:
    """The result, with no derivatives. They are attached to it, and never taken of the loop."""
    task = dataclasses.replace(task, objective=task.objective.for_search())
    programs = *task.objective.programs, *([task.callback.program] if task.callback else [])
    concrete = as_concrete(task, programs)
    frozen = concrete or without_derivatives(task)
    with debug_checks_off():  # a healthy history holds NaN, and a healthy state inf
        if concrete is None or task.options.takes_products:
            result = compiled(minimize, (jax.tree.structure(frozen), programs))(frozen)
        else:
            with jax.core.eval_context():
                result = bare.search(concrete)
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
    # A lone solve has its steps and its review in two kernels, which compile side by side.
    whole = one_kernel(_search, in_turn=in_turn, alone=False)
    run, history, ending = whole(task)
    state = State(*formats.store(run), layout, task.eps)
    return task.completed(make_result(layout, ending), state, history)


def _search(task: Task) -> tuple[Run, History | None, Ending]:
    objective, options, layout = task.objective, task.options, task.objective.layout
    settings = options.settings(layout, task.eps)
    if options.takes_products:
        settings = dataclasses.replace(settings, objective=objective)
    watchers = Watchers(
        None if task.callback is None else partial(ask_callback, task.callback, layout),
        task.history_length,
        task.shows_progress,
    )
    if task.previous is None:
        x0 = layout.join(task.x0)
        run = in_kernels(options.blank_run)(settings, layout, x0, objective.blank_aux())
        resume = None
    else:
        run = options.load(task.previous)
        run = start.adapt(run, options.box(layout, like=run.here.x), objective.blank_aux())
        resume = partial(start.resume, settings)
    run, history = iterate(objective, settings, run, watchers, resume)
    return run, history, in_kernels(ending_of)(settings, run)
