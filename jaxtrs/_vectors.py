"""Operations on n-vectors, block by block, so that sharded blocks stay where they are.

A *vector* is a pytree of real arrays of one dtype.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

Vector: TypeAlias = Any

# GPUs and TPUs round the inputs of a matrix product to 10 bits or fewer unless told not to.
FULL = lax.Precision.HIGHEST
matmul = functools.partial(jnp.matmul, precision=FULL)
each = jax.tree.map

_RUN = 1024  # the most terms to add one after another
_STRIPS = 8  # LLVM unrolls a sum of this many, and can then vectorise the loop around it


def size(v: Vector) -> int:
    return sum(block.size for block in jax.tree.leaves(v))


def dtype(v: Vector) -> jnp.dtype:
    return jax.tree.leaves(v)[0].dtype


def on_mesh(block: Any) -> bool:
    """Whether the array may be spread over several devices."""
    return not jax.typeof(block).sharding.mesh.empty


def times(factor: Array | float, v: Vector) -> Vector:
    return each(lambda block: factor * block, v)


def add(a: Vector, b: Vector, factor: Array | float = 1.0) -> Vector:
    """a + factor · b."""
    return each(lambda a, b: a + factor * b, a, b)


def multiply(a: Vector, b: Vector) -> Vector:
    return each(operator.mul, a, b)


def divide(a: Vector, b: Vector) -> Vector:
    return each(operator.truediv, a, b)


def mask(keep: Vector, v: Vector) -> Vector:
    """v where `keep` is true, and zero elsewhere."""
    return each(lambda keep, block: jnp.where(keep, block, 0), keep, v)


def select(condition: Array, a: Any, b: Any) -> Any:
    return each(lambda a, b: jnp.where(condition, a, b), a, b)


def reciprocal(number: Array) -> Array:
    """1 / number, and zero for zero, so that a zero vector normalises to itself."""
    return jnp.where(number > 0, 1 / number, 0)


def survey(
    sums: Sequence[Vector] = (), maxima: Sequence[Vector] = ()
) -> tuple[list[Array], list[Array]]:
    """The total of each of `sums` and the largest entry of each of `maxima`, all in one pass.

    The compiler fuses the expressions for the terms into that pass, so they are never stored.
    A NaN shows in a total, but may not in a maximum.
    """
    count = len(sums)
    blocks = zip(*map(jax.tree.leaves, (*sums, *maxima)), strict=True)
    parts = [_survey_block(terms, count) for terms in blocks]
    found = list(functools.reduce(functools.partial(_merge, count), parts))
    return found[:count], found[count:]


def every(flags: Vector) -> Array:
    return functools.reduce(operator.and_, [jnp.all(block) for block in jax.tree.leaves(flags)])


def max_abs(v: Vector) -> Array:
    """max |vᵢ|, or NaN if any is."""
    sizes = each(jnp.abs, v)
    (total,), (largest,) = survey([sizes], [sizes])
    return jnp.where(jnp.isnan(total), total, largest)


def dot(a: Vector, b: Vector) -> Array:
    return over_blocks(lambda a, b: contract(a, b, range(a.ndim), range(b.ndim)), a, b)


def squares(v: Vector) -> Vector:
    return multiply(v, v)


def norm(v: Vector, unit: Array | None = None) -> Array:
    """‖v‖₂, squaring in multiples of `unit` (by default max |vᵢ|) to stay clear of overflow."""
    unit = max_abs(v) if unit is None else unit
    scaled = times(reciprocal(unit), v)
    (total,), _ = survey([squares(scaled)])
    return unit * jnp.sqrt(total)


def _survey_block(terms: Sequence[Array], count: int) -> Sequence[Array]:
    if any(map(on_mesh, terms)):
        return _reduce_together(terms, count, None)
    terms = [term.ravel() for term in terms]
    # With few terms, the pass is short anyway, and not worth the time to compile a fold.
    many = terms[0].size > _RUN and len(terms) > 2
    return (_survey_folded if many else _survey_by_rows)(terms, count)


def _survey_folded(terms: Sequence[Array], count: int) -> Sequence[Array]:
    """Lay strips on top of each other first, which a CPU does several entries at a time."""
    n = terms[0].size
    length = n // _STRIPS
    # Strips that lie near a multiple of a large power of two apart compete for the cache.
    end = _STRIPS * (length - 16 * ((length + 8) % 128 < 16))
    strips = [term[:end].reshape(_STRIPS, -1) for term in terms]
    found = _survey_by_rows(_reduce_together(strips, count, 0), count)
    if end == n:
        return found
    return _merge(count, found, _reduce_together([term[end:] for term in terms], count, 0))


def _survey_by_rows(terms: Sequence[Array], count: int) -> Sequence[Array]:
    n = terms[0].size
    if n > _RUN:
        # Summing by rows first loses fewer digits, and lets several cores share the work.
        side = math.isqrt(n)
        width = next((width for width in range(side, side // 4, -1) if n % width == 0), side)
        padding, starts = [(0, -n % width, 0)], _starts(terms, count)
        padded = [lax.pad(term, start, padding) for term, start in zip(terms, starts, strict=True)]
        terms = _reduce_together([term.reshape(-1, width) for term in padded], count, 1)
    return _reduce_together(terms, count, 0)


def _reduce_together(terms: Sequence[Array], count: int, axis: int | None) -> list[Array]:
    """Sum the first `count` of the arrays, and take the maximum of the rest."""
    if axis is None or any(map(on_mesh, terms)):
        return [term.sum(axis) if i < count else term.max(axis) for i, term in enumerate(terms)]
    merge = functools.partial(_merge, count)
    return list(lax.reduce(tuple(terms), _starts(terms, count), merge, [axis]))


def _starts(terms: Sequence[Array], count: int) -> tuple[np.ndarray, ...]:
    return tuple(np.array(0 if i < count else -np.inf, term.dtype) for i, term in enumerate(terms))


def _merge(count: int, left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    pairs = enumerate(zip(left, right, strict=True))
    return tuple(a + b if i < count else lax.select(a > b, a, b) for i, (a, b) in pairs)


def over_blocks(per_block: Callable[..., Array], *trees: Any) -> Array:
    """The sum of a function of each block."""
    return functools.reduce(operator.add, jax.tree.leaves(each(per_block, *trees)))


def contract(a: Array, b: Array, a_axes: Iterable[int], b_axes: Iterable[int]) -> Array:
    """Sum the products over these axes. Every device gets the whole result."""
    sharding = jax.typeof(a).sharding
    replicated = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
    dimensions = (tuple(a_axes), tuple(b_axes)), ((), ())
    return lax.dot_general(a, b, dimensions, FULL, out_sharding=replicated)
