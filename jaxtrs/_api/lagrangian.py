"""A solution with constraints as a stationary point, so that it has the same derivative rule.

With the active constraints as equalities, the Lagrangian f + yᵀ(c − side) is stationary in x and y
together. Its Hessian is the KKT matrix. The other multipliers are held at zero, as if by bounds.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._api.objective import Objective
from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.matrices import gradient
from jaxtrs._solve.derivatives import Motion
from jaxtrs._step.points import Box

Pair = tuple[Vector, Array]  # x and y


class Lagrangian(NamedTuple):
    objective: Objective  # first, so that its leaves keep their indices
    sides: Array  # 1 for a constraint at its upper side, −1 at its lower, and 0 if it is not active

    @classmethod
    def at(cls, objective: Objective, x: Vector, y: Array) -> "Lagrangian":
        _, lower, upper = cls(objective, y)._rows(x)
        sides = jnp.where((lower == upper) & (y == 0), 1, jnp.sign(y))
        return cls(objective, sides.astype(jnp.int32))

    def value(self, pair: Pair) -> Array:
        return self.objective.value(pair[0]) + jnp.sum(pair[1] * self._gaps(pair[0]))

    def grad(self, pair: Pair) -> Pair:
        return self.slope(pair, self.objective.grad(pair[0]))

    def slope(self, pair: Pair, g: Vector) -> Pair:
        """`grad`, given that of the objective."""
        x, y = pair
        pulled = gradient(lambda x: jnp.sum(y * self._gaps(x)), x)
        return vectors.add(g, pulled), self._gaps(x)

    def jac(self, pair: Pair) -> Pair:
        return self.objective.grad(pair[0]), jnp.zeros_like(pair[1])

    def aux(self, pair: Pair) -> Any:
        return self.objective.aux(pair[0])

    def box(self, box: Box | None, x: Vector) -> Box:
        far = vectors.each(lambda x: jnp.full_like(x, jnp.inf), x)
        lower, upper = box or (vectors.times(-1, far), far)
        room = jnp.where(self.sides == 0, 0, jnp.inf).astype(vectors.dtype(x))
        return Box((lower, -room), (upper, room))

    def motion(self, motion: Motion) -> Motion:
        """That of the objective's problem, in which no bound or start of y moves."""
        still = jnp.zeros(self.sides.shape, self.objective.layout.dtype)
        box = motion.box and Box(*((side, still) for side in motion.box))
        return Motion(motion.numbers, box, motion.x0 and (motion.x0, still))

    def _gaps(self, x: Vector) -> Array:
        values, lower, upper = self._rows(x)
        return jnp.where(self.sides == 0, 0, values - jnp.where(self.sides > 0, upper, lower))

    def _rows(self, x: Vector) -> tuple[Array, Array, Array]:
        constraints = self.objective.constraints
        assert constraints is not None and constraints.original is not None
        return constraints.original(self.objective.layout.cut(x))
