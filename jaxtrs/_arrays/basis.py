"""Operations on a stack of n-vectors, each of which goes through it once.

A *basis* is a tree like a vector with one more leading axis, whose rows are two halves of equal
length. Numbers that go with the rows have the shape (2, length). Were the basis shaped so too,
XLA would copy it to reshape it after a write. `zeros`, `put`, `products` and `combine` take any
stack of rows.
"""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrs._arrays.vectors import Vector, each, matmul, over_blocks
from jaxtrs._jax.platforms import by_platform
from jaxtrs._jax.sharding import FULL, contract, on_mesh

Basis: TypeAlias = Any

_GRAM_COLUMNS, _MOST_COLUMNS_BY_ROWS = 512, 128
_CROSS_COLUMNS, _LONGEST_AT_ONCE = 1024, 2**18


def empty(like: Vector, length: int) -> Basis:
    return zeros(like, 2 * length)


def zeros(like: Vector, rows: int) -> Basis:
    return each(lambda a: jnp.broadcast_to(jnp.zeros_like(a), (rows, *a.shape)), like)


def read(basis: Basis, slot: Array) -> tuple[Vector, Vector]:
    """The row at `slot` in each half."""

    def row(half: int) -> Vector:
        return each(lambda rows: rows[half * (len(rows) // 2) + slot], basis)

    return row(0), row(1)


def write(basis: Basis, slot: Array, first: Vector, second: Vector) -> Basis:
    """Replace the row at `slot` in each half, in place."""

    def put_both(rows: Array, *new: Array) -> Array:
        for half, row in enumerate(new):
            rows = put(rows, half * (len(rows) // 2) + slot, row)
        return rows

    return each(put_both, basis, first, second)


def put(basis: Basis, index: Array, row: Vector) -> Basis:
    """Replace one row, in place."""

    def put_block(rows: Array, block: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, block, index, 0, allow_negative_indices=False)

    return each(put_block, basis, row)


def project(basis: Basis, v: Vector) -> Array:
    """`products`, in two halves."""
    return products(basis, v).reshape(2, -1)


def products(basis: Basis, v: Vector) -> Array:
    """The dot product of each row with v: one pass over the basis."""

    def of_block(rows: Array, block: Array) -> Array:
        return contract(rows, block, range(1, rows.ndim), range(block.ndim))

    # A GPU would otherwise compute v anew for each row.
    return over_blocks(of_block, basis, lax.optimization_barrier(v))


def combine(weights: Array, basis: Basis) -> Vector:
    """The weighted sum of the rows: one pass over the basis."""
    return each(lambda rows: jnp.tensordot(weights.ravel(), rows, 1, precision=FULL), basis)


def cross(a: Array, b: Array) -> Array:
    """abᵀ, the dot product of each row of one matrix with each of another."""
    if a.shape[1] <= _LONGEST_AT_ONCE or on_mesh(a) or on_mesh(b):
        return _whole_cross(a, b)
    return by_platform(a, b, cpu=_cross_by_chunks, accelerator=_whole_cross)


def _whole_cross(a: Array, b: Array) -> Array:
    return matmul(a, b.T)


def _cross_by_chunks(a: Array, b: Array) -> Array:
    """XLA's own product slows fivefold, for each entry, once the rows outgrow the cache."""
    count, width = a.shape[1] // _CROSS_COLUMNS, _CROSS_COLUMNS

    def add_chunk(i: Array, so_far: Array) -> Array:
        chunks = (lax.dynamic_slice_in_dim(rows, i * width, width, 1) for rows in (a, b))
        return so_far + _whole_cross(*chunks)

    rest = _whole_cross(a[:, count * width :], b[:, count * width :])
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), add_chunk, rest)


def gram(basis: Basis, keep: Vector | None = None) -> Array:
    """The dot product of each row with each, over the entries in `keep`. Four axes of rows."""
    products = over_blocks(_block_gram, basis, *([] if keep is None else [keep]))
    return products.reshape(2, len(products) // 2, 2, -1)


def _block_gram(rows: Array, keep: Array | None = None) -> Array:
    if rows.ndim > 2 or on_mesh(rows):
        return _whole_gram(rows, keep)
    if rows.shape[1] <= _MOST_COLUMNS_BY_ROWS:
        return by_platform(rows, keep, cpu=_gram_by_rows, accelerator=_whole_gram)
    if rows.shape[1] < 2 * _GRAM_COLUMNS:
        return _whole_gram(rows, keep)
    return by_platform(rows, keep, cpu=_gram_by_chunks, accelerator=_whole_gram)


def _whole_gram(rows: Array, keep: Array | None = None) -> Array:
    kept = rows if keep is None else jnp.where(keep[None], rows, 0)
    axes = tuple(range(1, rows.ndim))
    return contract(kept, kept, axes, axes)


def _gram_by_rows(rows: Array, keep: Array | None) -> Array:
    """A kernel can hold the product of a matrix with a vector, but not with another matrix."""
    return lax.map(lambda row: matmul(rows, row if keep is None else jnp.where(keep, row, 0)), rows)


def _gram_by_chunks(rows: Array, keep: Array | None) -> Array:
    """They fit a CPU's cache, and hold only the columns that count."""
    n = rows.shape[1]
    columns, count = (None, n) if keep is None else _nonzero_columns(rows, keep)

    def add_chunk(i: Array, so_far: Array) -> Array:
        chunk = i * _GRAM_COLUMNS + jnp.arange(_GRAM_COLUMNS, dtype=i.dtype)
        chunk = chunk if columns is None else columns.at[chunk].get(mode="fill", fill_value=n)
        return so_far + _whole_gram(rows.at[:, chunk].get(mode="fill", fill_value=0))

    nothing = jnp.zeros((len(rows), len(rows)), rows.dtype)
    return lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // _GRAM_COLUMNS)), add_chunk, nothing)


def _nonzero_columns(rows: Array, keep: Array) -> tuple[Array, Array]:
    """Their indices, padded with n, and their number. A variable long at a bound has none."""
    n, needed = keep.size, keep & jnp.any(rows != 0, axis=0)
    places = jnp.where(needed, _running_count(needed) - 1, n)
    columns = jnp.full(n, n, jnp.int32).at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")
    return columns, jnp.sum(needed)


def _running_count(flags: Array, width: int = 64) -> Array:
    """`cumsum`, mostly as a matrix product, which is several times as fast."""
    rows = jnp.pad(flags, (0, -flags.size % width)).reshape(-1, width).astype(jnp.float32)
    within = matmul(rows, np.tri(width, dtype=np.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[: flags.size]
