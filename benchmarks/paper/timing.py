"""Timing a function, with its compilation apart."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax

_ENOUGH_SECONDS, _MOST_RUNS = 0.3, 200


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Callable[..., Any], float]:
    """The executable, and the seconds that it took to trace and compile."""
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return executable, time.perf_counter() - start


def timed(executable: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The output, and the median seconds a call. A call of several seconds is made only once."""
    seconds: list[float] = []
    while not seconds or _too_few(seconds):
        start = time.perf_counter()
        output = jax.block_until_ready(executable(*arguments))
        seconds.append(time.perf_counter() - start)
    return output, statistics.median(seconds)


def _too_few(seconds: list[float]) -> bool:
    if len(seconds) < 3:
        return min(seconds) < 10 * _ENOUGH_SECONDS
    return sum(seconds) < _ENOUGH_SECONDS and len(seconds) < _MOST_RUNS
