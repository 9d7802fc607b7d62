"""The gradient that is left at x, and what it does to H.

x is never quite the minimum, so H is never quite the Hessian there. That gives a flat direction
some curvature if the minima lie along a curve, and it limits the accuracy that is worth solving to.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear.accuracy import Operator, rounding

# The Newton step can be under one rounding error of x, so it is stretched by eps to this power.
_STRETCH_POWER = -0.4
_STEP_ERROR = 1 / 256  # relative. The Newton step may come from a rough solve


class Leftover(NamedTuple):
    grad: Vector
    # From a shift s and a vector v to the gradient and Hv, both at x + s.
    shifted: Callable[[Vector, Vector], tuple[Vector, Vector]]
    is_tolerated: bool = False  # whether the user gave a tolerance, and so puts up with its effect

    def converted(self, to_own_units: Operator, to_new_units: Operator) -> "Leftover":
        """In other units. The first operator converts steps, and the second gradients."""

        def shifted(shift: Vector, v: Vector) -> tuple[Vector, Vector]:
            grad, product = self.shifted(to_own_units(shift), to_own_units(v))
            return to_new_units(grad), to_new_units(product)

        return self._replace(grad=to_new_units(self.grad), shifted=shifted)


def explains_curvature(
    leftover: Leftover, pseudoinverse: Operator, u: Vector, noise: Array
) -> Array:
    """Whether an exact Newton step would remove uᵀAu, but for `noise`. u is a unit vector."""
    dtype = vectors.dtype(u)
    stretch = rounding(dtype) ** _STRETCH_POWER

    # The first look, at x itself, also solves for the Newton step, which the other two then take.
    # It computes the gradient again, so that this has the same rounding as the products.
    def look(step: Vector, factor: Array) -> tuple[Vector, Array]:
        grad, product = leftover.shifted(vectors.times(factor, step), u)
        return lax.cond(factor == 0, pseudoinverse, lambda _: step, grad), vectors.dot(u, product)

    factors = jnp.array([0, stretch, -stretch], dtype)
    _, curvatures = lax.scan(look, vectors.zeros_like(u), factors)
    here, uphill, downhill = curvatures
    removed = (uphill - downhill) / (2 * stretch)
    error = noise + _STEP_ERROR * jnp.abs(removed) + 2 * rounding(dtype) / stretch
    return jnp.abs(here - removed) < jnp.minimum(error, jnp.abs(removed) / 2)


def relative_change(leftover: Leftover, times_A: Operator, v: Vector) -> Array:
    """The share by which Av changes in a step down the gradient, for rows of size one."""
    _, product = leftover.shifted(vectors.times(-1, leftover.grad), v)
    return vectors.norm(vectors.subtract(product, times_A(v))) / vectors.norm(product)
