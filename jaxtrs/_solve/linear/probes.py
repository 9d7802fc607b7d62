"""Vectors with no pattern that an objective could share."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtrs._arrays.vectors import Vector

# MurmurHash3's final mix, and the golden ratio to set the seeds apart.
_MIX = ((16, 0x85EBCA6B), (13, 0xC2B2AE35))
_STRIDE = 0x9E3779B9


def probe(like: Vector, seed: Array | int) -> Vector:
    """Entries of either sign and of sizes from ½ to 1½. `jax.random` takes many times as long."""
    blocks, structure = jax.tree.flatten(like)
    first = jnp.asarray(seed).astype(jnp.uint32) * len(blocks) + 1
    return jax.tree.unflatten(structure, (_block(a, first + i) for i, a in enumerate(blocks)))


def _block(like: Array, seed: Array) -> Array:
    bits = lax.iota(jnp.uint32, like.size).reshape(like.shape) + seed * jnp.uint32(_STRIDE)
    for shift, factor in _MIX:
        bits = (bits ^ (bits >> shift)) * jnp.uint32(factor)
    uniform = lax.bitcast_convert_type(bits, jnp.int32).astype(like.dtype) / 2.0**31
    # Adding to zeros gives it the sharding of `like`.
    return jnp.zeros_like(like) + jnp.where(uniform < 0, uniform - 0.5, uniform + 0.5)
