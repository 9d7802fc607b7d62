"""Hv = b for many unknowns: iterative refinement, until no variable moves any more.

One norm of the residual would hide a weak variable behind the rounding of the strong ones. So each
equation is held to the size of its own terms, and each variable's latest correction is taken as
the estimate of its error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear.accuracy import (
    LARGEST_ERROR,
    Operator,
    clear_of_rounding,
    negligible_residual,
    rounding,
)
from jaxtrs._solve.linear.conjugate_residuals import conjugate_residuals
from jaxtrs._solve.linear.equilibration import equilibrate
from jaxtrs._solve.linear.probes import probe

_ROUNDS_TO_DETERMINE = 3  # with more tries, a small correction might be luck
_MOST_ROUNDS = 8


class _Refinement(NamedTuple):
    v: Vector
    residual: Vector  # what the next round is to remove
    sizes: Vector  # of the terms in each equation
    rounds: Array
    products_left: Array
    is_determined: Array  # whether a correction for all the equations has come out small
    is_singular: Array
    is_settled: Array


def most_products(n: int) -> int:
    return 20_000 + min(20 * n, 80_000)


def solve(times_H: Operator, free: Vector, b: Vector, products: int) -> Vector:
    """H and b are zero outside `free`."""
    scale = equilibrate(times_H, free, b)

    def times_A(v: Vector) -> Vector:
        return vectors.multiply(scale, times_H(vectors.multiply(scale, v)))

    b = vectors.multiply(scale, b)
    b_size = vectors.max_abs(b)
    v, is_trusted = _refine(times_A, vectors.times(vectors.reciprocal(b_size), b), products)
    factor = jnp.where(is_trusted | (b_size == 0), b_size, jnp.nan)
    return vectors.times(factor, vectors.multiply(scale, v))


def _refine(times_A: Operator, b: Vector, products: int) -> tuple[Vector, Array]:
    """The solution for a b of size one, and whether it can be trusted."""
    dtype = vectors.dtype(b)
    eps, rough = rounding(dtype), clear_of_rounding(dtype) * jnp.sqrt(vectors.dot(b, b))

    def one_round(old: _Refinement) -> _Refinement:
        # The first round is rough. It finds the sizes, and leaves the second something to show.
        is_first = old.rounds == 0
        allowed = vectors.each(lambda size: jnp.where(is_first, rough, eps * size), old.sizes)
        found = conjugate_residuals(times_A, old.residual, allowed, old.products_left)
        v, is_singular = vectors.add(old.v, found.v), old.is_singular | found.is_flat

        # Nothing is learnt along flat directions, so then only the first correction counts: it is
        # large if some curvatures are neither flat nor clear of rounding.
        is_small = vectors.max_abs(found.v) <= LARGEST_ERROR * vectors.max_abs(v)
        last_try = jnp.where(is_singular, 1, _ROUNDS_TO_DETERMINE)
        is_determined = old.is_determined | (is_small & ~is_first & (old.rounds <= last_try))

        def is_unsettled(change: Array, residual: Array, size: Array) -> Array:
            is_solved = jnp.abs(residual) <= negligible_residual(dtype) * size
            return ~(is_solved & (jnp.abs(change) <= LARGEST_ERROR * size))

        unsettled = vectors.each(is_unsettled, found.v, found.residual, old.sizes)
        is_settled = is_determined & vectors.every(vectors.each(jnp.logical_not, unsettled))
        is_lost = (found.products_left <= 0) | (~is_determined & (old.rounds >= last_try))
        rounds = jnp.where(is_lost, _MOST_ROUNDS, old.rounds + 1)

        # The rounding errors of the settled equations would drown those that are left.
        wanted = vectors.each(lambda unsettled: unsettled | ~is_determined, unsettled)
        residual = vectors.mask(wanted, vectors.subtract(b, times_A(v)))
        return _Refinement(
            *(v, residual, _sizes_of_terms(times_A, b, v), rounds, found.products_left),
            *(is_determined, is_singular, is_settled & ~is_lost),
        )

    def is_unfinished(now: _Refinement) -> Array:
        return ~now.is_settled & (now.rounds < _MOST_ROUNDS)

    zeros, no = vectors.zeros_like(b), jnp.bool_(False)
    first = _Refinement(zeros, b, zeros, jnp.int32(0), jnp.int32(products), no, no, no)
    last = lax.while_loop(is_unfinished, one_round, first)
    return last.v, last.is_settled


def _sizes_of_terms(times_A: Operator, b: Vector, v: Vector) -> Vector:
    """An estimate of |A||v| + |b|, from a product in which the terms do not cancel."""
    eps, largest = rounding(vectors.dtype(b)), vectors.max_abs(v)
    scattered = times_A(vectors.multiply(probe(v, 0), v))

    def size(b: Array, v: Array, scattered: Array) -> Array:
        # A response can fade without end away from its cause, so there must be a floor.
        floor = jnp.where(b == 0, eps, eps**2) * largest
        return jnp.abs(b) + jnp.abs(v) + jnp.abs(scattered) + floor

    return vectors.each(size, b, v, scattered)
