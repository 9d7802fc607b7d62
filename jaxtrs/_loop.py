"""A whole solve as one compiled program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs import _vectors as vectors
from jaxtrs import _watch
from jaxtrs._control import most
from jaxtrs._implicit import differentiable
from jaxtrs._kernels import in_kernels, is_light, one_kernel
from jaxtrs._layout import Layout
from jaxtrs._options import Options, coarsest_eps
from jaxtrs._result import History, Result, make_result
from jaxtrs._state import FORMAT, State
from jaxtrs._status import Status
from jaxtrs._step import averaging, start, stopping
from jaxtrs._step.bounds import Box
from jaxtrs._step.state import Point, Run, Settings, make_point
from jaxtrs._tracing import Traced
from jaxtrs._trees import static_field
from jaxtrs._vectors import Vector

_PROGRAMS_KEPT = 32


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """The arguments of one call to `minimize`."""

    objective: Traced
    layout: Layout
    x0: list[Array]
    options: Options
    callback: Traced | None
    previous: Run | None
    history: int | None = static_field()  # its length
    progress: bool = static_field()


class _Carry(NamedTuple):
    run: Run
    history: History | None
    bar: Array | None


def solve(task: Task) -> Result:
    return _compiled(
        jax.tree.structure(task), task.objective.program, task.callback and task.callback.program
    )(task)


@functools.lru_cache(_PROGRAMS_KEPT)
def _compiled(*key: Any) -> Callable[[Task], Result]:
    # JAX keeps a function's executables while it lives, so each kind of task gets its own.
    def minimize(task: Task) -> Result:
        return _solve(task)

    return jax.jit(minimize)


def _solve(task: Task) -> Result:
    # The loop is never differentiated: derivatives are attached to its answer.
    frozen = jax.tree.map(lax.stop_gradient, task)
    search = one_kernel(_search, in_turn=is_light(task.objective.program.jaxpr))
    settings, run, history, point, status = search(frozen)
    x0 = task.layout.join(task.x0) if task.previous is None else point.x
    box = task.options.box(task.layout)
    point = differentiable(task.objective, box, x0, frozen.layout, run, point, status)
    state = State(jnp.int32(FORMAT), run, frozen.layout, settings.eps)
    return make_result(state, task.layout, point, status, history)


def _search(task: Task) -> tuple[Settings, Run, History | None, Point, Array]:
    settings, run = _begin(task)
    run, history = _iterate(task, settings, run)
    return settings, run, history, *in_kernels(stopping.verdict)(settings, run)


def _begin(task: Task) -> tuple[Settings, Run]:
    options, layout = task.options, task.layout
    box, radius = options.box(layout), options.first_radius(layout)
    x = layout.join(task.x0) if task.previous is None else task.previous.here.x
    if box is not None:
        # Adding to zeros gives the bounds the sharding of x.
        box = Box(*(vectors.add(vectors.each(jnp.zeros_like, x), side) for side in box))
        x = box.clip(x)
    value, grad, aux = task.objective(layout.cut(x))
    here = make_point(x, value, layout.join_gradient(grad), aux, box)
    settings = options.settings(layout, coarsest_eps(layout, value.dtype))
    if task.previous is None:
        return settings, start.start(settings, here, box, options.memory, radius)
    return settings, start.resume(settings, task.previous, here, box, radius)


def _iterate(task: Task, settings: Settings, run: Run) -> tuple[Run, History | None]:
    def step(carry: _Carry) -> _Carry:
        before, history, bar = carry
        trial = averaging.ask(settings, before)
        evaluation = _evaluate_apart(task, before, trial.x)
        run, judgement = averaging.tell(settings, before, trial, *evaluation)
        latest = _watch.entry(run, judgement)
        if task.callback is not None:
            stop = run.live & _watch.ask_callback(task.callback, task.layout, run, latest)
            run = run._replace(status=jnp.where(stop, jnp.int32(Status.STOPPED), run.status))
        if history is not None and task.history:
            index = before.progress.steps_this_call
            history = _watch.write_history(history, index, latest, before.live)
        return _Carry(run, history, None if bar is None else _watch.update_bar(bar, run))

    run, history, bar = lax.while_loop(
        lambda carry: most(carry.run.live),
        step,
        _Carry(
            run,
            None
            if task.history is None
            else _watch.blank_history((task.history,), run.radius.dtype),
            _watch.open_bar(run) if task.progress else None,
        ),
    )
    if bar is not None:
        _watch.update_bar(bar, run, close=True)
    return run, history


def _evaluate_apart(task: Task, run: Run, x: Vector) -> tuple[Array, Vector, Any]:
    """Evaluate in a branch, or XLA repeats the end of the gradient for each kernel that uses it."""

    def evaluate(leaves: list[Array]) -> tuple[Array, list[Array], Any]:
        value, grad, aux = task.objective(leaves)
        return value.astype(run.radius.dtype), grad, aux

    def never(leaves: list[Array]) -> tuple[Array, list[Array], Any]:
        return run.radius, leaves, run.here.aux

    value, grad, aux = lax.cond(most(run.live), evaluate, never, task.layout.cut(x))
    return value, task.layout.join_gradient(grad), aux
