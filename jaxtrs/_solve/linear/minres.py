"""MINRES (Paige and Saunders, 1975), for a symmetric A whose rows are of size one.

Unlike conjugate gradients, it works if A is indefinite and never lets the residual grow. If Av = b
has no solution, the residual tends to a direction in which A has no curvature.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.kernels import one_kernel
from jaxtrs._jax.sums import survey
from jaxtrs._solve.linear.accuracy import PERHAPS_FLAT, Operator, clear_of_rounding, rounding

_FLAT = 8  # a curvature of at most this many rounding errors stops the iteration


class Outcome(NamedTuple):
    v: Vector
    residual: Vector  # from the recurrence, so that rounding sets no floor under it
    residual_norm: Array
    inverse_norm: Array  # at least ‖A⁻¹‖, for A within the directions that have been explored
    products_left: Array
    is_flat: Array  # whether it stopped because A has no curvature along the residual
    is_indefinite: Array  # whether the curvature along some residual was negative


class _Lanczos(NamedTuple):
    """The last two vectors of an orthonormal basis in which A is a tridiagonal matrix T."""

    previous: Vector
    q: Vector
    alpha: Array  # the latest entry on T's diagonal
    beta: Array  # and the one below it
    largest: Array  # of all α + β so far, which estimates ‖A‖


class _Rotation(NamedTuple):
    """The latest of the Givens rotations that make T upper triangular."""

    cos: Array
    sin: Array
    # What the earlier rotations have left in the next column, one and two above the diagonal.
    one_above: Array
    two_above: Array


class _Iterate(NamedTuple):
    outcome: Outcome
    basis: _Lanczos
    rotation: _Rotation
    directions: tuple[Vector, Vector]  # of the last two steps, the older first


def minres(
    times_A: Operator,
    b: Vector,
    goes_on: Callable[[Outcome], Array],
    products: Array,
    is_singular: Array | bool,
) -> Outcome:
    """Solve Av = b for as long as `goes_on` says, with at most so many products.

    If A is known to be singular, any curvature that is not clear of rounding counts as none.
    """
    dtype = vectors.dtype(b)
    least = jnp.where(is_singular, clear_of_rounding(dtype), PERHAPS_FLAT * rounding(dtype))

    def is_unfinished(now: _Iterate) -> Array:
        return goes_on(now.outcome) & (now.outcome.products_left > 0) & ~now.outcome.is_flat

    zeros, norm = vectors.zeros_like(b), vectors.norm(b)
    zero = jnp.zeros_like(norm)
    first = _Iterate(
        Outcome(zeros, b, norm, zero, products, jnp.bool_(False), jnp.bool_(False)),
        _Lanczos(zeros, vectors.times(vectors.reciprocal(norm), b), zero, zero, zero),
        _Rotation(zero - 1, zero, zero, zero),
        (zeros, zeros),
    )
    # If products are cheap, most of a step's time would go to calling its many small kernels.
    step = partial(_step, times_A, least.astype(dtype))
    loop = one_kernel(partial(lax.while_loop, is_unfinished, step))
    return _without_drift(loop(first).outcome)


def _without_drift(found: Outcome) -> Outcome:
    """If a flat residual remains, v has grown along it to no effect.

    Removing that is the "lifting" of Liu, Milzarek and Roosta.
    """
    along = vectors.times(vectors.reciprocal(vectors.norm(found.residual)), found.residual)
    drift = jnp.where(found.is_flat, _dot(along, found.v), 0)
    return found._replace(v=vectors.add(found.v, along, -drift))


def _step(times_A: Operator, least_curvature: Array, old: _Iterate) -> _Iterate:
    basis, turn, last = _extend(times_A, old.basis), old.rotation, old.outcome
    above = turn.cos * turn.one_above + turn.sin * basis.alpha
    diagonal = turn.sin * turn.one_above - turn.cos * basis.alpha
    direction = vectors.each(
        lambda q, older, newer: q - turn.two_above * older - above * newer,
        old.basis.q,
        *old.directions,
    )

    # These are rᵀAr and ‖Ar‖² for the old residual, as a unit vector. Both must vanish, since an
    # indefinite A can have rᵀAr = 0 by cancellation.
    curvature, image = -turn.cos * diagonal, diagonal**2 + (turn.cos * basis.beta) ** 2
    limit = _FLAT * rounding(diagonal.dtype)
    is_flat = (jnp.abs(curvature) <= limit) & (image <= limit * jnp.maximum(basis.largest, 1))
    # The residual can slip past that test, and the rounding of A would then pass for curvature.
    # So the step is tested too. ‖A · direction‖ is 1 / inverse.
    inverse = lax.rsqrt(diagonal**2 + basis.beta**2)
    gain = inverse * jnp.sqrt(_dot(direction, direction))
    is_flat |= least_curvature * gain >= 1
    is_indefinite = last.is_indefinite | (curvature < -clear_of_rounding(diagonal.dtype))

    inverse = jnp.where(is_flat, 0, inverse)
    cos, sin = diagonal * inverse, jnp.where(is_flat, 1, basis.beta * inverse)
    norm, direction = sin * last.residual_norm, vectors.times(inverse, direction)
    v = vectors.add(last.v, direction, cos * last.residual_norm)
    residual = vectors.add(vectors.times(sin**2, last.residual), basis.q, -cos * norm)
    inverse_norm = jnp.sqrt(last.inverse_norm**2 + gain**2)
    return _Iterate(
        Outcome(v, residual, norm, inverse_norm, last.products_left - 1, is_flat, is_indefinite),
        basis,
        _Rotation(cos, sin, -turn.cos * basis.beta, turn.sin * basis.beta),
        (old.directions[1], direction),
    )


def _extend(times_A: Operator, old: _Lanczos) -> _Lanczos:
    q = vectors.add(times_A(old.q), old.previous, -old.beta)
    alpha = _dot(old.q, q)
    q = vectors.add(q, old.q, -alpha)
    beta = jnp.sqrt(_dot(q, q))
    largest = jnp.maximum(old.largest, jnp.abs(alpha) + beta)
    return _Lanczos(old.q, vectors.times(vectors.reciprocal(beta), q), alpha, beta, largest)


def _dot(a: Vector, b: Vector) -> Array:
    return survey([vectors.multiply(a, b)])[0][0]
