"""Branches and loop conditions that stay cheap under `vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxtrs import _vectors as vectors
from jaxtrs._kernels import in_kernels

T = TypeVar("T")

_GROUPS = 16
_SMALLEST_GROUP = 8


@custom_vmap
def most(value: Array) -> Array:
    """`value`, or under `vmap` the largest of all the members' values.

    A loop on such a flag need not choose between the old and the new of all that it carries.
    """
    return jnp.max(value)


most.def_vmap(lambda members, batched, value: (most(value), False))


def after(flag: Array, *numbers: Array) -> Array:
    """`flag`, but not before `numbers` are known.

    XLA updates an array in place only if it can see that all who read the old one have finished.
    """
    return flag | (flag & jnp.isnan(sum(number.astype(jnp.float32) for number in numbers)))


def when(needed: Array, work: Callable[..., T], value: T, *operands: Any) -> T:
    """`work(value, *operands)` if `needed`, and otherwise `value`.

    `lax.cond` would copy `value` when there is nothing to do, and under `vmap` would do the
    work for every member. Here only the members in need are gathered, a group at a time.
    `work` must take all its arrays as arguments.
    """

    def once(needed: Array, value: T, operands: tuple[Any, ...]) -> T:
        def body(carry: tuple[Array, T]) -> tuple[Array, T]:
            return jnp.zeros_like(carry[0]), in_kernels(work)(carry[1], *operands)

        return lax.while_loop(lambda carry: carry[0], body, (needed, value))[1]

    def in_groups(members: int, batched: list[Any], *arguments: Any) -> tuple[T, Any]:
        def spread(is_batched: bool, leaf: Array) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (members, *leaf.shape))

        needed, value = jax.tree.map(spread, tuple(batched[:2]), arguments[:2])
        operands, axes = arguments[2], jax.tree.map(lambda b: 0 if b else None, batched[2])
        width = max(members // _GROUPS, _SMALLEST_GROUP)
        if members <= width or any(map(vectors.on_mesh, jax.tree.leaves(arguments))):
            value = jax.vmap(once, (0, 0, axes))(needed, value, operands)
        else:
            value = _gathered(work, width, needed, value, operands, batched[2], axes)
        return value, jax.tree.map(lambda _: True, value)

    branch = custom_vmap(once)
    branch.def_vmap(in_groups)
    return branch(needed, value, operands)


def _gathered(
    work: Callable[..., T],
    width: int,
    needed: Array,
    value: T,
    operands: tuple[Any, ...],
    batched: Any,
    axes: Any,
) -> T:
    def next_group(carry: tuple[Array, T]) -> tuple[Array, T]:
        waiting, value = carry
        (group,) = jnp.nonzero(waiting, size=width, fill_value=waiting.size)
        # Spare places repeat a member in need: another could make `work` run for longer.
        source = jnp.where(group < waiting.size, group, group[0])
        inputs = jax.tree.map(lambda b, leaf: leaf[source] if b else leaf, batched, operands)
        done = jax.vmap(work, (0, *axes))(jax.tree.map(lambda leaf: leaf[source], value), *inputs)
        value = jax.tree.map(lambda old, new: old.at[group].set(new, mode="drop"), value, done)
        return waiting.at[group].set(False, mode="drop"), value

    return lax.while_loop(lambda carry: carry[0].any(), next_group, (needed, value))[1]
