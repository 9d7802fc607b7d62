"""The covariance of a fit, from the triangle R with RᵀR = JᵀJ."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import matmul, reciprocal
from jaxtrs._jax import lapack
from jaxtrs._step.points import Box

_NULL_MARGIN = 8


@partial(jax.jit, static_argnames="eps")
def errors_and_correlations(
    R: Array,
    normals: Array | None,
    is_held: Array | None,
    misfit: Array,
    freedom: Array,
    eps: float,
) -> tuple[Array, Array]:
    """The square roots of the diagonal of (RᵀR)⁻¹ · misfit / freedom, and that matrix over them.

    `freedom` is m − n. The two are kept apart because a variance may overflow where an error
    does not. A variable is undetermined, and its error is infinite, if it has a part in a direction
    that changes nothing. One that `is_held` has no error, and is no unknown.
    """
    if is_held is not None:
        R = jnp.concatenate([jnp.where(is_held[None], 0, R), jnp.diag(is_held.astype(R.dtype))])
        normals = None if normals is None else jnp.where(is_held[None], 0, normals)
        freedom += jnp.sum(is_held)
    lengths = factors.norms(R, axis=0)
    lengths = jnp.where(lengths > 0, lengths, 1)
    R, fixed = R / lengths[None], jnp.zeros((0, len(lengths)), R.dtype)
    if normals is not None:
        fixed = span(normals / lengths[None], eps)
        R, freedom = (
            jnp.concatenate([_across(fixed, R), fixed]),
            freedom + jnp.round(jnp.sum(fixed**2)),
        )
        R = jnp.pad(R, ((0, max(R.shape[1] - len(R), 0)), (0, 0)))
    _, singular_values, Vt = lapack.svd(R)
    is_kept = factors.is_significant(singular_values, eps)
    root = _across(fixed, jnp.where(is_kept[:, None], Vt / singular_values[:, None], 0))
    spreads, variance = factors.norms(root, axis=0), misfit / freedom
    # Rounding tilts the null space towards each variable, in proportion to its spread. The cap
    # keeps a variable that is wholly in that space from being excused.
    tilt = jnp.minimum(_NULL_MARGIN * eps * len(R) * jnp.maximum(spreads, 1), eps**0.25)
    is_free = factors.norms(jnp.where(is_kept[:, None], 0, Vt), axis=0) > tilt
    errors = jnp.where(is_free | (freedom <= 0), jnp.inf, jnp.sqrt(variance) * spreads / lengths)
    root = root * reciprocal(spreads)[None]
    is_lost = jnp.isnan(misfit) | jnp.any(jnp.isnan(R))
    errors = jnp.where(is_lost, jnp.nan, errors)
    return errors if is_held is None else jnp.where(is_held, 0, errors), matmul(root.T, root)


def held(box: Box | None, n: int) -> Array:
    """The variables that equal bounds fix. Any other bound is ignored, as in `curve_fit`."""
    return jnp.zeros(n, bool) if box is None else vectors.flat(box.lower) == vectors.flat(box.upper)


def covariance(errors: Array, correlations: Array) -> Array:
    is_known = ~jnp.isinf(errors)
    product = errors[:, None] * correlations * errors[None, :]
    product = jnp.where(is_known[:, None] & is_known[None, :], product, jnp.inf)
    return jnp.where((errors == 0)[:, None] | (errors == 0)[None, :], 0, product)


def plus_minus(value: Any, error: Any) -> str:
    """The error to two digits, and the value down to the same decimal place."""
    size = float(abs(error))
    if np.isinf(size):
        return f"{value:.6g} ± inf (not determined by the data)"
    if not size > 0:
        return f"{value:.6g} ± {size:g}"
    most = np.finfo(np.result_type(value, np.float32)).precision + 1
    exponents = np.floor(np.log10([max(float(abs(value)), size, 1e-300), max(size, 1e-300)]))
    digits = int(np.clip(np.nan_to_num(exponents[0] - exponents[1]) + 2, 2, most))
    return f"{value:#.{digits}g} ± {error:#.2g}".replace(". ", " ").rstrip(".")


def span(rows: Array, eps: float) -> Array:
    """Orthonormal rows that span the same space, and rows of zeros."""
    _, singular_values, Vt = lapack.svd(rows * reciprocal(factors.norms(rows, axis=1))[:, None])
    return jnp.where(factors.is_significant(singular_values, eps)[:, None], Vt, 0)


def _across(fixed: Array, rows: Array) -> Array:
    """The rows without their parts along the fixed directions."""
    return rows - matmul(matmul(rows, fixed.T), fixed)
