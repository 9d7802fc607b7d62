"""Dense factorisations that cannot hang under `vmap`.

On a CPU, jaxlib hands a batch of matrices to XLA's threads, and waits on one of those threads. With
as many such calls at once as there are threads, none is left to do the work, and all wait for ever.
Two independent derivatives on two cores are enough. So here a batch goes a matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import lax
from jax.custom_batching import custom_vmap


def _one_matrix_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function(matrix, *sides)`, where a batch of sides for one matrix stays one call."""
    wrapped = custom_vmap(lambda *arguments: function(*arguments))

    @wrapped.def_vmap
    def _(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(batched))
        together = jax.vmap(function, axes)

        def in_turn(*arguments: Any) -> Any:
            def member(index: jax.Array) -> Any:
                def own(is_batched: bool, leaf: jax.Array) -> jax.Array:
                    return leaf[index] if is_batched else leaf

                return wrapped(*jax.tree.map(own, tuple(batched), arguments))

            return lax.map(member, jnp.arange(size))

        if size and any(jax.tree.leaves(batched[0])):
            outputs = lax.platform_dependent(*arguments, cpu=in_turn, default=together)
        else:
            outputs = _one_matrix_at_a_time(together)(*arguments)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return wrapped


lu_factor = _one_matrix_at_a_time(jax.scipy.linalg.lu_factor)
lu_solve = _one_matrix_at_a_time(jax.scipy.linalg.lu_solve)
cholesky = _one_matrix_at_a_time(
    lambda matrix: lax.linalg.cholesky(matrix, symmetrize_input=False).T
)
eigh = _one_matrix_at_a_time(jnp.linalg.eigh)
svd = _one_matrix_at_a_time(lambda matrix: tuple(jnp.linalg.svd(matrix, full_matrices=False)))
qr_triangle = _one_matrix_at_a_time(lambda matrix: jnp.linalg.qr(matrix, mode="r"))
