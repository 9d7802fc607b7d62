"""The subproblem for H = AᵀA, where A has no more rows than columns, and columns of like lengths.

A triangle serves where it can, and an SVD where the rank is in doubt. A small A goes to the SVD
sooner, since that is cheap for it, and each other way would have to be compiled too.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._jax.fallback import fall_back
from jaxtrs._jax.platforms import by_platform
from jaxtrs._subproblem import spectral, triangular

T = TypeVar("T")

_RADIUS_TOLERANCE = 0.1
_LARGEST_CHEAP = 64


def solve(A: Array, g: Array, radius: Array, eps: float) -> tuple[Array, Array]:
    """−s and −q(s). `eps` is the relative error of A's entries."""
    return _either(partial(_solve_by_triangle, eps), partial(_solve_by_spectrum, eps), A, g, radius)


def inverse_times(A: Array, v: Array, eps: float) -> Array:
    """H⁻¹v, without the directions that rounding hides."""
    singular_values, Vt, is_kept = _spectrum(A, eps)
    return matmul(jnp.where(is_kept, matmul(Vt, v) / singular_values**2, 0), Vt)


def floored_inverse_times(A: Array, v: Array, eps: float, floor: Array) -> Array:
    """H⁻¹v, if the directions that rounding hides had the curvature `floor`."""
    if factors.is_small(A):  # only the check asks, so a quicker way would not repay its compiling
        return _floored_by_spectrum(eps, A, v, floor)
    ways = partial(_floored_by_triangle, eps), partial(_floored_by_spectrum, eps)
    return _either(*ways, A, v, floor)


def is_costly(A: Array) -> bool:
    """Whether factoring it costs more than the branches that avoid that, even on an accelerator."""
    return len(A) > _LARGEST_CHEAP


def triangle(A: Array) -> Array:
    """R for a square A that is not small. A zero column gets a curvature like the others'."""
    is_zero = ~jnp.any(A != 0, axis=0)

    def anew() -> Array:
        return factors.with_diagonal(A, jnp.where(is_zero, jnp.max(abs(A)), 0))

    return fall_back(jnp.any(is_zero) | ~factors.is_triangle(A), anew, A)


def _either(
    by_triangle: Callable[..., T], by_spectrum: Callable[..., T], A: Array, *rest: Array
) -> T:
    if A.shape[0] < A.shape[1]:
        return by_spectrum(A, *rest)
    if is_costly(A):
        return by_triangle(A, *rest)
    return by_platform(A, *rest, cpu=by_triangle, accelerator=by_spectrum)


def _solve_by_triangle(eps: float, A: Array, g: Array, radius: Array) -> tuple[Array, Array]:
    R, newton, is_done = _newton(A, g, eps)
    found, is_outside = (newton.solved, newton.energy**2 / 2), ~(newton.length <= radius)
    if factors.is_small(A):
        is_done &= ~is_outside
    else:
        on_boundary = partial(triangular.solve, R, g, newton, radius, _RADIUS_TOLERANCE)
        found = fall_back(is_done & is_outside, on_boundary, found)
    return fall_back(~is_done, partial(_solve_by_spectrum, eps, A, g, radius), found)


def _solve_by_spectrum(eps: float, A: Array, g: Array, radius: Array) -> tuple[Array, Array]:
    singular_values, Vt, is_kept = _spectrum(A, eps)
    u = jnp.where(is_kept, matmul(Vt, g), 0)
    v, reduction = spectral.solve(singular_values, u, radius, _RADIUS_TOLERANCE)
    return matmul(v, Vt), reduction


def _floored_by_triangle(eps: float, A: Array, v: Array, floor: Array) -> Array:
    _, newton, is_regular = _newton(A, v, eps)
    is_regular &= jnp.all((v == 0) | jnp.any(A != 0, axis=0))  # or a zero column needs the floor
    return fall_back(~is_regular, partial(_floored_by_spectrum, eps, A, v, floor), newton.solved)


def _floored_by_spectrum(eps: float, A: Array, v: Array, floor: Array) -> Array:
    singular_values, Vt, is_kept = _spectrum(A, eps)
    u, Vt = matmul(Vt, v), jnp.where(is_kept[:, None], Vt, 0)
    rest = v - matmul(u, Vt)
    rest = jnp.where(vectors.norm(rest) > eps**0.5 * vectors.norm(v), rest, 0)
    rest -= matmul(matmul(Vt, rest), Vt)
    return matmul(u / singular_values**2, Vt) + rest / floor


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
