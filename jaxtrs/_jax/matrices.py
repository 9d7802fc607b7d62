"""Jacobians as products and as matrices, in whichever way the function allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._jax.barriers import materialized
from jaxtrs._jax.tracing import equations
from jaxtrs._jax.transformations import is_refusal_to_differentiate

_LARGEST_BATCH = 64  # columns
_LARGEST_ARRAY = 2**22  # entries, in a batch of intermediate results
_UNBATCHED = ("pure_callback", "ffi_call")  # they may have been given no `vmap_method`


def symmetric_jacobian(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """The product with a Jacobian that is symmetric, so that either mode will do.

    Only reverse mode passes through a `custom_vjp`, and only forward mode through a `while_loop`.
    """
    try:
        _, pull_back = jax.vjp(function, x)
        backward = jax.jit(lambda v: pull_back(v)[0])
        backward.trace(x)
        return backward
    except Exception as error:
        if not is_refusal_to_differentiate(error):
            raise
        forward = jax.jit(lambda v: jax.jvp(function, (x,), (v,))[1])
        # For a `custom_vjp`, forward mode leaves an operation that fails only when it is compiled.
        if any(eqn.primitive.name == "custom_lin" for eqn in equations(forward.trace(x).jaxpr)):
            raise
        return forward


def matrix_of(product: Callable[[Array], Array], like: Array) -> Array:
    """The n × n matrix whose row j is `product` of the jth unit vector, a batch at a time."""
    n = like.size
    batches = -(-n // _batch_size(product, like))
    width = -(-n // batches)

    def rows(first: Array) -> Array:
        index = first + jnp.arange(width, dtype=jnp.int32)
        units = index[:, None] == jnp.arange(n, dtype=jnp.int32)[None, :]
        units = materialized(units.astype(like.dtype))
        return product(units[0])[None] if width == 1 else jax.vmap(product)(units)

    if batches == 1:
        return rows(jnp.int32(0))
    return lax.map(rows, width * jnp.arange(batches, dtype=jnp.int32)).reshape(-1, n)[:n]


def _batch_size(product: Callable[[Array], Array], like: Array) -> int:
    largest = like.size
    for equation in equations(jax.make_jaxpr(product)(like)):
        sizes = [getattr(variable.aval, "size", 0) for variable in equation.outvars]
        # An exported program may have sizes that are symbols.
        if equation.primitive.name in _UNBATCHED or not all(isinstance(s, int) for s in sizes):
            return 1
        largest = max([largest, *sizes])
    return max(1, min(_LARGEST_BATCH, _LARGEST_ARRAY // largest))
