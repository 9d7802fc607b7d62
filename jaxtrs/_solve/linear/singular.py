"""Av = b for a dense A that may be singular, as when the objective has a symmetry."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.lapack import eigh
from jaxtrs._solve.linear import flatness
from jaxtrs._solve.linear.accuracy import (
    PERHAPS_FLAT,
    Operator,
    clear_of_rounding,
    negligible_residual,
    rounding,
)
from jaxtrs._solve.linear.leftover import Leftover
from jaxtrs._solve.linear.probes import probe


class Analysis(NamedTuple):
    is_singular: Array  # and not just ill-conditioned. Otherwise the rest means nothing
    v: Array  # the shortest solution, or NaN if there is none
    flat: Array  # a random one of the directions with no curvature


def analyse(A: Array, b: Array, times_A: Operator, leftover: Leftover) -> Analysis:
    """A is singular if its eigenvalues fall into two groups, far apart, and the lower is zero."""
    eps = rounding(A.dtype)
    eigenvalues, Q = eigh(A)
    largest = jnp.max(jnp.abs(eigenvalues))
    is_tiny = jnp.abs(eigenvalues) <= PERHAPS_FLAT * eps * largest
    is_clear = jnp.abs(eigenvalues) >= clear_of_rounding(A.dtype) * largest
    has_two_groups = jnp.any(is_tiny) & jnp.all(is_tiny | is_clear)

    def pseudoinverse(b: Array) -> Array:
        return matmul(Q, jnp.where(is_tiny, 0, matmul(b, Q) / jnp.where(is_tiny, 1, eigenvalues)))

    # The eigenvectors have the errors of A. True products remove those.
    flat = matmul(Q, jnp.where(is_tiny, probe(b, 0), 0))
    flat = lax.fori_loop(
        0, flatness.PURIFICATIONS, lambda _, u: u - pseudoinverse(times_A(u)), flat
    )
    is_singular = has_two_groups & flatness.is_flat(times_A, pseudoinverse, leftover, flat, largest)

    v = pseudoinverse(b)
    v += pseudoinverse(b - matmul(A, v))
    # If b has a part along a flat direction, no v can remove it from the residual.
    sizes = matmul(jnp.abs(A), jnp.abs(v)) + jnp.abs(b)
    allowed = negligible_residual(A.dtype) * sizes + eps * jnp.max(sizes)
    is_solved = jnp.all(jnp.abs(b - matmul(A, v)) <= allowed)
    return Analysis(is_singular, jnp.where(is_solved, v, jnp.nan), flat)
