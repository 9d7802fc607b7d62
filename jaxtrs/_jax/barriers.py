"""Functions that change no value, but keep XLA from rearranging a program for the worse."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._jax.tracing import zeros_of_type

T = TypeVar("T")

_SHORT = 2048  # up to this size, a copy costs less than avoiding it


@jax.custom_jvp
def materialized(arrays: Any) -> Any:
    """The same arrays, which XLA must hold in memory and cannot take for constants.

    On a CPU, XLA fuses a broadcast constant into a matrix product, which then reads memory that
    was never set. So a user's function must never be given one. Barriers and branches are
    optimized away before that happens, but a loop that might change the arrays is not.
    """
    never = lax.optimization_barrier(jnp.bool_(False))

    def negate(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        return ~carry[0], jax.tree.map(jnp.negative, carry[1])

    return lax.while_loop(lambda carry: carry[0], negate, (never, arrays))[1]


materialized.defjvp(lambda primals, tangents: (materialized(*primals), *tangents))


def apart(always: Array, function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, computed once and in full. `always` is true, unknown to XLA.

    Otherwise XLA repeats the end of the function in each kernel that uses its result.
    """
    closed, shapes = jax.make_jaxpr(lambda a: function(a), return_shape=True)(argument)
    found = lax.cond(
        always,
        lambda *leaves: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *leaves),
        lambda *_: list(map(zeros_of_type, closed.out_avals)),
        *jax.tree.leaves(argument),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def overwrite(condition: Array, new: T, old: T, *, after: Any) -> T:
    """`new` if `condition`, and otherwise `old`. `after` holds what else was made from `old`.

    XLA writes over an array only if it can see that all who read it have finished, and otherwise
    copies it first. So for a long array, the condition waits for the short arrays in `after`.
    """
    awaited = [leaf for leaf in jax.tree.leaves(after) if _is_short(leaf)]
    firsts = sum(jnp.ravel(leaf)[0].astype(jnp.float32) for leaf in awaited)
    # This equals `condition`, but XLA cannot tell, and so computes `firsts` before it.
    late = condition | (condition & jnp.isnan(firsts))
    return jax.tree.map(lambda a, b: jnp.where(condition if _is_short(b) else late, a, b), new, old)


def _is_short(array: Array) -> bool:
    """And whole on each device. An exported program may have sizes that are symbols."""
    kind = jax.typeof(array)
    return isinstance(kind.size, int) and 0 < kind.size <= _SHORT and not any(kind.sharding.spec)
