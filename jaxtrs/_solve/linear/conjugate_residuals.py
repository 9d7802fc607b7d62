"""Stiefel's conjugate residual method, for a symmetric A whose rows are of size one.

Unlike conjugate gradients it never lets the residual grow, so it is safe if A is singular.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey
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
    excess: Array  # Σ (rᵢ / allowedᵢ)²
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
        return (now.excess > 1) & (now.products_left > 0) & ~now.is_flat

    def step(old: _Iterate) -> _Iterate:
        Ar = times_A(old.r)
        rAr, rr = _dots((old.r, Ar), (old.r, old.r))
        is_flat = jnp.abs(rAr) <= _FLAT * eps * rr
        p, Ap = vectors.add(old.r, old.p, rAr / old.rAr), vectors.add(Ar, old.Ap, rAr / old.rAr)
        length = jnp.where(is_flat, 0, rAr / _dots((Ap, Ap))[0])
        v, r = vectors.add(old.v, p, length), vectors.add(old.r, Ap, -length)
        return _Iterate(v, r, p, Ap, rAr, excess(r), old.products_left - 1, is_flat)

    def excess(r: Vector) -> Array:
        weighted = vectors.multiply(weights, r)
        return _dots((weighted, weighted))[0]

    zeros, one = vectors.zeros_like(b), jnp.ones_like(b_size)
    first = _Iterate(zeros, b, zeros, zeros, one, excess(b), products, jnp.bool_(False))
    last = lax.while_loop(is_unfinished, step, first)
    v, r = vectors.times(unit, (last.v, last.r))
    return Outcome(v, r, last.products_left, last.is_flat)


def _dots(*pairs: tuple[Vector, Vector]) -> list[Array]:
    return survey([vectors.multiply(*pair) for pair in pairs])[0]
