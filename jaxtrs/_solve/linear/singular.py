"""Av = b for a dense A that may be singular, as when the objective has a symmetry."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays.vectors import matmul
from jaxtrs._solve.linear.accuracy import (
    Operator,
    clear_of_rounding,
    negligible_residual,
    rounding,
)
from jaxtrs._solve.linear.probes import probe

_FLAT = 4  # a curvature may be none if it is within this many times the asymmetry of A
_SAMPLES = 6
_SIGNIFICANT = 32  # times the scatter of the samples; they may also share a bias


def solve(A: Array, asymmetry: Array, b: Array, times_A: Operator) -> tuple[Array, Array]:
    """The shortest solution, and whether A is clearly singular and that solves the equations.

    `asymmetry` is the norm of A − Aᵀ before A was made symmetric: a measure of its rounding.
    """
    eps = rounding(A.dtype)
    _, Q = jnp.linalg.eigh(A)
    curvatures = jnp.sum(Q * matmul(A, Q), axis=0)  # near zero, better than the eigenvalues
    largest = jnp.max(jnp.abs(curvatures))
    is_flat = jnp.abs(curvatures) <= eps * largest + _FLAT * asymmetry
    weakest = jnp.min(jnp.where(is_flat, largest, jnp.abs(curvatures)))

    def shortest(b: Array) -> Array:
        return matmul(Q, jnp.where(is_flat, 0, matmul(b, Q) / jnp.where(is_flat, 1, curvatures)))

    v = shortest(b)
    v += shortest(b - matmul(A, v))
    sizes = matmul(jnp.abs(A), jnp.abs(v)) + jnp.abs(b)
    allowed = negligible_residual(A.dtype) * sizes + eps * jnp.max(sizes)
    is_solved = jnp.all(jnp.abs(b - matmul(A, v)) <= allowed)

    flat = matmul(Q, jnp.where(is_flat, probe(b, 0), 0))
    # Rounding in A tilts the flat directions towards the weakest of the others.
    from_tilt = (eps * largest) ** 2 / weakest * matmul(flat, flat)
    curvature, scatter = _sampled_curvature(times_A, flat)
    is_truly_flat = jnp.abs(curvature) <= _SIGNIFICANT * (scatter + from_tilt)
    return v, is_solved & is_truly_flat & (weakest >= clear_of_rounding(A.dtype) * largest)


def _sampled_curvature(times_A: Operator, u: Array) -> tuple[Array, Array]:
    """The mean and the range of uᵀAu, over products that are rounded in different ways.

    Products can resolve a curvature far below the rounding of the matrix, as for a sum of squares.
    """
    factors = probe(jnp.zeros(_SAMPLES, u.dtype), 1)
    samples = lax.map(lambda factor: matmul(u, times_A(factor * u)) / factor, factors)
    return jnp.mean(samples), jnp.ptp(samples)
