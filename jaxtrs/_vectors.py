"""Every operation on n-vectors, block by block, so that sharded blocks stay where they are.

A *vector* is a pytree of real arrays of one dtype. A *basis* is the same tree with two more
leading axes, which index its rows.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

Vector: TypeAlias = Any
Basis: TypeAlias = Any

# GPUs and TPUs round the inputs of a matrix product to 10 bits or fewer unless told not to.
matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)
each = jax.tree.map

_GRAM_COLUMNS = 512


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


def total(v: Vector) -> Array:
    return _sum(jnp.sum, v)


def largest(v: Vector) -> Array:
    return functools.reduce(jnp.maximum, [jnp.max(block) for block in jax.tree.leaves(v)])


def every(flags: Vector) -> Array:
    return functools.reduce(operator.and_, [jnp.all(block) for block in jax.tree.leaves(flags)])


def max_abs(v: Vector) -> Array:
    return largest(each(jnp.abs, v))


def dot(a: Vector, b: Vector) -> Array:
    return _sum(lambda a, b: _contract(a, b, b.ndim), a, b)


def norm(v: Vector, unit: Array | None = None) -> Array:
    """‖v‖₂, squaring in multiples of `unit` (by default max |vᵢ|) to stay clear of overflow."""
    unit = max_abs(v) if unit is None else unit
    scaled = times(reciprocal(unit), v)
    return unit * jnp.sqrt(dot(scaled, scaled))


def empty_basis(like: Vector, rows: tuple[int, int]) -> Basis:
    return each(lambda block: jnp.broadcast_to(jnp.zeros_like(block), rows + block.shape), like)


def read(basis: Basis, slot: Array) -> tuple[Vector, Vector]:
    """The two rows `basis[:, slot]`."""

    def row(which: int) -> Vector:
        return each(lambda block: lax.dynamic_index_in_dim(block, slot, 1, False)[which], basis)

    return row(0), row(1)


def write(basis: Basis, slot: Array, first: Vector, second: Vector) -> Basis:
    """Replace the two rows `basis[:, slot]`, in place."""

    def put(block: Array, *rows: Array) -> Array:
        for which, row in enumerate(rows):
            corner = [jnp.asarray(index, slot.dtype) for index in (which, slot, *[0] * row.ndim)]
            block = lax.dynamic_update_slice(
                block, row[None, None], corner, allow_negative_indices=False
            )
        return block

    return each(put, basis, first, second)


def project(basis: Basis, v: Vector) -> Array:
    """The dot product of each row with v: one pass over the basis."""
    return _sum(lambda rows, block: _contract(rows, block, block.ndim), basis, v)


def combine(weights: Array, basis: Basis) -> Vector:
    """The weighted sum of the rows: one pass over the basis."""
    return each(lambda rows: jnp.tensordot(weights, rows, precision=lax.Precision.HIGHEST), basis)


def gram(basis: Basis, keep: Vector | None = None) -> Array:
    """The dot product of each row with each, over the entries in `keep`. Four axes of rows."""
    if keep is None:
        return _sum(_block_gram, basis)
    return _sum(_block_gram, basis, keep)


def _block_gram(rows: Array, keep: Array | None = None) -> Array:
    def product(rows: Array, keep: Array | None) -> Array:
        kept = rows if keep is None else jnp.where(keep[None, None], rows, 0)
        axes = tuple(range(2, rows.ndim))
        return _dot_general(kept, kept, axes, axes)

    chunks = rows[0, 0].size // _GRAM_COLUMNS
    if chunks < 2 or on_mesh(rows):
        return product(rows, keep)

    def by_chunks(rows: Array, keep: Array | None) -> Array:
        # Chunks that fit the cache are several times as fast on a CPU, and need no masked copy.
        flat = rows.reshape(*rows.shape[:2], -1), None if keep is None else keep.ravel()

        def chunk(start: Array | int, width: int) -> Array:
            return product(*each(lambda a: lax.dynamic_slice_in_dim(a, start, width, -1), flat))

        rest = chunk(chunks * _GRAM_COLUMNS, flat[0].shape[-1] % _GRAM_COLUMNS)
        return lax.fori_loop(
            0, chunks, lambda i, so_far: so_far + chunk(i * _GRAM_COLUMNS, _GRAM_COLUMNS), rest
        )

    return lax.platform_dependent(rows, keep, cpu=by_chunks, default=product)


def _sum(per_block: Callable[..., Array], *trees: Any) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(each(per_block, *trees)))


def _contract(a: Array, b: Array, count: int) -> Array:
    """Sum over the last `count` axes of both."""
    return _dot_general(a, b, tuple(range(a.ndim - count, a.ndim)), tuple(range(count)))


def _dot_general(a: Array, b: Array, a_axes: tuple[int, ...], b_axes: tuple[int, ...]) -> Array:
    sharding = jax.typeof(a).sharding
    replicated = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
    dimensions = ((a_axes, b_axes), ((), ()))
    return lax.dot_general(a, b, dimensions, lax.Precision.HIGHEST, out_sharding=replicated)
