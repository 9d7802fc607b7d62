"""Hv = b for few unknowns: form H, scale its diagonal to one, and factor it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import lu_factor, lu_solve

from jaxtrs._arrays.vectors import Vector, matmul
from jaxtrs._jax.barriers import materialized
from jaxtrs._jax.control import when
from jaxtrs._jax.matrices import matrix_of
from jaxtrs._solve.linear import singular
from jaxtrs._solve.linear.accuracy import LARGEST_ERROR, Operator, rounding


def solve(times_H: Operator, free: Vector, b: Vector) -> Vector:
    """H and b are zero outside `free`."""
    b, unravel = ravel_pytree(b)
    free = jnp.concatenate([block.ravel() for block in jax.tree.leaves(free)])

    def product(v: Array) -> Array:
        return ravel_pytree(times_H(unravel(v)))[0]

    H = matrix_of(product, b)
    curvatures = jnp.where(free, jnp.abs(jnp.diagonal(H)), 1)
    scale = _power_of_two_near(1 / jnp.sqrt(curvatures))
    A = scale[:, None] * H * scale[None, :]
    A = (A + A.T) / 2 + jnp.diag(~free).astype(A.dtype)
    b_size = _power_of_two_near(jnp.max(jnp.abs(scale * b)))
    b = scale * b / b_size

    def times_A(v: Array) -> Array:
        return scale * product(materialized(scale * v))

    v, is_trusted = _solve_regular(A, b, times_A)
    is_posed = jnp.all(jnp.isfinite(A)) & jnp.all(jnp.isfinite(b)) & jnp.all(curvatures > 0)
    v, is_trusted = when(
        is_posed & ~is_trusted, lambda _: singular.solve(A, b, times_A), (v, is_trusted)
    )
    return unravel(jnp.where(is_posed & is_trusted, scale * v * b_size, jnp.nan))


def _solve_regular(A: Array, b: Array, times_A: Operator) -> tuple[Array, Array]:
    """The solution, and whether the estimate of each variable's error is small."""
    eps, factors = rounding(A.dtype), lu_factor(A)
    v = lu_solve(factors, b)
    v += lu_solve(factors, b - matmul(A, v))
    # Unlike b − Av, this residual also shows the errors that were made in forming A.
    residual = b - times_A(v)
    v += lu_solve(factors, residual)

    # Each equation is off by the rounding of its terms, or by more. Such errors add in squares.
    terms = A * v[None, :]
    variances = (eps / 2) ** 2 * (jnp.sum(terms**2, axis=1) + b**2) + residual**2
    inverse = lu_solve(factors, jnp.eye(len(b), dtype=A.dtype))
    errors = jnp.sqrt(matmul(inverse**2, variances))
    # A variable may be zero by cancellation, so it is compared with those that it is coupled to.
    allowed = LARGEST_ERROR * jnp.max(jnp.abs(terms), axis=1) + eps**0.5 * jnp.max(jnp.abs(v))
    return v, jnp.all(jnp.isfinite(errors) & (errors <= allowed))


def _power_of_two_near(number: Array) -> Array:
    """A factor that scales without rounding. One for zero."""
    return jnp.ldexp(jnp.ones_like(number), jnp.frexp(number)[1])
