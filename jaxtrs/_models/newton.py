"""The true Hessian as a `Model`, for few unknowns. The objective gives it in full at each point."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul
from jaxtrs._jax.trees import static_field
from jaxtrs._models.given import Given
from jaxtrs._models.model import Lesson, Prediction
from jaxtrs._subproblem import indefinite

_STEADY = 0.2  # as a share of each curvature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Newton(Given):
    H: Array  # in the user's units
    H_before: Array  # where the last move began, if that was Newton's own step. Otherwise zeros
    last_gain: Array  # that the model predicted for that step
    lengths: Vector
    scale: Vector
    g_norm: Array
    g_error: Array  # the rounding error of the scaled gradient
    products: Array  # by H, in this call
    eps: float = static_field()  # the relative error of H's entries

    @classmethod
    def empty(cls, like: Vector, eps: float) -> Self:
        n, zero = vectors.size(like), jnp.zeros((), vectors.dtype(like))
        H, ones = jnp.zeros((n, n), zero.dtype), vectors.each(jnp.ones_like, like)
        return cls(H, H, zero, vectors.zeros_like(like), ones, zero, zero, jnp.int32(0), eps)

    @property
    def options(self) -> dict[str, Any]:
        return {"hessian": "exact"}

    def minimize(
        self, g: Vector, radius: Array, free: Vector | None = None, is_current: Array | bool = True
    ) -> Prediction:
        moves = self._moving(g, free)
        H = self._scaled(moves)
        uphill, reduction = indefinite.solve(H, flat(g), radius, self.g_error, self.eps)
        step = self._vector(jnp.where(moves, -uphill, 0))
        return Prediction(step, vectors.norm(step), reduction)

    def predict(self, g: Vector, step: Vector) -> Prediction:
        reduction = -vectors.dot(vectors.add(g, self.times(step), 0.5), step)
        return Prediction(step, vectors.norm(step), reduction)

    def times(self, v: Vector) -> Vector:
        product = matmul(self.H, flat(vectors.multiply(self.scale, v)))
        return vectors.multiply(self.scale, self._vector(product))

    def inverse_times(self, v: Vector) -> Vector:
        return self.floored_inverse_times(v, None)

    def floored_inverse_times(self, v: Vector, free: Vector | None) -> Vector:
        H = self._scaled(self._moving(v, free))
        return self._vector(indefinite.absolute_inverse_times(H, flat(v), self.eps))

    def gain_left(self, grad: Vector, free: Vector | None, value: Array) -> Array:
        newton, is_definite = self.newton_step(vectors.multiply(self.scale, grad), free)
        return jnp.where(is_definite, newton.energy**2 / 2, jnp.inf)

    def newton_step(self, g: Vector, free: Vector | None) -> tuple[Any, Array]:
        moves = self._moving(g, free)
        g = jnp.where(moves, flat(g), 0)
        return indefinite.newton_step(self._scaled(moves), g, self.eps)[1:]

    def is_steady(self, free: Vector | None, least: Array) -> Array:
        """Whether each curvature is above `least` and rounding, and has held over the last step."""
        moves = self._moving(vectors.zeros_like(self.scale), free)
        H, before = self._scaled(moves), dataclasses.replace(self, H=self.H_before)._scaled(moves)
        change = jnp.where(moves[None], H - before, 0)
        H -= jnp.diag(jnp.where(moves, least, 0) + indefinite.ROUNDING * self.eps * jnp.diagonal(H))

        def is_within(sign: Array) -> Array:
            return jnp.all(jnp.diagonal(factors.cholesky(_STEADY * H + sign * change)) > 0)

        return jnp.all(jax.lax.map(is_within, np.array([-1, 1], H.dtype)))

    def learn(self, lesson: Lesson) -> tuple[Self, Array]:
        model = self.with_jacobian(jnp.where(lesson.has_moved, lesson.jacobian, self.H))
        return model.in_units(lesson.scale, lesson.g), jnp.bool_(False)

    def with_jacobian(self, jacobian: Array) -> Self:
        lengths = self._vector(jnp.sqrt(abs(jnp.diagonal(jacobian))))
        return dataclasses.replace(self, H=jacobian, lengths=lengths)

    def _moving(self, g: Vector, free: Vector | None) -> Array:
        """The free variables, but for those that nothing depends on."""
        matters = jnp.any(self.H != 0, axis=1) | (flat(g) != 0)
        return matters if free is None else matters & flat(free)

    def _scaled(self, moves: Array) -> Array:
        """H in scaled variables. One that is held is coupled to no other, and is the stiffest."""
        scale = jnp.where(moves, flat(self.scale), 0)
        H = scale[:, None] * self.H * scale[None]
        stiffest = jnp.maximum(jnp.max(abs(H)), jnp.finfo(H.dtype).tiny)
        return jnp.where(np.eye(len(H), dtype=bool) & ~moves[None], stiffest, H)
