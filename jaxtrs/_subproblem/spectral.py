"""The subproblem for H = VΣ²Vᵀ, where V has k orthonormal columns and g lies in their span.

This is MIL with P = I and a diagonal W, so that its small system is diagonal too. With u = Vᵀg,

    s(λ) = −Vv,    vᵢ = uᵢ / (σᵢ² + λ)

and the search for λ costs O(k), however many variables there are.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._subproblem.secular import Probe, find_multiplier, shorten

_MOST_MULTIPLIERS = 30


def solve(singular_values: Array, u: Array, radius: Array, tol: float) -> tuple[Array, Array]:
    """v, and −q(s). The singular values must be positive."""
    unit = vectors.norm(u)
    u, radius = u * vectors.reciprocal(unit), radius / unit

    def probe_at(multiplier: Array) -> Probe:
        shifted = singular_values**2 + multiplier
        v = u / shifted
        length = vectors.norm(v)
        return Probe(multiplier, length, 1 / jnp.sum((v / length) ** 2 / shifted), v)

    first = probe_at(jnp.zeros_like(radius))
    probe, _ = find_multiplier(probe_at, first, radius, 1 / radius, tol, _MOST_MULTIPLIERS)
    slope = -jnp.sum(u * probe.payload) * vectors.reciprocal(probe.length)
    factor, reduction = shorten(probe, slope, radius)
    return unit * factor * probe.payload, unit * (unit * reduction)
