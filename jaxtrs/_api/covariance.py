"""The covariance of a fit, from the triangle R with RᵀR = JᵀJ."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors
from jaxtrs._arrays.vectors import matmul, reciprocal
from jaxtrs._jax import lapack

_NULL_MARGIN = 8


@partial(jax.jit, static_argnames="eps")
def errors_and_correlations(R: Array, variance: Array, eps: float) -> tuple[Array, Array]:
    """The square roots of the diagonal of variance · (RᵀR)⁻¹, and that matrix over them.

    The two are kept apart because a variance may overflow where an error does not. A variable is
    undetermined, and its error is infinite, if it has a part in a direction that changes nothing.
    """
    lengths = factors.norms(R, axis=0)
    _, singular_values, Vt = lapack.svd(R * reciprocal(lengths)[None])
    is_kept = factors.is_significant(singular_values, eps)
    root = jnp.where(is_kept[:, None], Vt / singular_values[:, None], 0)
    spreads = factors.norms(root, axis=0)
    # Rounding tilts the null space towards each variable, in proportion to its spread.
    tilt = jnp.minimum(_NULL_MARGIN * eps * len(R) * spreads, eps**0.25)
    is_free = factors.norms(jnp.where(is_kept[:, None], 0, Vt), axis=0) > tilt
    errors = jnp.where(is_free, jnp.inf, jnp.sqrt(variance) * spreads / lengths)
    root = root * reciprocal(spreads)[None]
    return jnp.where(jnp.isnan(variance), jnp.nan, errors), matmul(root.T, root)


def covariance(errors: Array, correlations: Array) -> Array:
    is_known = ~jnp.isinf(errors)
    product = errors[:, None] * correlations * errors[None, :]
    return jnp.where(is_known[:, None] & is_known[None, :], product, jnp.inf)
