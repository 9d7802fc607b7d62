"""The inverse of the Hessian at a minimum, as standard errors and correlations.

Forming H loses as many digits as its condition number has. So it is formed a second time, along
directions in which the first result is the identity, and that loses only half as many.

A curvature counts only if it holds at the points that could as well have been the answer: a Newton
step away, or a few rounding errors. If not, it is left over from the search or from rounding, as
along a symmetry or on a plateau, and the direction is undetermined.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import matmul, reciprocal
from jaxtrs._jax.matrices import matrix_of
from jaxtrs._solve.linear.probes import probe

_SHIFTS = 3
_ROUNDINGS = 16  # the length of a shift
_STEADY = 0.2  # the share by which a curvature may change over one
_SLIGHT = 0.01  # of a variance: more than this from undetermined directions makes it infinite


class Minimum(NamedTuple):
    """All in flat arrays."""

    hessian_at: Callable[[Array], Callable[[Array], Array]]  # from a shift of x to the product
    x: Array
    value: Array
    grad: Array
    scale: Array  # units in which the rows of H are of one size. Zero for a variable that is held
    fixed: Array  # in those units, orthonormal rows or zeros: directions that constraints remove


class Spread(NamedTuple):
    errors: Array  # infinite for an undetermined variable, and all NaN if f curves down
    correlations: Array


def spread(at: Minimum, H: Array, eps: float) -> Spread:
    def across(rows: Array) -> Array:
        return rows - matmul(matmul(rows, at.fixed.T), at.fixed)

    def in_basis(rows: Array, products: Array) -> Array:
        """H between these rows, given its products. A removed direction has a curvature of one."""
        removed = jnp.concatenate([matmul(rows, at.fixed.T), rows * (at.scale == 0)[None]], axis=1)
        B = matmul(products, (across(rows) * at.scale[None]).T) + matmul(removed, removed.T)
        return (B + B.T) / 2

    def measured(rows: Array, shift: Array) -> Array:
        directions, times_H = across(rows) * at.scale[None], at.hessian_at(shift)
        return in_basis(rows, matrix_of(lambda v: times_H(matmul(v, directions)), at.x))

    identity = jnp.eye(len(H), dtype=H.dtype)
    values, rows = factors.eigen(in_basis(identity, matmul(across(identity) * at.scale[None], H)))
    rows /= jnp.sqrt(jnp.maximum(abs(values), eps))[:, None]
    values, turn = factors.eigen(measured(rows, jnp.zeros_like(at.x)))
    rows = matmul(turn, rows)
    lengths = factors.norms(rows, axis=1)
    curvatures, rows = values / lengths**2, rows / lengths[:, None]
    directions = across(rows) * at.scale[None]

    # Along a soft direction a step could be of any length, and would leave a curved valley.
    root = jnp.where(curvatures > eps**0.5, lax.rsqrt(curvatures), 0)[:, None] * directions
    newton = -matmul(matmul(root, at.grad), root)

    def is_steady(number: Array) -> Array:
        noise = probe(at.x, number)
        shift = _ROUNDINGS * eps * (matmul(jnp.sqrt(abs(at.value)) * noise, root) + noise * at.x)
        shift = jnp.where(at.scale == 0, 0, shift + jnp.where(number == 0, newton, 0))
        factor = 1 + abs(noise) / 2  # so that the products round differently too
        found = jnp.diagonal(measured(factor[:, None] * rows, shift)) / factor**2
        return abs(found - curvatures) <= _STEADY * abs(curvatures)

    is_real = jnp.all(lax.map(is_steady, jnp.arange(_SHIFTS, dtype=jnp.int32)), axis=0)
    is_real &= abs(curvatures) > (_ROUNDINGS * eps) ** 1.5
    root = (
        across(rows) * lax.rsqrt(jnp.maximum(abs(curvatures), jnp.where(is_real, 0, eps)))[:, None]
    )
    known, unknown = (jnp.where(keep[:, None], root, 0) for keep in (is_real, ~is_real))
    spreads = factors.norms(known, axis=0)
    is_free = factors.norms(unknown, axis=0) > _SLIGHT**0.5 * jnp.maximum(spreads, eps**0.25)
    errors = jnp.where(at.scale == 0, 0, jnp.where(is_free, jnp.inf, spreads * at.scale))
    is_lost = jnp.any(is_real & (curvatures < 0)) | jnp.isnan(vectors.max_abs(curvatures))
    known *= reciprocal(spreads)[None]
    return Spread(jnp.where(is_lost, jnp.nan, errors), matmul(known.T, known))
