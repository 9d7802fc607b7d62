"""Branches and loop conditions that copy nothing, and stay cheap under `vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Var

from jaxtrs._jax.kernels import evaluate_in_kernels
from jaxtrs._jax.platforms import by_platform
from jaxtrs._jax.sharding import on_mesh

T = TypeVar("T")
Flat = Callable[[list[Array], list[Array]], list[Array]]
Conditional = Callable[[Array, list[Array], list[Array]], list[Array]]

_MOST_UNROLLED = 32
_LONGEST_COPIED = 2**15
_GROUPS = 16
_SMALLEST_GROUP = 8


@custom_vmap
def most(value: Array) -> Array:
    """`value`, or under `vmap` the largest of all the members' values.

    A loop on such a flag need not choose between the old and the new of all that it carries.
    """
    return jnp.max(value)


most.def_vmap(lambda members, batched, value: (most(value), False))


@custom_vmap
def _count(number: Array) -> Array:
    return jnp.sum(number, dtype=jnp.int32)


_count.def_vmap(lambda members, batched, number: (_count(number), False))


def share(some: Array, among: Array) -> Array:
    """How many members of a batch have the first flag, over how many the second. NaN for none."""
    return jnp.float32(_count(some)) / jnp.float32(_count(among))


@custom_vmap
def if_in_batch(flag: Array) -> Array:
    """`flag` under `vmap`. Otherwise false, so that whatever depends on it is compiled away."""
    return jnp.zeros_like(flag)


if_in_batch.def_vmap(lambda members, batched, flag: (flag, True))


def when(needed: Array, work: Callable[[T], T], value: T) -> T:
    """`work(value)` if `needed`, and otherwise `value`.

    Under `vmap`, `lax.cond` would do the work even if no member needed it. On a CPU it would also
    copy `value`, so there this is a loop, which gathers the members in need, a group at a time.
    """
    closed = jax.make_jaxpr(lambda value: work(value))(value)
    jaxpr, (leaves, structure) = closed.jaxpr, jax.tree.flatten(value)
    given = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *leaves], strict=True))

    # What `work` leaves alone goes round the loop, so that not even a batch copies it.
    ends = zip(jaxpr.invars, jaxpr.outvars, strict=True)
    written = {old: new for old, new in ends if old is not new}
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + [*written.values()]
    used = {atom for atom in atoms if isinstance(atom, Var)}
    read = [variable for variable in given if variable in used and variable not in written]
    body = jaxpr.replace(constvars=[], invars=[*written, *read], outvars=[*written.values()])

    def flat(carried: list[Array], operands: list[Array]) -> list[Array]:
        return evaluate_in_kernels(body, [*carried, *operands])

    arguments = needed, [given[v] for v in written], [given[v] for v in read]
    carried = by_platform(*arguments, cpu=_as_loop(flat), accelerator=_as_branch(flat))
    given.update(zip(written, carried, strict=True))
    return jax.tree.unflatten(structure, [given[variable] for variable in jaxpr.invars])


def repeat(count: int, work: Callable[[Array, T], T], value: T) -> T:
    """`lax.fori_loop` from zero. An accelerator gets a short one unrolled, as fewer kernels."""
    if count > _MOST_UNROLLED:
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), work, value)
    body, operands = _without_closure(work, np.int32(0), value)

    def loop(value: T, operands: list[Array]) -> T:
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), partial(body, operands), value)

    def unrolled(value: T, operands: list[Array]) -> T:
        for index in np.arange(count, dtype=np.int32):
            value = body(operands, index, value)
        return value

    return by_platform(value, operands, cpu=loop, accelerator=unrolled)


def repeat_between(
    first: Array, end: Array, most_passes: int, work: Callable[[Array, T], T], value: T
) -> T:
    """`lax.fori_loop`, of at most so many passes. An accelerator makes all, and so never waits."""
    body, operands = _without_closure(work, first, value)

    def loop(first: Array, end: Array, value: T, operands: list[Array]) -> T:
        return lax.fori_loop(first, end, partial(body, operands), value)

    def masked(first: Array, end: Array, value: T, operands: list[Array]) -> T:
        def if_within(index: Array, value: T) -> T:
            new = body(operands, first + index, value)
            return jax.tree.map(partial(jnp.where, first + index < end), new, value)

        return repeat(most_passes, if_within, value)

    return by_platform(first, end, value, operands, cpu=loop, accelerator=masked)


def do_while(goes_on: Callable[[T], Array], work: Callable[[T], T], value: T) -> T:
    """`lax.while_loop`, for a value that is sure to go on at first. `goes_on` reads nothing else.

    An accelerator waits for the host at each test, so it is spared that one.
    """
    body, operands = _without_closure(work, value)

    def loop(value: T, operands: list[Array]) -> T:
        return lax.while_loop(goes_on, partial(body, operands), value)

    def untested_first(value: T, operands: list[Array]) -> T:
        return loop(body(operands, value), operands)

    return by_platform(value, operands, cpu=loop, accelerator=untested_first)


def _without_closure(function: Callable[..., T], *like: Any) -> tuple[Callable[..., T], list[Any]]:
    """The function with one more argument in front, and the arrays that are to be given there."""
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like)
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def call(operands: list[Array], *arguments: Any) -> T:
        outputs = jax.core.eval_jaxpr(jaxpr, operands, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, outputs)

    return call, closed.consts


def _as_branch(work: Flat) -> Conditional:
    """A branch stays within a CUDA graph, where each test of a loop would wait for the host."""

    def branch(needed: Array, value: list[Array], operands: list[Array]) -> list[Array]:
        def for_those_in_need(value: list[Array]) -> list[Array]:
            is_spared = if_in_batch(~needed)
            return jax.tree.map(partial(jnp.where, is_spared), value, work(value, operands))

        return lax.cond(most(needed), for_those_in_need, lambda value: value, value)

    return branch


def _as_loop(work: Flat) -> Conditional:
    def once(needed: Array, value: list[Array], operands: list[Array]) -> list[Array]:
        def body(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            return jnp.zeros_like(carry[0]), work(carry[1], operands)

        return lax.while_loop(lambda carry: carry[0], body, (needed, value))[1]

    def in_groups(members: int, batched: list[Any], *arguments: Any) -> tuple[list[Array], Any]:
        def spread(is_batched: bool, leaf: Array) -> Array:
            return leaf if is_batched else jnp.broadcast_to(leaf, (members, *leaf.shape))

        needed, value = jax.tree.map(spread, tuple(batched[:2]), arguments[:2])
        operands, axes = arguments[2], [0 if is_batched else None for is_batched in batched[2]]
        width = max(members // _GROUPS, _SMALLEST_GROUP)
        if members <= width or any(map(on_mesh, jax.tree.leaves(arguments))):
            value = jax.vmap(once, (0, 0, axes))(needed, value, operands)
        else:
            value = _gathered(work, width, needed, value, operands, axes)
        return value, [True] * len(value)

    def alone(needed: Array, value: list[Array], operands: list[Array]) -> list[Array]:
        # XLA moves work on the operands out in front of a loop, where it is done needed or not.
        if any(map(_is_long, operands)) and not any(map(_is_long, value)):
            return lax.cond(needed, lambda value: work(value, operands), lambda value: value, value)
        return once(needed, value, operands)

    branch = custom_vmap(alone)
    branch.def_vmap(in_groups)
    return branch


def _is_long(array: Array) -> bool:
    return isinstance(array.size, int) and array.size > _LONGEST_COPIED


def _gathered(
    work: Flat,
    width: int,
    needed: Array,
    value: list[Array],
    operands: list[Array],
    axes: list[int | None],
) -> list[Array]:
    def next_group(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, value = carry
        (group,) = jnp.nonzero(waiting, size=width, fill_value=waiting.size)
        # Spare places repeat a member in need: another could make `work` run for longer.
        source = jnp.where(group < waiting.size, group, group[0])
        inputs = [a if axis is None else a[source] for a, axis in zip(operands, axes, strict=True)]
        done = jax.vmap(work, (0, axes))([leaf[source] for leaf in value], inputs)
        value = jax.tree.map(lambda old, new: old.at[group].set(new, mode="drop"), value, done)
        return waiting.at[group].set(False, mode="drop"), value

    return lax.while_loop(lambda carry: carry[0].any(), next_group, (needed, value))[1]
