"""The true Hessian for many unknowns, of which only products are known.

A product needs the objective, which no state can hold. So the run carries an L-BFGS model, which
preconditions, finds the units and serves the check. A `Products` is made anew for each step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._models.model import Model, Prediction
from jaxtrs._subproblem import truncated

_MOST_PRODUCTS = 1000  # for one step


class Products(NamedTuple):
    """As much of a `Model` as a step asks for."""

    times: Callable[[Vector], Vector]  # by H, in scaled variables
    estimate: Model
    forcing: Array

    @property
    def g_norm(self) -> Array:
        return self.estimate.g_norm

    @property
    def alpha(self) -> Array:
        return self.estimate.alpha

    def minimize(
        self, g: Vector, radius: Array, free: Vector | None = None, is_current: Array | bool = True
    ) -> Prediction:
        def within(v: Vector) -> Vector:
            return v if free is None else vectors.mask(free, v)

        def precondition(v: Vector) -> Vector:
            return within(vectors.times(self.alpha, self.estimate.inverse_times(v)))

        step, reduction, products = truncated.solve(
            lambda v: within(self.times(v)), precondition, g, radius, self.forcing, _MOST_PRODUCTS
        )
        return Prediction(step, vectors.norm(step), reduction, products=products)

    def predict(self, g: Vector, step: Vector) -> Prediction:
        curvature = vectors.dot(step, self.times(step))
        reduction = -vectors.dot(g, step) - jnp.where(jnp.isfinite(curvature), curvature, 0) / 2
        return Prediction(step, vectors.norm(step), reduction, products=jnp.int32(1))
