"""Jacobians as products and as matrices, in whichever way the function allows."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._jax.barriers import materialized
from jaxtrs._jax.tracing import equations
from jaxtrs._jax.transformations import is_refusal_to_differentiate

T = TypeVar("T")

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
        if _needs_reverse_mode(forward.trace(x).jaxpr):
            raise
        return forward


def with_constant_closure(function: Callable[[T], T], like: T) -> Callable[[T], T]:
    """`function`, with no derivative by the arrays that it closes over."""
    closed = jax.make_jaxpr(lambda v: function(v))(like)
    constants, structure = lax.stop_gradient(closed.consts), jax.tree.structure(like)

    def call(v: T) -> T:
        outputs = jax.core.eval_jaxpr(closed.jaxpr, constants, *jax.tree.leaves(v))
        return jax.tree.unflatten(structure, outputs)

    return call


class Linearized(NamedTuple):
    """A vector function at one point."""

    value: Array
    aux: Any
    matrix: Callable[[], Array]  # forms the Jacobian J, in the mode that takes fewer passes
    pull: Callable[[Array], Array]  # v ↦ Jᵀv, if the function `has_reverse_mode`


def linearize(function: Callable[[Array], tuple[Array, Any]], x: Array) -> Linearized:
    def forward(x: Array) -> Linearized:
        value, push, aux = jax.linearize(function, x, has_aux=True)
        return Linearized(
            value, aux, lambda: matrix_of(push, x).T, lambda v: jax.linear_transpose(push, x)(v)[0]
        )

    def reverse(x: Array) -> Linearized:
        value, pull_all, aux = jax.vjp(function, x, has_aux=True)

        def pull(v: Array) -> Array:
            return pull_all(v)[0]

        return Linearized(value, aux, lambda: matrix_of(pull, value), pull)

    def value_of(x: Array) -> Array:
        return function(x)[0]

    if jax.eval_shape(value_of, x).size < x.size:
        return reverse(x) if has_reverse_mode(value_of, x) else forward(x)
    return forward(x) if _has_forward_mode(value_of, x) else reverse(x)


def jacobian(function: Callable[[Array], tuple[Array, T]], x: Array) -> tuple[Array, T, Array]:
    """A vector function's value, its aux and its Jacobian."""
    value, aux, matrix, _ = linearize(function, x)
    return value, aux, matrix()


def gradient(function: Callable[[Any], Array], x: Any) -> Any:
    """That of a scalar function of real arrays, in forward mode if it has no other."""
    if has_reverse_mode(function, x):
        return jax.grad(function)(x)
    return jax.jacfwd(function)(x)


def has_reverse_mode(function: Callable[[Any], Array], x: Any) -> bool:
    return _try_to_trace(jax.grad(lambda x: function(x).sum()), x) is not None


def _has_forward_mode(function: Callable[[Array], Array], x: Array) -> bool:
    jaxpr = _try_to_trace(lambda x: jax.linearize(function, x)[1](x), x)
    return jaxpr is not None and not _needs_reverse_mode(jaxpr)


def _try_to_trace(derivative: Callable[[Any], Any], x: Any) -> Any:
    try:
        return jax.make_jaxpr(derivative)(x)
    except Exception as error:
        if not is_refusal_to_differentiate(error):
            raise
        return None


def _needs_reverse_mode(jaxpr: Any) -> bool:
    """For a `custom_vjp`, forward mode leaves an operation that fails only when it is compiled."""
    return any(equation.primitive.name == "custom_lin" for equation in equations(jaxpr))


def matrix_of(product: Callable[[Array], Array], like: Array) -> Array:
    """The matrix whose row j is `product` of the jth unit vector, a batch at a time."""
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
    # The last batch overlaps the one before, so that the matrix need not be cut to size.
    shape = jax.eval_shape(product, like)

    def fill(batch: Array, matrix: Array) -> Array:
        first = jnp.minimum(width * batch, n - width)
        return lax.dynamic_update_slice_in_dim(matrix, rows(first), first, 0)

    blank = jnp.zeros((n, shape.size), shape.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(batches), fill, blank)


def _batch_size(product: Callable[[Array], Array], like: Array) -> int:
    largest = like.size
    for equation in equations(jax.make_jaxpr(product)(like)):
        sizes = [getattr(variable.aval, "size", 0) for variable in equation.outvars]
        # An exported program may have sizes that are symbols.
        if equation.primitive.name in _UNBATCHED or not all(isinstance(s, int) for s in sizes):
            return 1
        largest = max([largest, *sizes])
    return max(1, min(_LARGEST_BATCH, _LARGEST_ARRAY // largest))
