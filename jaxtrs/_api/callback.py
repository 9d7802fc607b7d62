"""The user's callback, as a function that the loop can call."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._api.layout import Layout
from jaxtrs._api.objective import Objective
from jaxtrs._jax.tracing import Traced, trace
from jaxtrs._solve.watching import History, blank_history
from jaxtrs._step.points import Point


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


def trace_callback(
    callback: Callable[[Iterate], Any], objective: Objective, x0: list[Array]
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

    layout = objective.layout
    example = x0, x0, objective.blank_aux(), np.int32(0), blank_history((), layout.dtype)
    return trace(wants_to_stop, layout, example)


def ask_callback(
    callback: Traced, layout: Layout, point: Point, nit: Array, latest: History
) -> Array:
    x, grad = layout.cut(point.x), list(map(jnp.conj, layout.cut(point.grad)))
    return callback((x, grad, point.aux, nit, latest))
