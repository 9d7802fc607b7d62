"""Hv = b for many unknowns: MINRES inside iterative refinement.

One norm of the residual would hide a weak variable behind the rounding of the strong ones. So each
equation is held to the size of its own terms, and each variable's latest correction is taken as
the estimate of its error.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.fallback import fall_back
from jaxtrs._solve.linear import flatness
from jaxtrs._solve.linear.accuracy import (
    LARGEST_ERROR,
    PERHAPS_FLAT,
    Operator,
    Solution,
    clear_of_rounding,
    negligible_residual,
    rounding,
)
from jaxtrs._solve.linear.equilibration import scale_from_products
from jaxtrs._solve.linear.leftover import Leftover, relative_change
from jaxtrs._solve.linear.minres import Outcome, minres
from jaxtrs._solve.linear.probes import probe

_TRIES_TO_CONVERGE = 3  # corrections, of which one must be small. Among more, that might be luck
_MOST_ROUNDS = 8
_ROUGH = 1e-3  # the relative error of a solve that need not be exact


class _Refinement(NamedTuple):
    v: Vector
    residual: Vector  # what the next round is to remove
    sizes: Vector  # of the terms in each equation
    rounds: Array
    products_left: Array
    is_converging: Array  # whether some correction has been small beside v as a whole
    is_finished: Array  # whether, besides, every equation and variable has settled
    has_failed: Array


def most_products(n: int) -> int:
    return 20_000 + min(20 * n, 80_000)


def solve(
    times_H: Operator,
    leftover: Leftover,
    free: Vector,
    b: Vector,
    products: int,
    definite_only: bool = False,
) -> Solution:
    """H, the leftover gradient and b are zero outside `free`.

    The search and the refinement each get `products`. With `definite_only` the answer is NaN if H
    is indefinite, for a caller that has a better way.
    """
    scale, found = _explore(times_H, free, b, products, attempts=1 if definite_only else 2)
    times_A, u, is_singular = partial(_scaled, times_H, scale), found.u, found.is_found
    leftover = leftover.converted(*[partial(vectors.multiply, scale)] * 2)
    roughly = partial(_solve_roughly, times_A, products)
    examine = partial(flatness.is_flat, times_A, roughly, leftover, u, 1.0)
    is_flat = fall_back(is_singular, examine, jnp.bool_(True))
    # A direction that only seemed flat has a curvature too weak to solve for.
    is_posed = is_flat & (found.products_left > 0) & jnp.isfinite(vectors.max_abs(scale))
    is_posed &= ~(definite_only & found.is_indefinite)

    b = vectors.multiply(scale, b)
    b_size = vectors.max_abs(b)
    b = vectors.times(vectors.reciprocal(b_size), b)
    tolerance = _tolerance(times_A, leftover, found)
    v, is_trusted = _refine(times_A, b, found, tolerance, jnp.where(is_posed, products, 0))
    factor = jnp.where(is_posed & (is_trusted | (b_size == 0)), b_size, jnp.nan)
    flat = vectors.select(is_singular, u, vectors.zeros_like(u))
    return Solution(vectors.times(factor, vectors.multiply(scale, v)), flat, scale)


def _scaled(times_H: Operator, scale: Vector, v: Vector) -> Vector:
    return vectors.multiply(scale, times_H(vectors.multiply(scale, v)))


def _solve_roughly(times_A: Operator, products: int, b: Vector) -> Vector:
    allowed = _ROUGH * vectors.norm(b)
    limit = jnp.int32(products)
    return minres(times_A, b, lambda now: now.residual_norm > allowed, limit, is_singular=True).v


def _tolerance(times_A: Operator, leftover: Leftover, search: flatness.Search) -> Array:
    """The share of each equation's terms that may be left: what the error of x makes of them.

    That is one figure for all the equations, so it applies only if the user gave a tolerance. Even
    then, a quadratic is solved for in full.
    """
    eps = rounding(search.inverse_norm.dtype)
    if not leftover.is_tolerated:
        return jnp.full_like(search.inverse_norm, eps)
    change = relative_change(leftover, times_A, probe(search.u, 0))
    share = jnp.minimum(change, _ROUGH / search.inverse_norm)
    return jnp.where((share > PERHAPS_FLAT * eps) & ~search.is_found, share, eps)


def _explore(
    times_H: Operator, free: Vector, like: Vector, products: int, attempts: int
) -> tuple[Vector, flatness.Search]:
    """The units, and a search for flat directions.

    The first attempt takes H to be semidefinite, which is cheaper. If its search meets a negative
    curvature, a second attempt does both again for an indefinite H.
    """
    start = vectors.mask(free, probe(like, 0))

    def attempt(
        carry: tuple[Array, Vector, flatness.Search],
    ) -> tuple[Array, Vector, flatness.Search]:
        done, scale, _ = carry
        scale = scale_from_products(times_H, free, scale, is_indefinite=done > 0)
        times_A = partial(_scaled, times_H, scale)
        return done + 1, scale, flatness.search(times_A, start, products, done > 0)

    def goes_on(carry: tuple[Array, Vector, flatness.Search]) -> Array:
        done, _, found = carry
        return (done == 0) | (found.is_indefinite & (done < attempts))

    ones = vectors.mask(free, vectors.each(jnp.ones_like, like))
    first = jnp.int32(0), ones, flatness.not_begun(start, products)
    return lax.while_loop(goes_on, attempt, first)[1:]


def _refine(
    times_A: Operator, b: Vector, search: flatness.Search, tolerance: Array, products: Array
) -> tuple[Vector, Array]:
    """The solution for a b of size one, and whether it can be trusted.

    Each round solves for the residual that the last one left, and adds that correction to v. The
    first gives a rough v, which tells how large each equation's terms are. Two rounds usually do.
    """
    dtype = vectors.dtype(b)
    # A singular A gets one try. MINRES stops at whatever looks flat, so if A also has a very weak
    # direction, later corrections would be small although v is wrong along it.
    last_try = jnp.where(search.is_found, 1, _TRIES_TO_CONVERGE)

    def one_round(old: _Refinement) -> _Refinement:
        is_first = old.rounds == 0
        share = jnp.maximum(tolerance, jnp.where(is_first, clear_of_rounding(dtype), 0))
        is_unsolved = partial(_exceeds, share, old.sizes)
        found = minres(times_A, old.residual, is_unsolved, old.products_left, search.is_found)
        v = vectors.add(old.v, found.v)
        sizes = _sizes_of_terms(times_A, b, v, search.is_indefinite)

        # Corrections stay as large as v if A is too ill-conditioned for the precision.
        is_small = vectors.max_abs(found.v) <= LARGEST_ERROR * vectors.max_abs(v)
        is_converging = old.is_converging | (is_small & ~is_first)
        has_failed = (found.products_left <= 0) | (~is_converging & (old.rounds >= last_try))
        settled = _settled(found, v, sizes, tolerance)
        settled = vectors.each(lambda flags: flags & is_converging, settled)

        # A settled equation's residual is rounding error, which would drown the weak equations.
        unsettled = vectors.each(jnp.logical_not, settled)
        residual = vectors.mask(unsettled, vectors.subtract(b, times_A(v)))
        return _Refinement(
            *(v, residual, sizes, old.rounds + 1, found.products_left),
            *(is_converging, vectors.every(settled), has_failed),
        )

    def goes_on(now: _Refinement) -> Array:
        return ~now.is_finished & ~now.has_failed & (now.rounds < _MOST_ROUNDS)

    zeros, ones, no = vectors.zeros_like(b), vectors.each(jnp.ones_like, b), jnp.bool_(False)
    first = _Refinement(zeros, b, ones, jnp.int32(0), products.astype(jnp.int32), no, no, no)
    last = lax.while_loop(goes_on, one_round, first)
    return last.v, last.is_finished & ~last.has_failed


def _exceeds(share: Array, sizes: Vector, now: Outcome) -> Array:
    """Whether some equation's residual is over that share of the size of its terms."""
    return vectors.max_abs(vectors.divide(now.residual, sizes)) > share


def _settled(correction: Outcome, v: Vector, sizes: Vector, tolerance: Array) -> Vector:
    """For each variable, whether it has hardly moved and its equation holds."""
    # The sizes have changed a little since the correction was held to them.
    share = jnp.maximum(negligible_residual(tolerance.dtype), 2 * tolerance)

    def is_settled(change: Array, residual: Array, v: Array, size: Array) -> Array:
        is_solved = jnp.abs(residual) <= share * size
        return is_solved & (jnp.abs(change) <= LARGEST_ERROR * jnp.maximum(size, jnp.abs(v)))

    return vectors.each(is_settled, correction.v, correction.residual, v, sizes)


def _sizes_of_terms(times_A: Operator, b: Vector, v: Vector, is_indefinite: Array) -> Vector:
    """An estimate of |A||v| + |b|, from a product in which the terms do not cancel."""
    eps, largest = rounding(vectors.dtype(b)), vectors.max_abs(v)
    scattered = times_A(vectors.multiply(probe(v, 0), v))

    def size(b: Array, v: Array, scattered: Array) -> Array:
        # Where b is zero, v can decay exponentially. The floor ends the chase after its tail.
        floor = jnp.where(b == 0, eps, eps**2) * largest
        # An indefinite A can have zeros on its diagonal, and then vᵢ is no term of equation i.
        diagonal = jnp.where(is_indefinite, 0, jnp.abs(v))
        return jnp.abs(b) + diagonal + jnp.abs(scattered) + floor

    return vectors.each(size, b, v, scattered)
