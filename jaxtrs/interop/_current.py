"""The point from which the solver's next step starts, which other libraries call the iterate.

It is not always `Solver.result(state).x`, because an accepted step may go uphill.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._api.state import State
from jaxtrs._arrays import vectors


class Current(NamedTuple):
    x: Any
    value: Array
    grad: Any


def current(state: State) -> Current:
    here, layout = state._run.here, state._layout
    return Current(layout.unpack(here.x), here.value, layout.unpack_gradient(here.grad))


def has_moved(before: State, after: State) -> Array:
    """Whether a step was accepted between the two states."""
    return ~vectors.every(jax.tree.map(jnp.equal, before._run.here.x, after._run.here.x))
