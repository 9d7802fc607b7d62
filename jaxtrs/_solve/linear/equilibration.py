"""Units in which all rows of H are of one size, found from its products alone.

This is Ruiz's iteration, with the size of each row estimated from products with random vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._solve.linear.accuracy import Operator
from jaxtrs._solve.linear.probes import probe

_PROBES = 8
_CHANCE_SPREAD = 64  # that many probes can make one of a million equal rows this many times another
_EVEN_SWEEPS = 3
_MOST_SWEEPS = 16  # each about halves the logarithm of the unevenness


class _Sweeps(NamedTuple):
    scale: Vector
    done: Array
    even: Array  # how many have found the rows even


def equilibrate(times_H: Operator, free: Vector, like: Vector) -> Vector:
    """The diagonal of a D that evens out DHD. It is NaN if a free variable has no curvature."""
    ones = vectors.mask(free, vectors.each(jnp.ones_like, like))

    def row_sizes(scale: Vector, sweep: Array) -> Vector:
        def add_one(index: Array, total: Vector) -> Vector:
            v = vectors.multiply(scale, probe(like, sweep * _PROBES + index))
            product = vectors.each(jnp.abs, vectors.multiply(scale, times_H(v)))
            return vectors.add(total, product, 1 / _PROBES)

        return lax.fori_loop(jnp.int32(0), jnp.int32(_PROBES), add_one, vectors.zeros_like(like))

    def sweep(old: _Sweeps) -> _Sweeps:
        sizes = row_sizes(old.scale, old.done)
        largest = vectors.max_abs(sizes)
        is_even = vectors.every(
            vectors.each(lambda free, size: ~free | (size > largest / _CHANCE_SPREAD), free, sizes)
        )
        # Rows that were even from the start would only be made uneven by the estimates' errors.
        is_needless = is_even & (old.done == 0)
        # Once they are even, shorter and shorter steps average those errors out.
        power = -0.5 / (1 + old.even).astype(largest.dtype)

        def rescale(free: Array, scale: Array, size: Array) -> Array:
            factor = jnp.exp(power * jnp.log(jnp.where(is_needless, largest, size)))
            return jnp.where(free, jnp.where(size > 0, scale * factor, jnp.nan), 0)

        even = jnp.where(
            is_needless | jnp.isnan(largest), _EVEN_SWEEPS, old.even + jnp.int32(is_even)
        )
        return _Sweeps(vectors.each(rescale, free, old.scale, sizes), old.done + 1, even)

    def is_unfinished(sweeps: _Sweeps) -> Array:
        return (sweeps.even < _EVEN_SWEEPS) & (sweeps.done < _MOST_SWEEPS)

    return lax.while_loop(is_unfinished, sweep, _Sweeps(ones, jnp.int32(0), jnp.int32(0))).scale
