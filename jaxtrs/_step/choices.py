"""An if-elif chain for small integers, such as a status."""

import jax.numpy as jnp
from jax import Array


def first_of(*cases: tuple[Array | bool, Array | int], otherwise: Array | int) -> Array:
    """The value of the first case that holds."""
    answer = jnp.int32(otherwise)
    for holds, value in reversed(cases):
        if holds is not False:
            answer = jnp.where(holds, jnp.int32(value), answer)
    return answer
