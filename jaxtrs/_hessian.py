"""The L-BFGS Hessian that a memory defines, in its compact form.

    H = α (I − V W Vᵀ),    W⁻¹ = [[A, L], [Lᵀ, −E]]

L is the strictly lower triangle of B. Since the stored vectors have length one, E is the
diagonal matrix of α / αᵢ, and α stands outside. The other symbols are those of `_memory`.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._kernels import one_kernel
from jaxtrs._memory import Memory
from jaxtrs._vectors import Vector, matmul

_LARGEST_BY_HAND = 64  # beyond this order, LAPACK is faster


def square(P: Array) -> Array:
    """A matrix of four LM × LM blocks, as an ordinary one."""
    return P.reshape(2 * P.shape[1], -1)


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ · right, for W⁻¹ or a matrix like it: [[positive, K], [Kᵀ, negative]]."""
    if len(matrix) > _LARGEST_BY_HAND:
        return _factorise(matrix, right)
    return one_kernel(_eliminate)(matrix, right)


def _factorise(matrix: Array, right: Array) -> Array:
    """With `right` as further columns, LU does the row exchanges and forward substitution too.

    Turning pivots into a permutation would cost more than all of that.
    """
    order, count = right.shape
    below = jnp.eye(count, order + count, order, matrix.dtype)
    factors = lax.linalg.lu(jnp.block([[matrix, right], [below]]))[0][:order]
    return solve_triangular(factors[:, :order], factors[:, order:])


def _eliminate(matrix: Array, right: Array) -> Array:
    """Gauss-Jordan elimination, of a pair's s and z at a time.

    That repeats the BFGS updates in their order, so there is no need to search for pivots. Each
    is [[a, b], [c, d]] with a ≥ 0 > d and b = c, whose determinant cannot cancel.
    """
    (order, count), limit = right.shape, len(matrix) // 2
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def clear_pair(i: Array, M: Array) -> Array:
        j = i + limit
        s, z = take(M, i), take(M, j)
        a, b, c, d = take(s, i), take(s, j), take(z, i), take(z, j)
        unit = 1 / (abs(a) + abs(b) + abs(d))  # against overflow
        per = 1 / (unit * a * d - unit * b * c)
        a, b, c, d = (unit * entry * per for entry in (a, b, c, d))
        s, z = d * s - b * z, a * z - c * s
        M = M - jnp.outer(take(M, i, axis=1), s) - jnp.outer(take(M, j, axis=1), z)
        return put(put(M, s, i), z, j)

    # Rows that fill whole vector registers are several times as fast.
    M = jnp.pad(jnp.hstack([matrix, right]), ((0, 0), (0, -(order + count) % 8)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(limit), clear_pair, M)[:, order : order + count]


def W_inverse(memory: Memory) -> Array:
    A = memory.P[0, :, 0] + jnp.diag(~memory.filled).astype(memory.P.dtype)
    L = jnp.tril(memory.P[0, :, 1], -1)
    return jnp.block([[A, L], [L.T, -jnp.diag(_E(memory))]])


def solve_unshifted(memory: Memory, u: Array) -> Array:
    """(W⁻¹ − P)⁻¹u. That matrix is −[[0, R], [Rᵀ, E + C]], so R⁻¹ is all it takes."""
    v2 = -matmul(memory.R_inverse, u[0])
    v1 = -matmul(u[1] + _E(memory) * v2 + matmul(memory.P[1, :, 1], v2), memory.R_inverse)
    return jnp.stack([v1, v2])


def inverse_times(memory: Memory, v: Vector) -> Vector:
    """H⁻¹v."""
    weights = solve_unshifted(memory, _memory.project(memory, v))
    return vectors.times(1 / memory.alpha, vectors.add(v, _memory.combine(memory, weights)))


def times(memory: Memory, v: Vector) -> Vector:
    """Hv."""
    weights = _times_W(memory, _memory.project(memory, v))
    return vectors.times(memory.alpha, vectors.add(v, _memory.combine(memory, weights), -1))


def curvature(memory: Memory, p: Array) -> Array:
    """sᵀHs for a unit vector s, given p = Vᵀs."""
    return memory.alpha * jnp.maximum(1 - jnp.sum(p * _times_W(memory, p)), 0)


def columns(memory: Memory) -> Vector:
    """V with its rows oldest first, and zeros for the empty pairs."""
    slots = memory.slot(jnp.arange(memory.limit, dtype=jnp.int32))

    def in_order(rows: Array) -> Array:
        pairs = rows.reshape(2, -1, *rows.shape[1:])[:, slots]
        return jnp.where(lax.broadcast_in_dim(memory.filled, pairs.shape, (1,)), pairs, 0)

    return vectors.each(in_order, memory.V)


def dense(memory: Memory) -> Array:
    """H as an n × n matrix, over the blocks of a vector laid end to end (Algorithm 1)."""
    blocks = jax.tree.leaves(columns(memory))
    Vt = jnp.concatenate([block.reshape(2 * memory.limit, -1) for block in blocks], axis=1)
    correction = matmul(Vt.T, jnp.linalg.solve(W_inverse(memory), Vt))
    return memory.alpha * (jnp.eye(Vt.shape[1], dtype=Vt.dtype) - correction)


def _E(memory: Memory) -> Array:
    return jnp.where(memory.filled, memory.alpha / memory.alphas, 1)


def _times_W(memory: Memory, p: Array) -> Array:
    return solve(W_inverse(memory), p.reshape(-1, 1)).reshape(p.shape)
