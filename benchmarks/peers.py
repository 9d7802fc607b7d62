"""The L-BFGS solvers of other JAX libraries, as single steps with no test for stopping."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxopt
import optax
import optimistix
from jax import Array

Objective = Callable[[Any], Array]


class Position(NamedTuple):
    x: Any
    grad: Any  # at x; infinite until the solver has computed it
    evaluations: Array
    state: Any


Stepper = tuple[Position, Callable[[Position], Position]]


def start_optax(f: Objective, x0: Any, memory: int, bounds: None) -> Stepper:
    optimizer = optax.lbfgs(memory_size=memory)

    def step(at: Position) -> Position:
        value, grad = optax.value_and_grad_from_state(f)(at.x, state=at.state)
        update, state = optimizer.update(grad, at.state, at.x, value=value, grad=grad, value_fn=f)
        count = at.evaluations + jnp.int32(optax.tree.get(state, "num_linesearch_steps"))
        return Position(
            optax.apply_updates(at.x, update), optax.tree.get(state, "grad"), count, state
        )

    return Position(x0, _unknown(x0), jnp.int32(1), optimizer.init(x0)), step


def start_jaxopt(f: Objective, x0: Any, memory: int, bounds: Any) -> Stepper:
    kind, extra = (jaxopt.LBFGSB, [bounds]) if bounds else (jaxopt.LBFGS, [])
    optimizer = kind(f, history_size=memory, tol=0)

    def position(x: Any, state: Any) -> Position:
        return Position(x, state.grad, jnp.int32(state.num_fun_eval), state)

    first = position(x0, optimizer.init_state(x0, *extra))
    return first, lambda at: position(*optimizer.update(at.x, at.state, *extra))


def start_optimistix(f: Objective, x0: Any, memory: int, bounds: None) -> Stepper:
    return start_minimiser(optimistix.LBFGS(rtol=0, atol=0, history_length=memory), f, x0)


def start_minimiser(optimizer: optimistix.AbstractMinimiser, f: Objective, x0: Any) -> Stepper:
    """A step here is one trial point of the line search, as a step of jaxtrs is one trial."""

    def with_aux(x: Any, _: None) -> tuple[Array, None]:
        return f(x), None

    state = optimizer.init(with_aux, x0, None, {}, jax.eval_shape(f, x0), None, frozenset())
    arrays, rest = eqx.partition(state, eqx.is_array)

    def step(at: Position) -> Position:
        state = eqx.combine(at.state, rest)
        x, state, _ = optimizer.step(with_aux, at.x, None, {}, state, frozenset())
        return Position(x, state.f_info.grad, at.evaluations + 1, eqx.filter(state, eqx.is_array))

    return Position(x0, _unknown(x0), jnp.int32(0), arrays), step


def _unknown(x: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.inf), x)


PEERS = {"optax": start_optax, "optimistix": start_optimistix, "jaxopt": start_jaxopt}
