"""Checks on scalar arguments, whose errors say what came and what was expected."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def check_number(
    name: str, value: Any, *, positive: bool = False, integer: bool = False, finite: bool = False
) -> None:
    """Require a real scalar that is not negative. A traced one has only its type checked."""
    sign, kind = "positive" if positive else "non-negative", "integer" if integer else "number"
    complaint = f"{name} must be a {'finite ' * finite}{sign} {kind}, but is"
    array = value if is_traced(value) else np.asarray(value)
    if array.shape != () or array.dtype.kind not in ("iu" if integer else "iufV"):
        raise TypeError(f"{complaint} {value!r}.")
    if is_traced(value):
        return
    if not (array > 0 if positive else array >= 0) or (finite and np.isinf(array)):
        raise ValueError(f"{complaint} {value!r}.")


def check_choice(name: str, value: Any, known: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, but is {value!r}.")
