"""Checks on scalar arguments, whose errors say what came and what was expected."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def check_number(name: str, value: Any, *, positive: bool = False, integer: bool = False) -> None:
    """Require a real scalar that is not negative. A traced one has only its type checked."""
    expected = f"a {'positive' if positive else 'non-negative'} {'integer' if integer else 'number'}"
    array = value if is_traced(value) else np.asarray(value)
    if array.shape != () or array.dtype.kind not in ("iu" if integer else "iufV"):
        raise TypeError(f"{name} must be {expected}, but is {value!r}.")
    if not is_traced(value) and not (array > 0 if positive else array >= 0):
        raise ValueError(f"{name} must be {expected}, but is {value!r}.")


def check_choice(name: str, value: Any, known: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, but is {value!r}.")
