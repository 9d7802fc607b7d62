"""A Hessian in compact form, H = α (I − V W Vᵀ), for solving with many right-hand sides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import basis
from jaxtrs._arrays.vectors import matmul
from jaxtrs._subproblem import small_system


class Compact(NamedTuple):
    """Vᵀ is `selection` · `rows`, so that a ring of LM pairs need not be copied into order."""

    alpha: Array
    rows: Array  # (k, n), the ring's k vectors as they are stored
    selection: Array  # (2·LM, k), of zeros and ones
    P: Array  # VᵀV
    W_inverse: Array

    def times(self, v: Array) -> Array:
        weights = small_system.solve(self.W_inverse, self._project(v[None]))[:, 0]
        return self.alpha * (v - self._combine(weights))

    def solve(self, sides: Array, free: Array | None) -> Array:
        """H⁻¹ times each row, over the free variables alone: (I + V (W⁻¹ − VᵀV)⁻¹Vᵀ) / α."""

        def on_free(rows: Array) -> Array:
            return rows if free is None else jnp.where(free[None], rows, 0)

        P = self.P if free is None else self._gram(free)
        weights = small_system.solve(self.W_inverse - P, self._project(on_free(sides)))
        return on_free(sides + self._combine(weights.T)) / self.alpha

    def _project(self, sides: Array) -> Array:
        """Vᵀ times each row, as columns."""
        return matmul(self.selection, basis.cross(self.rows, sides))

    def _combine(self, weights: Array) -> Array:
        return matmul(matmul(weights, self.selection), self.rows)

    def _gram(self, free: Array) -> Array:
        products = basis.gram(self.rows, free).reshape(len(self.rows), -1)
        return matmul(matmul(self.selection, products), self.selection.T)
