"""The subproblem from products by H alone: truncated conjugate gradients (Steihaug, 1983).

The model falls with each product. The search ends once the residual is small. Where a direction
leaves the region, or does not curve up, it is followed to the boundary.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.sums import survey

Operator = Callable[[Vector], Vector]


class _Search(NamedTuple):
    """For the problem in which ‖g‖ and the radius are one, which keeps clear of overflow."""

    step: Vector
    residual: Vector  # the model's gradient there
    direction: Vector
    energy: Array  # rᵀM⁻¹r of the residual before
    reduction: Array
    products: Array
    goes_on: Array


def solve(
    times_H: Operator, precondition: Operator, g: Vector, radius: Array, enough: Array, most: int
) -> tuple[Vector, Array, Array]:
    """s, −q(s) and the count of products. It stops at a residual that is `enough` times ‖g‖."""
    g_norm = vectors.norm(g)

    def advance(old: _Search) -> _Search:
        step, residual = old.step, old.residual
        solved = precondition(residual)
        (energy,), _ = survey([vectors.multiply(residual, solved)])
        direction = vectors.add(vectors.times(-1, solved), old.direction, energy / old.energy)
        length = vectors.norm(direction)
        p = vectors.times(vectors.reciprocal(length), direction)
        Hp = times_H(p)
        pairs = (p, Hp), (p, residual), (p, step), (step, step)
        (curvature, slope, along, taken), _ = survey([vectors.multiply(*pair) for pair in pairs])

        # Where H is not finite, nothing is known of the curvature.
        is_known = jnp.isfinite(curvature)
        curvature = jnp.where(is_known, curvature * (radius / g_norm), 0)
        to_boundary = jnp.sqrt(along**2 + jnp.maximum(1 - taken, 0)) - along
        is_inside = -slope < curvature * to_boundary
        t = jnp.where(slope < 0, jnp.where(is_inside, -slope / curvature, to_boundary), 0)
        residual = vectors.add(residual, Hp, t * (radius / g_norm))
        (left,), _ = survey([vectors.squares(residual)])
        return _Search(
            step=vectors.add(step, p, t),
            residual=residual,
            direction=direction,
            energy=energy,
            reduction=old.reduction - t * (slope + t * curvature / 2),
            products=old.products + 1,
            goes_on=is_inside & (t > 0) & (left > enough**2) & (old.products + 1 < most),
        )

    still, zero = vectors.zeros_like(g), jnp.zeros_like(radius)
    residual = vectors.times(vectors.reciprocal(g_norm), g)
    first = _Search(still, residual, still, zero + jnp.inf, zero, jnp.int32(0), g_norm > 0)
    last = lax.while_loop(lambda search: search.goes_on, advance, first)
    return vectors.times(radius, last.step), radius * (g_norm * last.reduction), last.products
