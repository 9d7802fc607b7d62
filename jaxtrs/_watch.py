"""Watching a run: its history, the user's callback, and a progress bar."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import io_callback

from jaxtrs._control import most
from jaxtrs._layout import Layout
from jaxtrs._objective import Evaluation
from jaxtrs._optional import require
from jaxtrs._result import History
from jaxtrs._step.judge import Judgement
from jaxtrs._step.state import Run
from jaxtrs._tracing import Traced, trace


class Iterate(NamedTuple):
    """What `callback` is given after each trial step.

    `x`, `fun`, `jac` and `aux` describe the current point, as in `Result`, and `nit` and `nfev`
    count as they do there. The other fields are this step's entry in the `History`.
    """

    x: Any
    fun: Array
    jac: Any
    aux: Any
    nit: Array
    nfev: Array
    grad_norm: Array
    radius: Array
    ratio: Array
    accepted: Array


def entry(run: Run, judgement: Judgement) -> History:
    return History(run.here.value, run.here.steepness, run.radius, *judgement)


def blank_history(shape: tuple[int, ...], dtype: Any) -> History:
    unknown = jnp.full(shape, jnp.nan, dtype)
    return History(unknown, unknown, unknown, unknown, jnp.zeros(shape, bool))


def write_history(history: History, index: Array, latest: History, live: Array) -> History:
    index = jnp.where(live, index, len(history.fun))
    return jax.tree.map(lambda rows, row: rows.at[index].set(row, mode="drop"), history, latest)


def trace_callback(
    callback: Callable[[Iterate], Any], layout: Layout, x0: list[Array], shapes: Evaluation
) -> Traced:
    """The function that `ask_callback` needs."""
    if not callable(callback):
        raise TypeError(f"callback must be a function or None, but is {callback!r}.")

    def wants_to_stop(layout: Layout, seen: Any) -> Array:
        x, grad, aux, nit, (fun, *rest) = seen
        jac = layout.fill(grad, passengers=False)
        answer = callback(
            Iterate(layout.fill(x), fun, jac, aux and aux.merge(), nit, nit + 1, *rest)
        )
        stop = jnp.asarray(False if answer is None else answer)
        if stop.shape != () or stop.dtype != bool:
            found = f"{stop.dtype} with shape {stop.shape}"
            raise TypeError(f"callback must return a boolean or None, but returned {found}.")
        return stop

    example = x0, x0, shapes.aux, np.int32(0), blank_history((), layout.dtype)
    return trace(wants_to_stop, layout, example)[0]


def ask_callback(callback: Traced, layout: Layout, run: Run, latest: History) -> Array:
    x, grad = layout.cut(run.here.x), list(map(jnp.conj, layout.cut(run.here.grad)))
    return callback((x, grad, run.here.aux, run.progress.steps_this_call, latest))


def open_bar(run: Run) -> Array:
    """A handle on a new bar. Passing it from call to call keeps them in order."""
    require("tqdm", "progress")
    return io_callback(_open, _HANDLE, most(run.progress.steps))


def update_bar(handle: Array, run: Run, *, close: bool = False) -> Array:
    """Show the run, or under `vmap` the worst of the batch."""
    figures = map(most, (run.progress.steps_this_call, run.here.value, run.here.steepness))
    return io_callback(_update, _HANDLE, handle, close, *figures)


_HANDLE = jax.ShapeDtypeStruct((), np.int32)
_bars: dict[int, Any] = {}
_handles = itertools.count()


def _open(_: Any) -> np.int32:
    handle = next(_handles)
    _bars[handle] = require("tqdm", "progress").tqdm(desc="minimize", unit=" steps")
    return np.int32(handle)


def _update(handle: Any, close: Any, steps: Any, value: Any, steepness: Any) -> np.int32:
    bar = _bars[int(handle)]
    bar.set_postfix_str(f"f = {float(value):.8g}, max|g| = {float(steepness):.1e}", refresh=False)
    bar.update(int(steps) - bar.n)
    if close:
        _bars.pop(int(handle)).close()
    return np.int32(handle)
