"""Small dense systems, solved in plain array operations.

At order 20, LAPACK's routines cost more to call and to compile than to run, and they would keep
the compiler from making one kernel of the work around them.
"""

import jax.numpy as jnp
from jax import Array, lax


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ · right, for several columns, by Gauss-Jordan elimination with partial pivoting."""
    order = len(matrix)
    rows = jnp.arange(order)

    def eliminate(k: Array, table: Array) -> Array:
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        best = jnp.argmax(jnp.where(rows >= k, jnp.abs(column), -1))
        pivot = table[best] / column[best]
        # Row k takes the place of the pivot's row, and the pivot's row that of row k.
        other = jnp.where((rows == best)[:, None], table[k], table)
        factors = jnp.where(rows == best, column[k], column)
        return jnp.where((rows == k)[:, None], pivot, other - jnp.outer(factors, pivot))

    return lax.fori_loop(0, order, eliminate, jnp.hstack([matrix, right]))[:, order:]
