"""Stiefel's conjugate residual method, for a symmetric A whose rows are of size one.

Unlike conjugate gradients it never lets the residual grow, so it is safe if A is singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear.accuracy import Operator, rounding

_FLAT = 8  # a curvature of at most this many rounding errors counts as none


class Outcome(NamedTuple):
    v: Vector
    residual: Vector  # from the recurrence, so that rounding sets no floor under it
    products_left: Array
    is_flat: Array  # whether it stopped because A has no curvature along the residual


class _Iterate(NamedTuple):
    v: Vector
    r: Vector
    p: Vector
    Ap: Vector
    rAr: Array
    products_left: Array
    is_flat: Array


def conjugate_residuals(times_A: Operator, b: Vector, allowed: Vector, products: Array) -> Outcome:
    """Solve Av = b until Σ (rᵢ / allowedᵢ)² ≤ 1, with at most so many products."""
    eps, b_size = rounding(vectors.dtype(b)), vectors.max_abs(b)
    # Starting from 1 / eps, the residual can fall a long way before its square underflows.
    unit = jnp.maximum(eps * b_size, jnp.finfo(b_size.dtype).tiny)
    b = vectors.times(1 / unit, b)
    weights = vectors.each(lambda block: unit / block, allowed)

    def is_unfinished(now: _Iterate) -> Array:
        weighted = vectors.multiply(weights, now.r)
        return (vectors.dot(weighted, weighted) > 1) & (now.products_left > 0) & ~now.is_flat

    def step(old: _Iterate) -> _Iterate:
        Ar = times_A(old.r)
        rAr = vectors.dot(old.r, Ar)
        is_flat = jnp.abs(rAr) <= _FLAT * eps * vectors.dot(old.r, old.r)
        p, Ap = vectors.add(old.r, old.p, rAr / old.rAr), vectors.add(Ar, old.Ap, rAr / old.rAr)
        length = jnp.where(is_flat, 0, rAr / vectors.dot(Ap, Ap))
        v, r = vectors.add(old.v, p, length), vectors.add(old.r, Ap, -length)
        return _Iterate(v, r, p, Ap, rAr, old.products_left - 1, is_flat)

    zeros = vectors.zeros_like(b)
    first = _Iterate(zeros, b, zeros, zeros, jnp.ones_like(b_size), products, jnp.bool_(False))
    last = lax.while_loop(is_unfinished, step, first)
    v, r = vectors.times(unit, (last.v, last.r))
    return Outcome(v, r, last.products_left, last.is_flat)
