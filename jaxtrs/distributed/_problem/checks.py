"""Checks of arguments, made before anything is simulated or written."""

import math
import numbers
import operator
from typing import Any

import numpy as np

# A fit costs O(n³) time, and each live thread holds O(n²) numbers.
MAX_VARIABLES = 1000
MAX_THREADS = 10_000
_MAX_ENTRIES = 10**8  # threads × n²


def count(name: str, value: Any, most: float = math.inf, least: int = 1) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"`{name}` must be an integer, got {value!r}.") from None
    if not least <= number <= most:
        limits = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"`{name}` must be {limits}, got {number}.")
    return number


def threads(name: str, value: Any, n: int, least: int = 1) -> int:
    """A number of threads that fits in memory with n variables."""
    number = count(name, value, MAX_THREADS, least)
    if number * n**2 > _MAX_ENTRIES:
        raise ValueError(
            f"`{name}` asks for {number} threads, but with {n} variables the limit is "
            f"{_MAX_ENTRIES // n**2}."
        )
    return number


def positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"`{name}` must be a positive, finite number, got {value!r}.")
    return float(value)


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, got {type(value).__name__}.")


def floats(name: str, value: Any, finite: bool = True) -> np.ndarray:
    try:
        array = np.asarray(value).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must be an array of real numbers: {error}") from None
    if finite and not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinity.")
    return array


def vector(name: str, value: Any) -> np.ndarray:
    array = np.atleast_1d(floats(name, value))
    if array.ndim != 1 or not array.size:
        raise ValueError(f"`{name}` must be a vector that is not empty, got shape {array.shape}.")
    return array


def per_variable(name: str, value: Any, n: int) -> np.ndarray:
    array = floats(name, value, finite=False)
    if array.shape not in ((), (n,)):
        raise ValueError(f"`{name}` must be a number or {n} numbers, got shape {array.shape}.")
    return np.broadcast_to(array, n)
