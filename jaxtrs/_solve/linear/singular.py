"""Av = b for a dense A that may be singular, as when the objective has a symmetry."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.lapack import eigh
from jaxtrs._solve.linear.accuracy import (
    Operator,
    clear_of_rounding,
    negligible_residual,
    rounding,
)
from jaxtrs._solve.linear.probes import probe

_PERHAPS_FLAT = 32  # rounding errors of the largest curvature, which long sums can leave in A
_SAMPLES = 6
# A curvature is real if it is this many times the samples' range: they may share a bias, which
# is at most about one rounding error.
_REAL_ABOVE_ROUNDING, _REAL = 4, 32


def solve(A: Array, b: Array, times_A: Operator) -> tuple[Array, Array]:
    """The shortest solution, and whether A is clearly singular and that solves the equations."""
    eps = rounding(A.dtype)
    curvatures, Q = eigh(A)
    largest = jnp.max(jnp.abs(curvatures))
    is_flat = jnp.abs(curvatures) <= _PERHAPS_FLAT * eps * largest
    has_gap = jnp.all(is_flat | (jnp.abs(curvatures) >= clear_of_rounding(A.dtype) * largest))

    def shortest(b: Array) -> Array:
        return matmul(Q, jnp.where(is_flat, 0, matmul(b, Q) / jnp.where(is_flat, 1, curvatures)))

    v = shortest(b)
    v += shortest(b - matmul(A, v))
    sizes = matmul(jnp.abs(A), jnp.abs(v)) + jnp.abs(b)
    allowed = negligible_residual(A.dtype) * sizes + eps * jnp.max(sizes)
    is_solved = jnp.all(jnp.abs(b - matmul(A, v)) <= allowed)

    u = matmul(Q, jnp.where(is_flat, probe(b, 0), 0))
    return v, has_gap & is_solved & ~_is_curved(times_A, shortest, u, eps * largest * matmul(u, u))


def _is_curved(times_A: Operator, shortest: Operator, u: Array, one_rounding: Array) -> Array:
    """Whether products that are rounded in different ways agree that uᵀAu is not zero.

    They can resolve a curvature far below the rounding of the matrix, as for a sum of squares.
    """

    def sample(factor: Array) -> Array:
        Au = times_A(factor * u) / factor
        # The second term is what u owes to being tilted towards the directions that are curved.
        return matmul(u, Au) - matmul(Au, shortest(Au))

    samples = lax.map(sample, probe(jnp.zeros(_SAMPLES, u.dtype), 1))
    curvature, scatter = jnp.abs(jnp.mean(samples)), jnp.ptp(samples)
    is_above_rounding = curvature > one_rounding + _REAL_ABOVE_ROUNDING * scatter
    return is_above_rounding | (curvature > _REAL * (scatter + rounding(u.dtype) * one_rounding))
