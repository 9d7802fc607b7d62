"""Telling apart programs that differ only in their `custom_jvp` and `custom_vjp` rules.

JAX traces a rule when it first needs it, and a rule may call functions with rules of their own,
without end. So two programs can be compared only up to some order of derivative.
"""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn

from jaxtrs._jax.tracing import equations, fingerprint, has_custom_rule


def has_custom_rules(jaxpr: Any) -> bool:
    return any(map(has_custom_rule, equations(jaxpr)))


def rules_key(jaxpr: Any, order: int | None) -> Hashable | None:
    """A key that equal programs share only if their derivatives up to `order` are equal too.

    None if there is no such key, as when there are rules and the order is not known.
    """
    if order == 0:
        return ()
    keys = []
    for equation in filter(has_custom_rule, equations(jaxpr)):
        if order is None or (rule := _traced_rule(equation)) is None:
            return None
        if (deeper := rules_key(rule, order - 1)) is None:
            return None
        keys.append((fingerprint(rule), deeper))
    return tuple(keys)


def _traced_rule(equation: JaxprEqn) -> Any:
    """The program of the equation's derivative by all of its floating arguments."""
    types: list[Any] = [atom.aval for atom in equation.invars]
    arguments = range(equation.params["num_consts"], len(types))
    moving = [i for i in arguments if jnp.issubdtype(types[i].dtype, jnp.inexact)]

    def differentiate(*inputs: Any) -> Any:
        def call(*moved: Any) -> list[Any]:
            changed = dict(zip(moving, moved, strict=True))
            outputs = _apply(equation, [changed.get(i, old) for i, old in enumerate(inputs)])
            return [output for output in outputs if jnp.issubdtype(output.dtype, jnp.inexact)]

        primals = [inputs[i] for i in moving]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, primals, primals)
        outputs, pull_back = jax.vjp(call, *primals)
        return outputs, pull_back(outputs)

    try:
        return jax.make_jaxpr(differentiate)(*types)
    except Exception:
        # A rule may refuse an argument that the real derivative never moves. If the error does
        # matter, the real derivative raises it again.
        return None


def _apply(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    params: Any = equation.primitive.get_bind_params(equation.params)
    functions, params = params if isinstance(params, tuple) else ((), params)  # older JAX: a pair
    return equation.primitive.bind(*functions, *inputs, **params)
