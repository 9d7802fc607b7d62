"""What the models share that are given their curvature at each point, and learn from no pairs."""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector


class Given:
    lengths: Vector  # the roots of H's diagonal, in the user's units
    scale: Vector
    g_norm: Array

    @property
    def alpha(self) -> Array:
        largest = vectors.max_abs(vectors.multiply(self.lengths, self.scale))
        return jnp.where(largest > 0, largest**2, 1)

    @property
    def is_informed(self) -> Array:
        return jnp.bool_(True)

    def with_jacobian(self, jacobian: Array) -> Self:
        """The model at a point that was evaluated elsewhere."""
        raise NotImplementedError

    def gain_left(self, grad: Vector, free: Vector | None, value: Array) -> Array:
        """The Newton decrement. It is not finite if the model has no minimum."""
        raise NotImplementedError

    def floored_inverse_times(self, v: Vector, free: Vector | None) -> Vector:
        """H⁻¹v, in which the directions that steps leave out count for the most."""
        raise NotImplementedError

    # The rest serve models that learn from pairs, and ask next to nothing of these.

    def renewed(self) -> Self:
        return self

    def with_gradient(self, g: Vector) -> Self:
        return self._with(g_norm=vectors.norm(g))

    def amend(self, change: Vector, g: Vector) -> Self:
        return self.with_gradient(g)

    def with_default_alpha(self, alpha: Array) -> Self:
        return self

    def curvatures(self, size: Array | int) -> tuple[Vector, Array]:
        return vectors.squares(vectors.multiply(self.lengths, self.scale)), jnp.bool_(False)

    def in_other_units(self, change: Vector) -> tuple[Array, Array]:
        return self.alpha, jnp.ones_like(self.g_norm)

    def in_units(self, scale: Vector, g: Vector, alpha: Array | None = None) -> Self:
        return self._with(scale=scale, g_norm=vectors.norm(g))

    def _with(self: Any, **changes: Any) -> Any:
        return dataclasses.replace(self, **changes)

    def _vector(self, array: Array) -> Vector:
        return vectors.unflat(array, self.scale)
