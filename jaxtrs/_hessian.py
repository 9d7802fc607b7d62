"""The L-BFGS Hessian that a memory defines, in its compact form.

    H = α (I − V W Vᵀ),    W⁻¹ = [[A, L], [Lᵀ, −E]]

L is the strictly lower triangle of B. Since the stored vectors have length one, E is the
diagonal matrix of α / αᵢ, and α stands outside. The other symbols are those of `_memory`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxtrs import _memory
from jaxtrs import _vectors as vectors
from jaxtrs._memory import Memory
from jaxtrs._vectors import Vector, apply, matmul


def square(P: Array) -> Array:
    """A matrix of four LM × LM blocks, as an ordinary one."""
    return P.reshape(2 * P.shape[1], -1)


def factorise(matrix: Array) -> Callable[[Array], Array]:
    """The function that solves with a matrix of order 2·LM, for right sides of shape (2, LM)."""
    factors = lu_factor(matrix)
    return lambda right: lu_solve(factors, right.ravel()).reshape(right.shape)


def W_inverse(memory: Memory) -> Array:
    A = memory.P[0, :, 0] + jnp.diag(~memory.filled)
    L = jnp.tril(memory.P[0, :, 1], -1)
    return jnp.block([[A, L], [L.T, -jnp.diag(_E(memory))]])


def solve_unshifted(memory: Memory, u: Array) -> Array:
    """(W⁻¹ − P)⁻¹u. That matrix is −[[0, R], [Rᵀ, E + C]], so R⁻¹ is all it takes."""
    v2 = -apply(memory.R_inverse, u[0])
    v1 = -apply(memory.R_inverse.T, u[1] + apply(jnp.diag(_E(memory)) + memory.P[1, :, 1], v2))
    return jnp.stack([v1, v2])


def inverse_times(memory: Memory, v: Vector) -> Vector:
    """H⁻¹v."""
    weights = solve_unshifted(memory, _memory.project(memory, v))
    return vectors.times(1 / memory.alpha, vectors.add(v, _memory.combine(memory, weights)))


def times(memory: Memory, v: Vector) -> Vector:
    """Hv."""
    weights = times_W(memory, _memory.project(memory, v))
    return vectors.times(memory.alpha, vectors.add(v, _memory.combine(memory, weights), -1))


def reduction(memory: Memory, g: Vector, s: Vector, length: Array) -> Array:
    """−gᵀs − ½ sᵀHs, for any step s of the given length."""
    s = vectors.times(vectors.reciprocal(length), s)
    p = _memory.project(memory, s)
    curvature = memory.alpha * jnp.maximum(1 - jnp.sum(p * times_W(memory, p)), 0)
    return -length * (vectors.dot(g, s) + length * curvature / 2)


def columns(memory: Memory) -> Vector:
    """V with its rows oldest first, and zeros for the empty pairs."""
    slots = memory.slot(jnp.arange(memory.limit))

    def in_order(rows: Array) -> Array:
        pairs = rows.reshape(2, -1, *rows.shape[1:])[:, slots]
        return jnp.where(jax.lax.broadcast_in_dim(memory.filled, pairs.shape, (1,)), pairs, 0)

    return vectors.each(in_order, memory.V)


def dense(memory: Memory) -> Array:
    """H as an n × n matrix, over the blocks of a vector laid end to end (Algorithm 1)."""
    blocks = jax.tree.leaves(columns(memory))
    Vt = jnp.concatenate([block.reshape(2 * memory.limit, -1) for block in blocks], axis=1)
    correction = matmul(Vt.T, jnp.linalg.solve(W_inverse(memory), Vt))
    return memory.alpha * (jnp.eye(Vt.shape[1], dtype=Vt.dtype) - correction)


def _E(memory: Memory) -> Array:
    return jnp.where(memory.filled, memory.alpha / memory.alphas, 1)


def times_W(memory: Memory, p: Array) -> Array:
    return factorise(W_inverse(memory))(p)
