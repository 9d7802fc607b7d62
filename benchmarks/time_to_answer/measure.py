"""One fit, by each solver and from each seed."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.time_to_answer.problems import Fit
from benchmarks.time_to_answer.solvers import COMPARED, SOLVERS, Solve

# A convex fit's last digits are rounding error, so the target is this much above SciPy's loss.
_MARGIN = 1 + 1e-9
_REPEAT_FOR = 0.2  # seconds


class Trial(NamedTuple):
    """One solver from one seed. Infinity says that it never reached the target."""

    evaluations: float  # to the target
    seconds: float
    compile_seconds: float
    losses: list[float]  # the lowest so far at each evaluation of the whole run, if one was made
    seconds_each: float  # of those evaluations, with the solver's own work
    error: float  # at the end, against the exact solution


def best_time(task: Callable[[], Any], for_seconds: float = _REPEAT_FOR) -> tuple[Any, float]:
    """The task's answer, and its least time. One that is quick is repeated."""
    times: list[float] = []
    while not times or sum(times) < for_seconds:
        started = time.perf_counter()
        answer = jax.block_until_ready(task())
        times.append(time.perf_counter() - started)
    return answer, min(times)


def measure(fit: Fit, names: list[str], seeds: int, budget: int) -> dict[str, list[Trial]]:
    """The target is the loss that SciPy ends with, so it goes first."""
    starts, targets = [fit.start(seed) for seed in range(seeds)], {}
    error = jax.jit(fit.error or (lambda _: np.nan))
    trials: dict[str, list[Trial]] = {}
    for name in dict.fromkeys(["SciPy", *names]):
        solve, trials[name] = SOLVERS[name](fit.loss, budget), []
        compile_seconds = best_time(lambda solve=solve: solve(starts[0], np.inf), 0)[1]
        for seed, x0 in enumerate(starts):
            whole = _whole_run(solve, x0, error) if name in COMPARED else ([], np.nan, np.nan)
            target = targets.setdefault(seed, _MARGIN * min(whole[0], default=np.nan))
            is_hopeless = min(whole[0], default=-np.inf) > target
            there = (np.inf, np.inf) if is_hopeless else _run_to(solve, x0, target)
            trials[name].append(Trial(*there, compile_seconds, *whole))
    return trials


def _whole_run(
    solve: Solve, x0: np.ndarray, error: Callable[[Any], Any]
) -> tuple[list[float], float, float]:
    path, seconds = best_time(lambda: solve(x0, -np.inf))
    lowest = np.fmin.accumulate(np.nan_to_num(path.losses, nan=np.inf, posinf=np.inf))
    count = int(path.evaluations)
    return lowest[:count].tolist(), seconds / count, float(error(path.x))


def _run_to(solve: Solve, x0: np.ndarray, target: float) -> tuple[float, float]:
    path, seconds = best_time(lambda: solve(x0, target))
    is_there = np.any(np.asarray(path.losses) <= target)
    return (int(path.evaluations), seconds) if is_there else (np.inf, np.inf)
