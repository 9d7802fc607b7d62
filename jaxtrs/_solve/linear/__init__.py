"""Solving with the true Hessian, as accurately as a dense solve would, in any units.

Both methods first change the units so that the rows of H are of one size, and both end with an
estimate of their own error. Where H is singular they give one of the solutions, if there are any.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.fallback import fall_back
from jaxtrs._jax.sharding import on_mesh
from jaxtrs._solve.linear import dense, iterative
from jaxtrs._solve.linear.accuracy import Operator

_ALWAYS_DENSE = 256  # unknowns. Iterating would take about as many products, and one at a time.
_LARGEST_DENSE = 2048  # 32 MB a matrix in float64
_PRODUCTS_BEFORE_DENSE = 2  # for each unknown


def solve_with_hessian(times_H: Operator, free: Vector, b: Vector) -> Vector:
    """The v that is zero outside `free` and has Hv = b inside, or NaN if it cannot be trusted."""

    def restricted(v: Vector) -> Vector:
        return vectors.mask(free, times_H(vectors.mask(free, v)))

    def solve(times_H: Operator, b: Vector) -> Vector:
        return _solve(times_H, free, vectors.mask(free, b))

    return vectors.mask(free, lax.custom_linear_solve(restricted, b, solve, symmetric=True))


def _solve(times_H: Operator, free: Vector, b: Vector) -> Vector:
    n = vectors.size(b)
    if n > _LARGEST_DENSE or any(map(on_mesh, jax.tree.leaves(b))):
        return iterative.solve(times_H, free, b, iterative.most_products(n))
    by_factoring = partial(dense.solve, times_H, free, b)
    if n <= _ALWAYS_DENSE:
        return by_factoring()
    v = iterative.solve(times_H, free, b, _PRODUCTS_BEFORE_DENSE * n)
    has_failed = jnp.isnan(vectors.max_abs(v)) & jnp.isfinite(vectors.max_abs(b))
    return fall_back(has_failed, by_factoring, v)
