"""What the solver needs to know of arrays that are spread over devices."""

from collections.abc import Iterable
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import PartitionSpec

# GPUs and TPUs round the inputs of a matrix product to 10 bits or fewer unless told not to.
FULL = lax.Precision.HIGHEST


def on_mesh(block: Any) -> bool:
    """Whether the array may be spread over several devices."""
    return not jax.typeof(block).sharding.mesh.empty


def contract(a: Array, b: Array, a_axes: Iterable[int], b_axes: Iterable[int]) -> Array:
    """Sum the products over these axes. Every device gets the whole result."""
    sharding = jax.typeof(a).sharding
    replicated = sharding.update(spec=PartitionSpec()) if any(sharding.spec) else None
    dimensions = (tuple(a_axes), tuple(b_axes)), ((), ())
    return lax.dot_general(a, b, dimensions, FULL, out_sharding=replicated)
