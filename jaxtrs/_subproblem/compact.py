"""A Hessian in compact form, H = α (I − V W Vᵀ), for solving with many right-hand sides."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays.vectors import matmul
from jaxtrs._subproblem import small_system


class Compact(NamedTuple):
    alpha: Array
    Vt: Array  # (2·LM, n)
    W_inverse: Array

    def times(self, v: Array) -> Array:
        weights = small_system.solve(self.W_inverse, matmul(self.Vt, v)[:, None])[:, 0]
        return self.alpha * (v - matmul(weights, self.Vt))

    def solve(self, rows: Array, free: Array | None) -> Array:
        """H⁻¹ times each row, over the free variables alone: (I + V (W⁻¹ − VᵀV)⁻¹Vᵀ) / α."""
        Vt = self.Vt if free is None else jnp.where(free[None], self.Vt, 0)
        rows = rows if free is None else jnp.where(free[None], rows, 0)
        weights = small_system.solve(self.W_inverse - matmul(Vt, Vt.T), matmul(Vt, rows.T))
        return (rows + matmul(weights.T, Vt)) / self.alpha
