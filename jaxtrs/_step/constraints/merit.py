"""The function that a step is judged by: an augmented Lagrangian (Rockafellar, 1974).

    φ = f + Σ (yᵢeᵢ + ½ ρᵢeᵢ²),    e = clip(−y / ρ,  c − t − upper,  c − t − lower)

For an equality, e is c − t less its side. An inequality that is well satisfied adds a constant.
If y and t are those of the subproblem, then the model of φ is lowest at the subproblem's step,
whatever ρ is. And φ is smooth, so a good step along a curved constraint is not rejected.
With ρ = 0 it is the plain Lagrangian.
"""

import jax.numpy as jnp
from jax import Array

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import matmul
from jaxtrs._step.constraints.state import Prices, Rows
from jaxtrs._step.points import Evaluation


def priced(prices: Prices, rows: Rows, seen: Evaluation, offset: Array) -> Evaluation:
    """φ + `offset`, and its gradient."""
    (y, penalties, _), e = prices, _distances(prices, rows, 0)
    value = seen.value + jnp.sum(e * (y + penalties * e / 2)) + offset
    value = jnp.where(jnp.all(jnp.isfinite(rows.values)), value, jnp.nan)
    return Evaluation(value, gradient(seen.grad, rows, y + penalties * e), seen.aux)


def gradient(grad: vectors.Vector, rows: Rows, y: Array) -> vectors.Vector:
    """That of the Lagrangian, g + Jᵀy."""
    return vectors.add(grad, vectors.unflat(matmul(y, rows.J), grad))


def rise(prices: Prices, rows: Rows, change: Array) -> Array:
    """The rise in φ − f if the constraints' values changed by this much."""
    before, after = _distances(prices, rows, 0), _distances(prices, rows, change)
    return jnp.sum((after - before) * (prices.y + prices.penalties * (after + before) / 2))


def _distances(prices: Prices, rows: Rows, change: Array | float) -> Array:
    y, penalties, leftover = prices
    # The sides are taken off first, so that a small change is not lost to rounding.
    least, most = ((rows.values - side) - leftover + change for side in (rows.upper, rows.lower))
    return jnp.where(penalties > 0, jnp.clip(-y / penalties, least, most), rows.gaps(y, change))
