"""The subproblem for H = AᵀA, where A has no more rows than columns, and columns of like lengths.

A triangle serves where it can, and an SVD where the rank is in doubt. A small A goes to the SVD
sooner, since that is cheap for it, and each other way would have to be compiled too.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.fallback import fall_back
from jaxtrs._subproblem import spectral, triangular

_RADIUS_TOLERANCE = 0.1


def solve(A: Array, g: Array, radius: Array, eps: float) -> tuple[Array, Array]:
    """−s and −q(s). `eps` is the relative error of A's entries."""

    def by_spectrum() -> tuple[Array, Array]:
        singular_values, Vt, is_kept = _spectrum(A, eps)
        u = jnp.where(is_kept, matmul(Vt, g), 0)
        v, reduction = spectral.solve(singular_values, u, radius, _RADIUS_TOLERANCE)
        return matmul(v, Vt), reduction

    if len(A) < len(g):
        return by_spectrum()
    R, newton, is_done = _newton(A, g, eps)
    found, is_outside = (newton.solved, newton.energy**2 / 2), ~(newton.length <= radius)
    if factors.is_small(A):
        is_done &= ~is_outside
    else:
        on_boundary = partial(triangular.solve, R, g, newton, radius, _RADIUS_TOLERANCE)
        found = fall_back(is_done & is_outside, on_boundary, found)
    return fall_back(~is_done, by_spectrum, found)


def inverse_times(A: Array, v: Array, eps: float) -> Array:
    """H⁻¹v, without the directions that rounding hides."""
    singular_values, Vt, is_kept = _spectrum(A, eps)
    return matmul(jnp.where(is_kept, matmul(Vt, v) / singular_values**2, 0), Vt)


def floored_inverse_times(A: Array, v: Array, eps: float, floor: Array) -> Array:
    """H⁻¹v, if the directions that rounding hides had the curvature `floor`."""

    def by_spectrum() -> Array:
        singular_values, Vt, is_kept = _spectrum(A, eps)
        u, Vt = matmul(Vt, v), jnp.where(is_kept[:, None], Vt, 0)
        rest = v - matmul(u, Vt)
        rest = jnp.where(vectors.norm(rest) > eps**0.5 * vectors.norm(v), rest, 0)
        rest -= matmul(matmul(Vt, rest), Vt)
        return matmul(u / singular_values**2, Vt) + rest / floor

    if len(A) < len(v):
        return by_spectrum()
    _, newton, is_regular = _newton(A, v, eps)
    # A zero column is such a direction, if v has a part along it.
    is_regular &= jnp.all((v == 0) | jnp.any(A != 0, axis=0))
    return fall_back(~is_regular, by_spectrum, newton.solved)


def triangle(A: Array) -> Array:
    """R for a square A that is not small. A zero column gets a curvature like the others'."""
    is_zero = ~jnp.any(A != 0, axis=0)

    def anew() -> Array:
        return factors.with_diagonal(A, jnp.where(is_zero, jnp.max(abs(A)), 0))

    return fall_back(jnp.any(is_zero) | ~factors.is_triangle(A), anew, A)


def _newton(A: Array, g: Array, eps: float) -> tuple[Array, triangular.Newton, Array]:
    """A triangular factor, its solution, and whether those can be relied on."""
    R, is_triangle = (A, factors.is_triangle(A)) if factors.is_small(A) else (triangle(A), True)
    newton = triangular.newton(R, g)
    return R, newton, is_triangle & triangular.is_regular(R, newton, eps)


def _spectrum(A: Array, eps: float) -> tuple[Array, Array, Array]:
    """σ and Vᵀ, and which σ count. The others are set to one."""
    singular_values, Vt = factors.spectrum(A)
    is_kept = factors.is_significant(singular_values, eps)
    return jnp.where(is_kept, singular_values, 1), Vt, is_kept
