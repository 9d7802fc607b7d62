"""Gauss-Newton as a `Model`: H = AᵀA, where the objective gives the factor A at each point.

With more residuals than unknowns, A is the n × n triangle of the Jacobian's QR. With fewer, it is
the Jacobian itself, and nothing of size n × n is formed.

JᵀJ leaves out the residuals' own curvature, which matters if they stay large. So while f falls
slowly, a rival factor is kept up by BFGS updates, and is used whenever it has predicted the change
of gradient clearly better (after Fletcher and Xu, 1987).
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import Vector, flat, matmul
from jaxtrs._jax.fallback import fall_back
from jaxtrs._jax.trees import static_field
from jaxtrs._models.given import Given
from jaxtrs._models.model import Lesson, Prediction
from jaxtrs._subproblem import factored

_SLOW = 0.2  # the share of f that a step gains, below which the residuals count as large
_CLEARLY = 2  # the factor between two errors of prediction


class Rival(NamedTuple):
    factor: Array
    is_better: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GaussNewton(Given):
    factor: Array  # (k, n) with k ≤ n, in the user's units
    lengths: Vector  # of its columns
    rival: Rival | None  # None if k < n, since the residuals then nearly always vanish
    scale: Vector
    g_norm: Array
    eps: float = static_field()  # the relative error of the factor's entries

    @classmethod
    def empty(cls, like: Vector, rows: int, eps: float) -> Self:
        n, dtype = vectors.size(like), vectors.dtype(like)
        factor, ones = jnp.zeros((rows, n), dtype), vectors.each(jnp.ones_like, like)
        rival = Rival(factor, jnp.bool_(False)) if rows == n else None
        return cls(factor, vectors.zeros_like(like), rival, ones, jnp.zeros((), dtype), eps)

    @property
    def options(self) -> dict[str, Any]:
        # In a tree that has been mapped over, a leaf may be anything.
        rows = np.shape(self.factor)[-2] if np.ndim(self.factor) > 1 else "?"
        return {"hessian": "gauss-newton", "rows": rows}

    @property
    def independence(self) -> Array:
        """The share of each column that is outside the span of those before it."""
        lengths = flat(self.lengths)
        if len(self.factor) < len(lengths):
            return jnp.zeros_like(lengths)
        return jnp.where(lengths > 0, abs(jnp.diagonal(self.factor)) / lengths, 0)

    def minimize(
        self, g: Vector, radius: Array, free: Vector | None = None, is_current: Array | bool = True
    ) -> Prediction:
        uphill, reduction = factored.solve(self._scaled(free), flat(g), radius, self.eps)
        step = self._vector(-uphill)
        # Exact zeros, so that a variable that nothing depends on stays where it is.
        step = vectors.each(lambda s, length: jnp.where(length > 0, s, 0), step, self.lengths)
        step = step if free is None else vectors.mask(free, step)
        return Prediction(step, vectors.norm(step), reduction)

    def predict(self, g: Vector, step: Vector) -> Prediction:
        image = matmul(self._in_use(), flat(vectors.multiply(self.scale, step)))
        return Prediction(step, vectors.norm(step), -vectors.dot(g, step) - jnp.sum(image**2) / 2)

    def times(self, v: Vector) -> Vector:
        product = _times_square(self._in_use(), flat(vectors.multiply(self.scale, v)))
        return vectors.multiply(self.scale, self._vector(product))

    def inverse_times(self, v: Vector) -> Vector:
        return self._vector(factored.inverse_times(self._scaled(None), flat(v), self.eps))

    def learn(self, lesson: Lesson) -> tuple[Self, Array]:
        has_moved = lesson.has_moved
        model = dataclasses.replace(
            self,
            factor=jnp.where(has_moved, lesson.jacobian, self.factor),
            lengths=vectors.select(has_moved, self._lengths_of(lesson.jacobian), self.lengths),
            rival=self.rival and self._next_rival(self.rival, lesson),
            scale=lesson.scale,
            g_norm=vectors.norm(lesson.g),
        )
        return model, jnp.bool_(False)

    def in_units(self, scale: Vector, g: Vector, alpha: Array | None = None) -> Self:
        model = self if alpha is None else self.with_jacobian(self.factor)
        return dataclasses.replace(model, scale=scale, g_norm=vectors.norm(g))

    def floored_inverse_times(self, v: Vector, free: Vector | None) -> Vector:
        A, floor = self._scaled(free), self.eps**2 * self.alpha
        return self._vector(factored.floored_inverse_times(A, flat(v), self.eps, floor))

    def with_jacobian(self, jacobian: Array) -> Self:
        rival = self.rival and Rival(jacobian, jnp.bool_(False))
        lengths = self._lengths_of(jacobian)
        return dataclasses.replace(self, factor=jacobian, lengths=lengths, rival=rival)

    def gain_left(self, grad: Vector, free: Vector | None, value: Array) -> Array:
        if len(self.factor) < vectors.size(grad):  # so few residuals could all be made zero
            return value
        R, grad = self.factor, flat(grad)
        if free is not None:
            R, grad = jnp.where(flat(free)[None], R, 0), jnp.where(flat(free), grad, 0)
            R = factors.triangle(R.T) if factors.is_small(R) else factored.triangle(R)
        return jnp.sum(factors.solve_transposed(R, grad) ** 2) / 2

    def _in_use(self) -> Array:
        if self.rival is None:
            return self.factor
        return jnp.where(self.rival.is_better, self.rival.factor, self.factor)

    def _scaled(self, free: Vector | None) -> Array:
        """A in scaled variables, with zeros for those that are held."""
        scale = flat(self.scale if free is None else vectors.mask(free, self.scale))
        return self._in_use() * scale[None]

    def _next_rival(self, rival: Rival, lesson: Lesson) -> Rival:
        scale = flat(lesson.scale)
        s, z = scale * flat(lesson.s), flat(lesson.z) / scale
        own_error, rival_error = (
            vectors.norm(jnp.where(s == 0, 0, scale * (z - _times_square(factor, s))))
            for factor in (self.factor, rival.factor)
        )
        is_slow = lesson.is_own_step & (lesson.share_gained < _SLOW)
        is_carried_on = is_slow & (rival_error < _CLEARLY * own_error)
        base = jnp.where(is_carried_on, rival.factor, lesson.jacobian)
        updated = _bfgs(base, s, z)
        updated = jnp.where(lesson.is_own_step & jnp.all(jnp.isfinite(updated)), updated, base)
        is_better = is_slow & (_CLEARLY * rival_error < own_error)
        if factored.is_costly(updated):  # or each step and probe would factor it again
            anew = partial(factors.triangle, updated.T)
            updated = fall_back(lesson.has_moved & is_better, anew, updated)
        return Rival(
            factor=jnp.where(lesson.has_moved, updated, rival.factor),
            is_better=jnp.where(
                lesson.has_moved, is_better, rival.is_better & (is_better | ~lesson.is_own_step)
            ),
        )

    def _lengths_of(self, factor: Array) -> Vector:
        return self._vector(factors.norms(factor, axis=0))


def _bfgs(factor: Array, s: Array, z: Array) -> Array:
    """A factor of the BFGS update of AᵀA. It is not finite unless sᵀz is positive."""
    image = matmul(factor, s)
    direction = image / vectors.norm(image)
    return factor + jnp.outer(direction, z / jnp.sqrt(matmul(s, z)) - matmul(direction, factor))


def _times_square(factor: Array, v: Array) -> Array:
    return matmul(matmul(factor, v), factor)
