"""The inverse of the Hessian at a minimum, as standard errors and correlations.

Forming H loses as many digits as its condition number has. So it is formed a second time, along
directions in which the first result is the identity, and that loses only half as many.

A curvature counts only if it holds at the points that could as well have been the answer: a Newton
step away, or a few rounding errors. If not, it is left over from the search or from rounding, as
along a symmetry or on a plateau, and the direction is undetermined.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import factors, vectors
from jaxtrs._arrays.vectors import matmul, reciprocal
from jaxtrs._jax.matrices import matrix_of
from jaxtrs._solve.linear.probes import probe

_SHIFTS = 3
_ROUNDINGS, _ROUNDINGS_OF_X = 16, 2  # the length of a shift, by the errors of f's terms and of x
_STEADY = 0.2  # the share by which a curvature may change over one
_SLIGHT = 0.1  # of an error: if undetermined directions add more than this, it is infinite
_NEAR = 0.01  # standard errors from the minimum. Further off, no curvature need hold


class Minimum(NamedTuple):
    """All in flat arrays. A direction is a row, in the units of `scale`."""

    hessian_at: Callable[[Array], Callable[[Array], Array]]  # from a shift of x to the product
    x: Array
    value: Array
    grad: Array
    scale: Array  # units in which the rows of H are of one size. Zero for a variable that is held
    fixed: Array  # orthonormal rows or zeros: the directions that constraints remove

    def across(self, rows: Array) -> Array:
        """Without their parts along the fixed directions."""
        return rows - matmul(matmul(rows, self.fixed.T), self.fixed)

    def moves(self, rows: Array) -> Array:
        """The changes of x that they stand for."""
        return self.across(rows) * self.scale[None]

    def between(self, rows: Array, products: Array) -> Array:
        """H in this basis, given its products. A held or fixed direction has a curvature of one."""
        held = rows * (self.scale == 0)[None]
        removed = jnp.concatenate([matmul(rows, self.fixed.T), held], axis=1)
        B = matmul(products, self.moves(rows).T) + matmul(removed, removed.T)
        return (B + B.T) / 2

    def measured(self, rows: Array, shift: Array) -> Array:
        """The same, from new products at x + `shift`."""
        moves, times_H = self.moves(rows), self.hessian_at(shift)
        return self.between(rows, matrix_of(lambda v: times_H(matmul(v, moves)), self.x))


class Spread(NamedTuple):
    errors: Array  # infinite if undetermined, and NaN if f curves down or H is not finite
    correlations: Array


def spread(at: Minimum, H: Array, eps: float) -> Spread:
    curvatures, axes = _principal_axes(at, H, eps)
    # Along a soft axis a step could be of any length, and would leave a curved valley.
    sigmas = jnp.where(curvatures > eps**0.5, lax.rsqrt(curvatures), 0)[:, None] * at.moves(axes)
    is_real = _are_steady(at, curvatures, axes, sigmas, eps)

    floored = jnp.maximum(abs(curvatures), jnp.where(is_real, 0, eps))
    root = at.across(axes) * lax.rsqrt(floored)[:, None]
    known, unknown = (jnp.where(keep[:, None], root, 0) for keep in (is_real, ~is_real))
    spreads = factors.norms(known, axis=0)
    # Rounding alone adds about √eps, which must not count where constraints leave no error at all.
    is_undetermined = factors.norms(unknown, axis=0) > _SLIGHT * jnp.maximum(spreads, eps**0.25)
    distance = vectors.norm(matmul(sigmas, at.grad))
    is_near = distance <= _NEAR + jnp.sqrt(_ROUNDINGS * eps * abs(at.value))
    errors = jnp.where(is_undetermined, jnp.where(is_near, jnp.inf, jnp.nan), spreads * at.scale)
    is_lost = jnp.any(is_real & (curvatures < 0)) | jnp.isnan(vectors.max_abs(curvatures))
    errors = jnp.where(at.scale == 0, 0, jnp.where(is_lost, jnp.nan, errors))
    known *= reciprocal(spreads)[None]
    return Spread(errors, matmul(known.T, known))


def _principal_axes(at: Minimum, H: Array, eps: float) -> tuple[Array, Array]:
    """The curvatures along conjugate directions of length one, and those directions."""
    identity = jnp.eye(len(H), dtype=H.dtype)
    rough, first = factors.eigen(at.between(identity, matmul(at.moves(identity), H)))
    whitened = first / jnp.sqrt(jnp.maximum(abs(rough), eps))[:, None]
    values, turn = factors.eigen(at.measured(whitened, jnp.zeros_like(at.x)))
    axes = matmul(turn, whitened)
    lengths = factors.norms(axes, axis=1)
    return values / lengths**2, axes / lengths[:, None]


def _are_steady(at: Minimum, curvatures: Array, axes: Array, sigmas: Array, eps: float) -> Array:
    """`sigmas` are moves of one standard error along the axes, or zeros."""
    newton = -matmul(matmul(sigmas, at.grad), sigmas)

    def over_shift(number: Array) -> Array:
        noise = probe(at.x, number)
        shift = _ROUNDINGS * matmul(jnp.sqrt(abs(at.value)) * noise, sigmas)
        shift = eps * (shift + _ROUNDINGS_OF_X * noise * at.x) + jnp.where(number == 0, newton, 0)
        factor = 1 + abs(noise) / 2  # so that the products round differently too
        B = at.measured(factor[:, None] * axes, jnp.where(at.scale == 0, 0, shift))
        return abs(jnp.diagonal(B) / factor**2 - curvatures) <= _STEADY * abs(curvatures)

    # The second pass resolves curvatures down to about eps², and this is half of the way there.
    is_resolved = abs(curvatures) > (_ROUNDINGS * eps) ** 1.5
    return is_resolved & jnp.all(lax.map(over_shift, jnp.arange(_SHIFTS, dtype=jnp.int32)), axis=0)
