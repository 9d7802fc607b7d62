"""Every operation on n-vectors, block by block, so that sharded blocks stay where they are.

A *vector* is a pytree of real arrays of one dtype. A *basis* is the same tree with one more
leading axis, whose rows are two halves of equal length. Numbers that go with the rows have the
shape (2, length). Were the basis shaped so too, XLA would copy it to reshape it after a write.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.sharding import PartitionSpec

Vector: TypeAlias = Any
Basis: TypeAlias = Any

# GPUs and TPUs round the inputs of a matrix product to 10 bits or fewer unless told not to.
_FULL = lax.Precision.HIGHEST
matmul = functools.partial(jnp.matmul, precision=_FULL)
each = jax.tree.map

_GRAM_COLUMNS = 512
_RUN = 1024  # the most terms to add one after another


@custom_vmap
def apply(matrix: Array, v: Array) -> Array:
    """A small matrix times a vector. Unlike `matmul`, this fuses with the work around it."""
    return jnp.sum(matrix * v[None], axis=1)


@apply.def_vmap
def _apply_to_batch(members: int, batched: list[bool], *operands: Array) -> tuple[Array, bool]:
    return jax.vmap(matmul, [0 if flag else None for flag in batched])(*operands), True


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
    return _sum(lambda a, b: _contract(a, b, b.ndim), a, b)


def squares(v: Vector) -> Vector:
    return multiply(v, v)


def norm(v: Vector, unit: Array | None = None) -> Array:
    """‖v‖₂, squaring in multiples of `unit` (by default max |vᵢ|) to stay clear of overflow."""
    unit = max_abs(v) if unit is None else unit
    scaled = times(reciprocal(unit), v)
    (total,), _ = survey([squares(scaled)], [scaled])
    return unit * jnp.sqrt(total)


def empty_basis(like: Vector, length: int) -> Basis:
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
    return _sum(lambda rows, block: _contract(rows, block, block.ndim), basis, v).reshape(2, -1)


def combine(weights: Array, basis: Basis) -> Vector:
    """The weighted sum of the rows: one pass over the basis."""
    return each(lambda rows: jnp.tensordot(weights.ravel(), rows, 1, precision=_FULL), basis)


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
        totals = _reduce([jnp.where(paused, -jnp.inf, term) for term in terms], len(terms), 0)
        return [jnp.maximum(total, 0) for total in totals]

    blocks, structure = jax.tree.flatten(basis)
    return [structure.unflatten(parts) for parts in zip(*map(sums, blocks), strict=True)]


def gram(basis: Basis, keep: Vector | None = None) -> Array:
    """The dot product of each row with each, over the entries in `keep`. Four axes of rows."""
    products = _sum(_block_gram, basis) if keep is None else _sum(_block_gram, basis, keep)
    return products.reshape(2, len(products) // 2, 2, -1)


def _survey_block(terms: Sequence[Array], count: int) -> Sequence[Array]:
    n = terms[0].size
    if any(map(on_mesh, terms)):
        return _reduce(terms, count, None)
    terms = [term.ravel() for term in terms]
    if n > _RUN:
        # Summing by rows first loses fewer digits, and lets several cores share the work.
        side = math.isqrt(n)
        width = next((width for width in range(side, side // 4, -1) if n % width == 0), side)
        padding, starts = [(0, -n % width, 0)], _starts(terms, count)
        padded = [lax.pad(term, start, padding) for term, start in zip(terms, starts, strict=True)]
        terms = _reduce([term.reshape(-1, width) for term in padded], count, 1)
    return _reduce(terms, count, 0)


def _reduce(terms: Sequence[Array], count: int, axis: int | None) -> list[Array]:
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


def _block_gram(rows: Array, keep: Array | None = None) -> Array:
    def product(rows: Array, keep: Array | None = None) -> Array:
        kept = rows if keep is None else jnp.where(keep[None], rows, 0)
        axes = tuple(range(1, rows.ndim))
        return _dot_general(kept, kept, axes, axes)

    n = rows.shape[1]
    if rows.ndim > 2 or n < 2 * _GRAM_COLUMNS or on_mesh(rows):
        return product(rows, keep)

    # Chunks that fit the cache are several times as fast on a CPU, and need no masked copy.
    # Most entries in `keep` are of variables long held at a bound, whose columns are zero.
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


def _sum(per_block: Callable[..., Array], *trees: Any) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(each(per_block, *trees)))


def _contract(a: Array, b: Array, count: int) -> Array:
    """Sum over the last `count` axes of both."""
    return _dot_general(a, b, tuple(range(a.ndim - count, a.ndim)), tuple(range(count)))


def _dot_general(a: Array, b: Array, a_axes: tuple[int, ...], b_axes: tuple[int, ...]) -> Array:
    sharding = jax.typeof(a).sharding
    replicated = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
    dimensions = ((a_axes, b_axes), ((), ()))
    return lax.dot_general(a, b, dimensions, _FULL, out_sharding=replicated)
