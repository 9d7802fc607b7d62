"""Units in which all rows of H are of one size: the diagonal of a D that evens out A = DHD.

Both ways use Ruiz's iteration, which divides each row and column by the root of its size.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear.accuracy import Operator, rounding
from jaxtrs._solve.linear.probes import probe

_MOST_SWEEPS = 16  # each about halves the logarithm of the ratio between rows
_LARGEST_ENTRY = 2  # a matrix is even once each row's largest entry is within this factor of one

_PROBES = 8  # for each estimate of the rows' sizes, which is then good to about 30%
_CHANCE_SPREAD = 64  # among a million equal rows, one estimate can be this many times another
_CHANCE_EXCESS = 2.5  # and this many times their mean
_EVEN_SWEEPS = 3  # to average out the estimates' errors
_INDEFINITE_SWEEPS = 128


class _Sweeps(NamedTuple):
    scale: Vector
    done: Array
    even: Array  # how many have found the rows even


def scale_of_matrix(H: Array) -> Array:
    """D makes the diagonal one if H is positive semidefinite. It is not finite for a zero row."""
    H = jnp.abs(H)
    diagonal = jnp.sum(jnp.where(jnp.eye(len(H), dtype=bool), H, 0), axis=1)

    def row_sizes(scale: Array) -> Array:
        return jnp.max(H * scale[None, :], axis=1)

    # Ruiz's result depends on its start, so the start must not depend on the units. A variable
    # with a zero on the diagonal, such as a multiplier, takes its unit from those in its row.
    def spread(scale: Array) -> Array:
        is_missing, sizes = scale == 0, row_sizes(scale)
        is_reached = is_missing & (sizes > 0)
        # If no row connects the rest to those with a unit, any unit will do for one of them.
        index = jnp.arange(len(H))
        is_seed = ~jnp.any(is_reached) & (index == jnp.min(jnp.where(is_missing, index, len(H))))
        return jnp.where(is_seed, 1, jnp.where(is_reached, 1 / sizes, scale))

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        scale, done, _ = carry
        sizes = scale * row_sizes(scale)
        is_even = ~jnp.any(jnp.abs(jnp.log(sizes)) > math.log(_LARGEST_ENTRY))
        return scale * lax.rsqrt(sizes), done + 1, is_even | (done >= _MOST_SWEEPS)

    def is_incomplete(carry: tuple[Array, Array]) -> Array:
        return jnp.any(carry[0] == 0) & (carry[1] < len(H))

    first = jnp.where(diagonal == 0, 0, lax.rsqrt(diagonal)), jnp.int32(0)
    scale, _ = lax.while_loop(is_incomplete, lambda c: (spread(c[0]), c[1] + 1), first)
    return lax.while_loop(lambda c: ~c[2], sweep, (scale, jnp.int32(0), jnp.bool_(False)))[0]


def scale_from_products(
    times_H: Operator, free: Vector, scale: Vector, is_indefinite: Array
) -> Vector:
    """D, from a first guess that is zero outside `free`. It is NaN for a row of zeros.

    An indefinite H gets many more sweeps. The rows of a KKT matrix look even while its Hessian
    block is still far too small, and that block grows only slowly.
    """
    fewest = jnp.where(is_indefinite, _INDEFINITE_SWEEPS, 0)

    def sweep(old: _Sweeps) -> _Sweeps:
        sizes = _estimate_rows(times_H, old.scale, old.done)
        largest = vectors.max_abs(sizes)
        is_even = (old.done >= fewest) & vectors.every(
            vectors.each(lambda free, size: ~free | (size > largest / _CHANCE_SPREAD), free, sizes)
        )
        was_even = is_even & (old.done == 0)
        sizes = vectors.select(was_even, _without_noise(sizes, free), sizes)
        # Once the rows are even, shorter and shorter steps average the estimates' errors out.
        power = -0.5 / (1 + old.even).astype(largest.dtype)

        def rescale(free: Array, scale: Array, size: Array) -> Array:
            # A row can seem zero because others swamp it. Only if that lasts is it really zero.
            tiny = jnp.where(old.done < _MOST_SWEEPS - 1, rounding(size.dtype), jnp.nan)
            return jnp.where(free, scale * jnp.where(size == 0, tiny, size) ** power, 0)

        even = jnp.where(was_even | jnp.isnan(largest), _EVEN_SWEEPS, old.even + jnp.int32(is_even))
        return _Sweeps(vectors.each(rescale, free, old.scale, sizes), old.done + 1, even)

    def is_unfinished(sweeps: _Sweeps) -> Array:
        return (sweeps.even < _EVEN_SWEEPS) & (sweeps.done < fewest + _MOST_SWEEPS)

    first = _Sweeps(scale, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(is_unfinished, sweep, first).scale


def _without_noise(sizes: Vector, free: Vector) -> Vector:
    """The mean size for all rows but those that stand out from it by more than chance.

    Scaling equal rows by their estimates would spread out any cluster of eigenvalues, and MINRES
    would need several times as many products.
    """
    count = vectors.over_blocks(jnp.sum, free).astype(vectors.dtype(sizes))
    mean = vectors.over_blocks(lambda size: jnp.sum(size / count), sizes)
    return vectors.each(lambda size: jnp.where(size > _CHANCE_EXCESS * mean, size, mean), sizes)


def _estimate_rows(times_H: Operator, scale: Vector, sweep: Array) -> Vector:
    """The sizes of A's rows, from its products with random vectors."""

    def add_one(index: Array, total: Vector) -> Vector:
        v = vectors.multiply(scale, probe(scale, sweep * _PROBES + index))
        product = vectors.each(jnp.abs, vectors.multiply(scale, times_H(v)))
        return vectors.add(total, product, 1 / _PROBES)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), add_one, vectors.zeros_like(scale))
