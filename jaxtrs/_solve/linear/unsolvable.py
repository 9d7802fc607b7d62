"""Finding the parameters for whose change a singular system has no solution.

Hv = Bd has a solution only if uᵀBd = 0 for every flat direction u. Forward mode sees that in the
residual. Reverse mode solves with another right-hand side and never forms Bd, so it looks at Bᵀu.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays import vectors
from jaxtrs._arrays.vectors import Vector
from jaxtrs._jax.fallback import fall_back
from jaxtrs._jax.transformations import is_refusal_to_differentiate
from jaxtrs._solve.linear.accuracy import Solution, negligible_residual
from jaxtrs._solve.linear.probes import probe

_PROBES = 4  # one alone could be nearly orthogonal to a column of B


def mark(times_B: Callable[[Any], Vector], solution: Solution, unused: Vector, d: Any) -> Any:
    """d, with NaN for each parameter whose column of B is not in the range of H."""
    try:
        transposed = jax.jit(lambda u: jax.linear_transpose(times_B, d)(u)[0])
        transposed.trace(solution.v)
    except Exception as error:
        if not is_refusal_to_differentiate(error):
            raise
        return d  # there is no reverse mode to protect

    def marked() -> Any:
        flags = _unsolvable(transposed, solution, unused, d)
        return jax.tree.map(lambda is_bad, leaf: jnp.where(is_bad, jnp.nan, leaf), flags, d)

    is_regular = vectors.is_zero(solution.flat) & vectors.is_zero(unused)
    return fall_back(~is_regular, marked, d)


def _unsolvable(
    transposed: Callable[[Vector], Any], solution: Solution, unused: Vector, d: Any
) -> Any:
    _, flat, scale = solution
    length = vectors.max_abs(flat)

    def add_probe(seed: Array, sizes: Any) -> Any:
        row = transposed(vectors.times(length, vectors.multiply(scale, probe(flat, seed + 1))))
        return jax.tree.map(lambda size, leaf: size + jnp.abs(leaf), sizes, row)

    # Bᵀu counts as zero if it is small beside Bᵀ times random vectors of u's size. Each parameter
    # has a size of its own, since it may have its own unit.
    zeros = jax.tree.map(lambda leaf: jnp.zeros_like(leaf.real), d)
    sizes = lax.fori_loop(0, _PROBES, add_probe, zeros)
    along_flat = transposed(vectors.multiply(scale, flat))
    along_unused = transposed(vectors.mask(unused, probe(flat, 0)))

    def is_bad(size: Array, along_flat: Array, along_unused: Array) -> Array:
        share = max(negligible_residual(size.dtype), negligible_residual(length.dtype))
        return (jnp.abs(along_flat) > share * size) | (along_unused != 0)

    return jax.tree.map(is_bad, sizes, along_flat, along_unused)
