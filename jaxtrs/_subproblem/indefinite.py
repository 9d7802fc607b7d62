"""The subproblem for any symmetric H that is held in full (Moré and Sorensen, 1983).

If H is positive definite, this is DNR: a Cholesky factor for each λ. Otherwise λ must at least lift
the lowest eigenvalue to zero, and the search is made in the eigenvectors. If the step is then still
short of the radius, which is the *hard case*, the lowest eigenvector takes it the rest of the way.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.fallback import fall_back
from jaxtrs._subproblem import spectral, triangular

_RADIUS_TOLERANCE = 0.1
ROUNDING = 8  # times eps, as a share of the largest: a pivot or an eigenvalue that may be zero


def solve(H: Array, g: Array, radius: Array, g_error: Array, eps: float) -> tuple[Array, Array]:
    """−s and −q(s). Along a direction with no curvature, a slope under `g_error` is ignored."""
    R, newton, is_done = newton_step(H, g, eps)
    g_error = jnp.where(is_done, 0, g_error)
    found, is_outside = (newton.solved, newton.energy**2 / 2), ~(newton.length <= radius)
    if factors.is_small(H):  # its eigenvectors cost less than compiling a second search
        is_done &= ~is_outside
    else:
        on_boundary = partial(triangular.solve, R, g, newton, radius, _RADIUS_TOLERANCE)
        found = fall_back(is_done & is_outside, on_boundary, found)
    return fall_back(~is_done, partial(_by_eigenvectors, H, g, radius, g_error, eps), found)


def newton_step(H: Array, g: Array, eps: float) -> tuple[Array, triangular.Newton, Array]:
    """The Cholesky factor, its solution, and whether H is clearly positive definite."""
    R = factors.cholesky(H)
    newton, diagonal = triangular.newton(R, g), jnp.diagonal(H)
    # A pivot only bounds the least eigenvalue from above, and so does the curvature along the step.
    least = ROUNDING * eps
    is_definite = jnp.all(jnp.diagonal(R) ** 2 > least * diagonal)
    is_definite &= newton.energy >= least**0.5 * vectors.norm(jnp.sqrt(diagonal) * newton.solved)
    return R, newton, is_definite


def absolute_inverse_times(H: Array, v: Array, eps: float) -> Array:
    """|H|⁻¹v, in units that even out the diagonal. No eigenvalue is below rounding error."""
    rows = jnp.sqrt(jnp.sum(abs(H), axis=1))
    scale = 1 / jnp.where(rows > 0, jnp.maximum(jnp.sqrt(abs(jnp.diagonal(H))), eps * rows), 1)
    A = scale[:, None] * H * scale[None]
    unit = jnp.maximum(vectors.max_abs(A), 1)
    values, Vt = factors.eigen(A / unit)
    return scale * matmul(matmul(Vt, scale * v) / jnp.maximum(abs(values), eps), Vt) / unit


def _by_eigenvectors(
    H: Array, g: Array, radius: Array, g_error: Array, eps: float
) -> tuple[Array, Array]:
    unit = jnp.maximum(vectors.max_abs(H), vectors.norm(g) / radius)
    per_unit = vectors.reciprocal(unit)
    values, Vt = factors.eigen(H * per_unit)
    is_flat, u = abs(values) <= ROUNDING * eps * jnp.max(abs(values)), matmul(Vt, g)
    values = jnp.where(is_flat, jnp.maximum(values, 0), values)
    u = jnp.where(is_flat & (abs(u) <= g_error), 0, u) * per_unit

    lowest = jnp.min(values)
    # So little curvature holds no slope back from the boundary.
    least = jnp.maximum(eps * vectors.norm(u) / radius, jnp.finfo(u.dtype).tiny ** 0.4)
    lifted = jnp.maximum(values - jnp.minimum(lowest, 0), least)
    v, _ = spectral.solve(jnp.sqrt(lifted), u, radius, _RADIUS_TOLERANCE)
    is_lowest = np.arange(len(H)) == jnp.argmax(-values)
    taken = vectors.norm(jnp.where(is_lowest, 0, v)) / radius
    rest = jnp.where(v < 0, -radius, radius) * jnp.sqrt(jnp.maximum(1 - taken**2, 0))
    v = jnp.where(is_lowest & (lowest < 0), rest, v)
    return matmul(v, Vt), unit * jnp.sum(v * (u - values * v / 2))
