"""Keeping compiled programs, and results that belong to one trace."""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

import jax
import jax.extend.core

T = TypeVar("T")

PROGRAMS_KEPT = 32


@functools.lru_cache(PROGRAMS_KEPT)
def compiled(function: Callable[[Any], T], key: Hashable) -> Callable[[Any], T]:
    """`jax.jit(function)`, whose executables are freed once enough other keys have been used."""
    # JAX keeps a function's executables while it lives, so each key gets a function of its own.
    return jax.jit(functools.wraps(function)(lambda argument: function(argument)))


class Memo(Generic[T]):
    """A value that one call leaves for the next call on the same two objects.

    It is given back only within the trace that made it, so no tracer can escape.
    """

    def __init__(self) -> None:
        self._entries: dict[int, tuple[Any, Any, Any, T]] = {}

    def leave(self, subject: object, owner: object, value: T) -> None:
        """Keep `value` for as long as `subject` lives, unless JAX would report it as a leak."""
        if not jax.config.jax_check_tracer_leaks:  # type: ignore[attr-defined]
            key = id(subject)
            watch = weakref.ref(subject, lambda _: self._entries.pop(key, None))
            self._entries[key] = watch, owner, _current_trace(), value

    def take(self, subject: object, owner: object) -> T | None:
        _, left_by, trace, value = self._entries.pop(id(subject), (None,) * 4)
        return value if left_by is owner and trace == _current_trace() else None


def _current_trace() -> Any:
    name = "get_opaque_trace_state"  # it has moved between versions of JAX
    return getattr(jax.extend.core if hasattr(jax.extend.core, name) else jax.core, name)()
