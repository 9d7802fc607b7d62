"""The paper's test functions. Each takes a vector, and has the minimum value zero."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

__all__ = ["rosenbrock", "sphere", "weighted_sphere"]


def rosenbrock(x: ArrayLike) -> Array:
    """The chained Rosenbrock function, Σ 100(xᵢ₊₁ − xᵢ²)² + (1 − xᵢ)², least at x = 1."""
    x = jnp.asarray(x)
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def sphere(x: ArrayLike) -> Array:
    """Σ xᵢ², least at x = 0."""
    return jnp.sum(jnp.asarray(x) ** 2)


def weighted_sphere(x: ArrayLike) -> Array:
    """Σ i·xᵢ² for i from 1 to n, least at x = 0. Its condition number is n."""
    x = jnp.asarray(x)
    return jnp.sum(jnp.arange(1, x.size + 1, dtype=x.dtype) * x**2)
