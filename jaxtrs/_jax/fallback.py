"""A second way to a value, which costs nothing unless it is needed."""

from collections.abc import Callable
from typing import TypeVar

from jax import Array, lax

from jaxtrs._jax.control import most, when

T = TypeVar("T")


def fall_back(has_failed: Array, second_way: Callable[[], T], value: T) -> T:
    """`second_way()` if `has_failed`, and otherwise `value`.

    `when` alone will not do. It is a loop, and under `vmap` XLA moves work that does not depend
    on `value` out in front of it.
    """

    def for_those_in_need(value: T) -> T:
        return when(has_failed, lambda _: second_way(), value)

    return lax.cond(most(has_failed), for_those_in_need, lambda value: value, value)
