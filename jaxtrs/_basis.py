"""Operations on a stack of n-vectors, each of which goes through it once.

A *basis* is a tree like a vector with one more leading axis, whose rows are two halves of equal
length. Numbers that go with the rows have the shape (2, length). Were the basis shaped so too,
XLA would copy it to reshape it after a write.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtrs._vectors import (
    FULL,
    Vector,
    contract,
    each,
    matmul,
    on_mesh,
    over_blocks,
    reduce_together,
)

Basis: TypeAlias = Any

_GRAM_COLUMNS = 512
_LONG = 8192


def empty(like: Vector, length: int) -> Basis:
    return each(lambda a: jnp.broadcast_to(jnp.zeros_like(a), (2 * length, *a.shape)), like)


def read(basis: Basis, slot: Array) -> tuple[Vector, Vector]:
    """The row at `slot` in each half."""

    def row(half: int) -> Vector:
        return each(lambda rows: rows[half * (len(rows) // 2) + slot], basis)

    return row(0), row(1)


def write(basis: Basis, slot: Array, first: Vector, second: Vector) -> Basis:
    """Replace the row at `slot` in each half, in place."""

    def put(rows: Array, *new: Array) -> Array:
        for half, row in enumerate(new):
            index = half * (len(rows) // 2) + slot
            rows = lax.dynamic_update_index_in_dim(
                rows, row, index, 0, allow_negative_indices=False
            )
        return rows

    return each(put, basis, first, second)


def project(basis: Basis, v: Vector) -> Array:
    """The dot product of each row with v: one pass over the basis."""

    def products(rows: Array, block: Array) -> Array:
        return contract(rows, block, range(1, rows.ndim), range(block.ndim))

    return over_blocks(products, basis, v).reshape(2, -1)


def combine(weights: Array, basis: Basis) -> Vector:
    """The weighted sum of the rows: one pass over the basis."""
    return each(lambda rows: jnp.tensordot(weights.ravel(), rows, 1, precision=FULL), basis)


def sums_of_squares(basis: Basis, *weights: Array) -> list[Vector]:
    """For each of `weights`, the weighted sum of the squares of each half's rows, in one pass.

    All are zero at an entry where a row of the first half that has a weight is zero.
    """

    def sums(rows: Array) -> list[Array]:
        halves = jnp.split(rows, 2)
        spread = [lax.broadcast_in_dim(w, (2, *halves[0].shape), (0, 1)) for w in weights]
        terms = [w[half] * halves[half] ** 2 for w in spread for half in (0, 1)]
        # Each total carries the news as its sign, which saves storing a mask.
        paused = (halves[0] == 0) & (sum(w[0] for w in spread) > 0)
        # Rough sums will do, and single precision halves the room that long ones take.
        kind = jnp.float32 if rows[0].size >= _LONG else rows.dtype
        terms = [jnp.where(paused, -jnp.inf, term).astype(kind) for term in terms]
        totals = reduce_together(terms, len(terms), 0)
        return [jnp.maximum(total, 0).astype(rows.dtype) for total in totals]

    blocks, structure = jax.tree.flatten(basis)
    return [jax.tree.unflatten(structure, parts) for parts in zip(*map(sums, blocks), strict=True)]


def gram(basis: Basis, keep: Vector | None = None) -> Array:
    """The dot product of each row with each, over the entries in `keep`. Four axes of rows."""
    products = over_blocks(_block_gram, basis, *([] if keep is None else [keep]))
    return products.reshape(2, len(products) // 2, 2, -1)


def _block_gram(rows: Array, keep: Array | None = None) -> Array:
    def product(rows: Array, keep: Array | None = None) -> Array:
        kept = rows if keep is None else jnp.where(keep[None], rows, 0)
        axes = tuple(range(1, rows.ndim))
        return contract(kept, kept, axes, axes)

    n = rows.shape[1]
    if rows.ndim > 2 or n < 2 * _GRAM_COLUMNS or on_mesh(rows):
        return product(rows, keep)

    # Go by chunks that fit the cache, and only through the columns that count. Most entries in
    # `keep` are of variables long held at a bound, whose columns are zero.
    needed = jnp.ones(n, bool) if keep is None else keep & jnp.any(rows != 0, axis=0)
    places = jnp.where(needed, _running_count(needed) - 1, 2 * n)
    columns = jnp.full(n + _GRAM_COLUMNS, n, jnp.int32)
    columns = columns.at[places].set(jnp.arange(n, dtype=jnp.int32), mode="drop")

    def add_chunk(i: Array, so_far: Array) -> Array:
        chunk = lax.dynamic_slice_in_dim(columns, i * _GRAM_COLUMNS, _GRAM_COLUMNS)
        return so_far + product(rows.at[:, chunk].get(mode="fill", fill_value=0))

    nothing = jnp.zeros((len(rows), len(rows)), rows.dtype)
    return lax.fori_loop(0, -(-jnp.sum(needed) // _GRAM_COLUMNS), add_chunk, nothing)


def _running_count(flags: Array, width: int = 64) -> Array:
    """`cumsum`, mostly as a matrix product, which is several times as fast."""
    rows = jnp.pad(flags, (0, -flags.size % width)).reshape(-1, width).astype(jnp.float32)
    within = matmul(rows, np.tri(width, dtype=np.float32).T).astype(jnp.int32)
    before = jnp.cumsum(within[:, -1]) - within[:, -1]
    return (within + before[:, None]).ravel()[: flags.size]
