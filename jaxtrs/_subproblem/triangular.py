"""The subproblem for H = RᵀR, with R triangular and of full rank (Moré, 1978).

λ = 0 takes two triangular solves. Any other takes the Cholesky factor of H + λI, or if λ is too
small for that to be accurate, the QR of R stacked on √λ I.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._jax import lapack
from jaxtrs._jax.fallback import fall_back
from jaxtrs._subproblem.secular import Probe, find_multiplier, shorten

_MOST_MULTIPLIERS = 30
_ABOVE_ROUNDING = 100
_MARGIN = 30  # since a triangle's diagonal, and one solve, only bound its least σ from above


class Newton(NamedTuple):
    solved: Array  # H⁻¹g
    length: Array  # ‖H⁻¹g‖
    energy: Array  # √(gᵀH⁻¹g)


def newton(R: Array, g: Array) -> Newton:
    half = factors.solve_transposed(R, g)
    solved = factors.solve(R, half)
    return Newton(solved, vectors.norm(solved), vectors.norm(half))


def is_regular(R: Array, found: Newton, eps: float) -> Array:
    """Whether R is so far from singular that leaving out its least σ is out of the question."""
    least = _MARGIN * factors.least_significant(R, eps)
    return jnp.all(abs(jnp.diagonal(R)) > least) & (found.energy >= least * found.length)


def solve(R: Array, g: Array, first: Newton, radius: Array, tol: float) -> tuple[Array, Array]:
    """−s and −q(s), given the answer for λ = 0."""
    H = vectors.matmul(R.T, R)

    def probe_of(multiplier: Array, R: Array, found: Newton) -> Probe:
        bent = factors.solve_transposed(R, found.solved * vectors.reciprocal(found.length))
        return Probe(multiplier, found.length, vectors.norm(bent) ** -2, found)

    def probe_at(multiplier: Array) -> Probe:
        shifted = fall_back(
            multiplier < _ABOVE_ROUNDING * jnp.finfo(H.dtype).eps * jnp.trace(H),
            lambda: factors.with_diagonal(R, jnp.full_like(g, jnp.sqrt(multiplier))),
            lapack.cholesky(H + multiplier * jnp.eye(len(H), dtype=H.dtype)),
        )
        return probe_of(multiplier, shifted, newton(shifted, g))

    at_zero, ceiling = probe_of(jnp.zeros_like(radius), R, first), vectors.norm(g) / radius
    probe, _ = find_multiplier(probe_at, at_zero, radius, ceiling, tol, _MOST_MULTIPLIERS)
    solved, length, energy = probe.payload
    factor, reduction = shorten(probe, -energy * (energy * vectors.reciprocal(length)), radius)
    return factor * solved, reduction
