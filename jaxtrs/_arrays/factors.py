"""Factoring a matrix that is held in full, without squaring its condition.

The smallest are factored by hand, since a call of LAPACK takes longer than all their arithmetic.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrs._arrays import basis
from jaxtrs._arrays.vectors import matmul, reciprocal
from jaxtrs._jax import lapack
from jaxtrs._jax.control import repeat
from jaxtrs._jax.kernels import one_kernel
from jaxtrs._jax.platforms import by_platform

_MOST_ROWS_BY_HAND, _LONGEST_BY_HAND = 8, 2048
_LARGEST_ELIMINATED = 32
_BLOCK_ROWS = 256
_MOST_SWEEPS = 30
_RANK_MARGIN, _LEAST_SHARE = 4, 1e-13  # float64 can afford a wider margin

_take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
_put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)


def norms(matrix: Array, axis: int) -> Array:
    """The lengths along one axis, clear of overflow."""
    largest = jnp.max(jnp.abs(matrix), axis, keepdims=True)
    squares = jnp.square(matrix * reciprocal(largest))
    return largest.squeeze(axis) * jnp.sqrt(jnp.sum(squares, axis))


def is_significant(singular_values: Array, eps: float) -> Array:
    """Which are more than rounding error. The columns must be of about one length."""
    return singular_values > least_significant(singular_values, eps)


def least_significant(matrix: Array, eps: float) -> Array:
    """The σ below which `is_significant` is false, from the matrix or its singular values."""
    return max(_RANK_MARGIN * eps, _LEAST_SHARE) * jnp.sqrt(jnp.sum(matrix**2))


def is_small(matrix: Array) -> bool:
    """Whether it is factored by hand, which for an SVD costs little more than for a QR."""
    return matrix.shape[0] <= _MOST_ROWS_BY_HAND and matrix.shape[1] <= _LONGEST_BY_HAND


def is_triangle(matrix: Array) -> Array:
    return jnp.all(jnp.tril(matrix, -1) == 0)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    """The triangle R with RᵀR = AᵀA + D²."""
    return lapack.qr_triangle(jnp.concatenate([matrix, jnp.diag(diagonal)]))


def triangle(columns: Array) -> Array:
    """R of A = QR, given Aᵀ, which is no taller than it is wide."""
    if is_small(columns):
        return one_kernel(_gram_schmidt, in_turn=True)(columns)
    # Long sums of like terms err all one way, which would hide that columns depend on each other.
    matrix, n = columns.T, len(columns)
    rows = max(_BLOCK_ROWS, 4 * n)
    while len(matrix) > rows:
        count = -(-len(matrix) // rows)
        blocks = jnp.pad(matrix, ((0, -len(matrix) % count), (0, 0))).reshape(count, -1, n)
        matrix = jax.vmap(lapack.qr_triangle)(blocks).reshape(-1, n)
    return lapack.qr_triangle(matrix)


def spectrum(matrix: Array) -> tuple[Array, Array]:
    """σ and Vᵀ of A = UΣVᵀ, in no order, for an A that is no taller than it is wide."""
    if is_small(matrix):
        return by_platform(matrix, cpu=one_kernel(_jacobi, in_turn=True), accelerator=_by_library)
    if matrix.shape[0] == matrix.shape[1]:
        return _by_library(matrix)
    # AAᵀ is thirty times as quick to form as a QR, and a second pass wins back the digits lost.
    left, inverse = _root(matrix)
    even = matmul(inverse, matrix)
    middle, inverse = _root(even)
    _, singular_values, right = lapack.svd(matmul(left, middle))
    return singular_values, matmul(matmul(right, inverse), even)


def cholesky(matrix: Array) -> Array:
    """The triangle R with RᵀR = A. It holds NaN unless A is positive definite."""
    if not is_small(matrix):
        return lapack.cholesky(matrix)

    def next_row(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rest, R), row = carry, _take(carry[0], i)
        row = jnp.where(np.arange(len(R), dtype=np.int32) >= i, row / jnp.sqrt(_take(row, i)), 0)
        return rest - jnp.outer(row, row), _put(R, row, i)

    return repeat(len(matrix), next_row, (matrix, jnp.zeros_like(matrix)))[1]


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Λ and Vᵀ of a symmetric A = VΛVᵀ, in no order. No entry of A may be far above one."""
    if not is_small(matrix):
        return _eigen_by_library(matrix)
    return by_platform(matrix, cpu=_eigen_by_hand, accelerator=_eigen_by_library)


def _eigen_by_library(matrix: Array) -> tuple[Array, Array]:
    values, V = lapack.eigh(matrix)
    return values, V.T


def _eigen_by_hand(matrix: Array) -> tuple[Array, Array]:
    """The singular vectors of a positive definite matrix are its eigenvectors."""
    size = jnp.sqrt(jnp.sum(matrix * matrix))
    lifted = matrix * reciprocal(size) + 2 * np.eye(len(matrix), dtype=matrix.dtype)
    _, Vt = one_kernel(_jacobi, in_turn=True)(lifted)
    # Unlike σ − 2, this leaves out the rounding of the lift.
    images = jnp.sum(Vt[:, None, :] * matrix[None], axis=2)
    return jnp.sum(images * Vt, axis=1), Vt


def solve_transposed(R: Array, b: Array) -> Array:
    """R⁻ᵀb, for an upper triangle. An equation 0 = 0 gives zero."""
    if len(R) <= _MOST_ROWS_BY_HAND:
        return substitute(R, b)
    return by_platform(R, b, cpu=substitute, accelerator=_solve_by_library)


def solve(R: Array, b: Array) -> Array:
    """R⁻¹b, for an upper triangle."""
    if len(R) <= _MOST_ROWS_BY_HAND:
        return _substitute_backwards(R, b)
    return by_platform(R, b, cpu=_substitute_backwards, accelerator=solve_triangular)


def _substitute_backwards(R: Array, b: Array) -> Array:
    def previous_entry(done: Array, v: Array) -> Array:
        i = len(R) - 1 - done
        row = _take(R, i)
        return _put(v, (_take(b, i) - jnp.sum(row * v)) / _take(row, i), i)

    return repeat(len(R), previous_entry, jnp.zeros_like(b))


def _solve_by_library(R: Array, b: Array) -> Array:
    least = jnp.diag(jnp.where(jnp.diagonal(R) == 0, jnp.finfo(R.dtype).tiny, 0))
    return solve_triangular(R + least, b, trans="T")


def substitute(R: Array, b: Array) -> Array:
    """The same, with no call of a library."""

    def next_entry(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (v, rest), row = carry, _take(R, i)
        entry = jnp.where(_take(rest, i) == 0, 0, _take(rest, i) / _take(row, i))
        return _put(v, entry, i), rest - entry * row

    return repeat(len(R), next_entry, (jnp.zeros_like(b), b))[0]


def solver(matrix: Array) -> Callable[[Array], Array]:
    """The function from b to A⁻¹b, for an A that is positive definite but for rounding."""
    if len(matrix) > _LARGEST_ELIMINATED:
        return partial(lapack.lu_solve, lapack.lu_factor(matrix))
    return partial(one_kernel(_eliminate, in_turn=True), matrix)


def _eliminate(matrix: Array, b: Array) -> Array:
    """Gauss-Jordan elimination, in order."""

    def clear(i: Array, M: Array) -> Array:
        row = _take(M, i) / _take(_take(M, i), i)
        return _put(M - jnp.outer(_take(M, i, axis=1), row), row, i)

    M = jnp.concatenate([matrix, b[:, None]], axis=1)
    return repeat(len(b), clear, M)[:, -1]


def _by_library(matrix: Array) -> tuple[Array, Array]:
    return lapack.svd(matrix)[1:]


def _root(matrix: Array) -> tuple[Array, Array]:
    """C with CCᵀ = AAᵀ, raised where rounding could make it singular, and C⁻¹."""
    values, U = lapack.eigh(basis.cross(matrix, matrix))
    roots = jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps * values[-1]))[None]
    return U * roots, (U * reciprocal(roots)).T


def _gram_schmidt(columns: Array) -> Array:
    """The modified form, whose R is as accurate as Householder's (Björck and Paige, 1992)."""
    n, m = columns.shape
    sizes = matmul(jnp.abs(columns), np.full(m, 1 / m, columns.dtype))  # quicker than a maximum

    def remove(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rest, R), column = carry, _take(carry[0], i)
        products = jnp.where(np.arange(n, dtype=np.int32) >= i, matmul(rest, column), 0)
        per_length = reciprocal(jnp.sqrt(_take(products, i)))
        row = products * per_length
        return rest - jnp.outer(row * per_length, column), _put(R, row, i)

    start = columns * reciprocal(sizes)[:, None], jnp.zeros((n, n), columns.dtype)
    return repeat(n, remove, start)[1] * sizes[None]


def _jacobi(matrix: Array) -> tuple[Array, Array]:
    """Rotate pairs of rows until all are orthogonal. They are then those of ΣVᵀ (Hestenes)."""
    first, second = (index.astype(np.int32) for index in np.triu_indices(len(matrix), 1))
    limits = jnp.finfo(matrix.dtype)

    def rotate(pair: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (rows, has_turned), i, j = carry, _take(first, pair), _take(second, pair)
        u, v = _take(rows, i), _take(rows, j)
        uu, vv, uv = jnp.sum(u * u), jnp.sum(v * v), jnp.sum(u * v)
        size, zeta = jnp.sqrt(uu) * jnp.sqrt(vv), (vv - uu) / (2 * uv)
        tangent = jnp.where(zeta < 0, -1, 1) / (jnp.abs(zeta) + jnp.sqrt(1 + zeta * zeta))
        tangent = jnp.where(uv == 0, 0, tangent)
        cosine = lax.rsqrt(1 + tangent * tangent)
        rows = _put(_put(rows, cosine * (u - tangent * v), i), cosine * (v + tangent * u), j)
        # Convergence is quadratic, so a sweep that turns by less than this is the last needed.
        return rows, has_turned | (jnp.abs(uv) > limits.eps**0.6 * size + limits.tiny)

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        start = carry[0], jnp.bool_(False)
        rows, has_turned = lax.fori_loop(jnp.int32(0), jnp.int32(len(first)), rotate, start)
        return rows, jnp.where(has_turned, carry[1] - 1, 0)

    if len(matrix) > 1:
        matrix, _ = lax.while_loop(lambda c: c[1] > 0, sweep, (matrix, jnp.int32(_MOST_SWEEPS)))
    lengths = jnp.sqrt(jnp.sum(matrix * matrix, axis=1))
    return lengths, matrix * reciprocal(lengths)[:, None]
