"""The measurements. Each returns seconds, or floats of scratch, by solver."""

import os
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.speed import problems
from benchmarks.speed.problems import Problem
from benchmarks.speed.solvers import NAMES, prepare

Figures = dict[str, dict[str, float]]  # by quantity, then by solver

_MOST_STEPS = 2048


def interleaved(
    tasks: dict[Any, Callable[[], Any]], seconds: float, least_rounds: int = 3
) -> dict[Any, float]:
    """The best time of each, taking turns so that a slow spell of the machine hits all alike."""
    best, rounds, deadline = dict.fromkeys(tasks, np.inf), 0, time.perf_counter() + seconds
    # In a fixed order, one would always follow SciPy, whose BLAS threads go on spinning.
    shuffled = random.Random(0).sample
    while rounds < least_rounds or time.perf_counter() < deadline:
        rounds += 1
        for name, task in shuffled(list(tasks.items()), len(tasks)):
            started = time.perf_counter()
            task()
            best[name] = min(best[name], time.perf_counter() - started)
    return best


def step(problem: Problem, steps: int, names: list[str], seconds: float = 10.0) -> Figures:
    """The time of a step, from a run of `steps` less a run of one, which has the same set-up."""
    solvers = {name: prepare(name, problem) for name in names}
    tasks = {(name, k): partial(s.run, k) for name, s in solvers.items() for k in (1, steps)}
    taken = {}

    def counted(key: tuple[str, int]) -> None:
        taken[key] = int(np.max(tasks[key]()[1]))

    timed: dict[Any, Callable[[], Any]] = {key: partial(counted, key) for key in tasks}
    best = interleaved(timed | {"limit": _two_passes(problem, steps)}, seconds)
    each = {n: (best[n, steps] - best[n, 1]) / (taken[n, steps] - taken[n, 1]) for n in names}
    return {
        "seconds": each,
        "compile": {name: solver.compile_seconds for name, solver in solvers.items()},
        "scratch": {name: s.scratch_bytes / problem.x0.nbytes for name, s in solvers.items()},
        "limit": {"seconds": best["limit"] / steps},
    }


def fit(problem: Problem, steps: int) -> Figures:
    """The time to the loss that the median solver reaches in `steps`, or to near its limit."""
    solvers = {name: prepare(name, problem) for name in NAMES}
    objective = jax.jit(problem.objective)
    losses: dict[tuple[str, int], float] = {}

    def loss(name: str, k: int) -> float:
        if (name, k) not in losses:
            losses[name, k] = float(objective(solvers[name].run(k)[0]))
        return losses[name, k]

    target = np.median([loss(name, steps) for name in NAMES])
    target *= 1 + 100 * float(jnp.finfo(jnp.result_type(float)).eps)
    needed = {name: _fewest(lambda k, name=name: loss(name, k) <= target, steps) for name in NAMES}
    tasks = {name: partial(solvers[name].run, k) for name, k in needed.items() if k}
    fewest = min(filter(None, needed.values()))
    best = interleaved(tasks | {"limit": _evaluations(problem, fewest)}, 15.0)
    limit = {"seconds": best.pop("limit")}
    return {"seconds": dict.fromkeys(NAMES, np.inf) | best, "steps": needed, "limit": limit}


def tenfold(make: Callable[[int], Problem], size: int, steps: int) -> Figures:
    """How many times the time of a step, and the scratch memory, grow with ten times the size."""
    small, large = (step(make(n), steps, ["jaxtrs"], 1.0) for n in (size, 10 * size))
    time, floats = (large[key]["jaxtrs"] / small[key]["jaxtrs"] for key in ("seconds", "scratch"))
    limit = large["limit"]["seconds"] / small["limit"]["seconds"]
    return {"growth": {"time": time, "limit": limit, "memory": 10 * floats}}


def compiling(problem: Problem, memory: int = 10) -> Figures:
    """Tracing and compiling, with nothing cached but the imports."""
    best: dict[str, float] = {}
    for name in ("jaxtrs", "optax") * 2:
        jax.clear_caches()
        best[name] = min(best.get(name, np.inf), prepare(name, problem, memory).compile_seconds)
    return {"seconds": best}


def without_kernels(measure: Callable[[], Figures]) -> Figures:
    """As on a processor other than x86-64, or with a JAX that is newer than the kernels' tests."""
    jax.clear_caches()
    try:
        with mock.patch.dict(os.environ, JAXTRS_KERNELS="0"):
            return measure()
    finally:
        jax.clear_caches()


def _fewest(enough: Callable[[int], bool], guess: int) -> int:
    """The fewest steps that are enough, to within 3%. Zero if there is no such number."""
    low, high = 0, guess
    while not enough(high):
        low, high = high, 2 * high
        if high > min(4 * guess, _MOST_STEPS):
            return 0
    while high - low > max(1, high // 32):
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _two_passes(problem: Problem, repeats: int) -> Callable[[], Any]:
    """The least that any L-BFGS step must do: V·(Vᵀx), for 20 vectors."""
    x = problem.x0
    V = jax.random.normal(jax.random.key(0), (*x.shape[:-1], 20, x.shape[-1]), x.dtype)

    def passes(V: Any, x: Any) -> Any:
        def both(_: Any, v: Any) -> Any:
            return x + (V @ v) @ V / (100 * v.size)  # which neither overflows nor underflows

        return lax.fori_loop(0, repeats, both, x)

    return _ready(jax.vmap(passes) if problem.batched else passes, V, x)


def _evaluations(problem: Problem, count: int) -> Callable[[], Any]:
    """The least that any solver must do, if it needs this many values and gradients."""

    def nudge(_: Any, x: Any) -> Any:
        value, grad = jax.value_and_grad(problem.objective)(x)
        return jax.tree.map(lambda x, g: x - 1e-6 / value * g, x, grad)

    return _ready(lambda x: lax.fori_loop(0, count, nudge, x), problem.x0)


def _ready(function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: jax.block_until_ready(program(*arguments))


_JAX = NAMES[:-1]
ROWS: dict[str, Callable[[], Figures]] = {
    "step-100": lambda: step(problems.chain(100), 100, NAMES),
    "step-100-no-kernels": lambda: without_kernels(lambda: step(problems.chain(100), 100, NAMES)),
    "step-1e4": lambda: step(problems.chain(10**4), 200, NAMES),
    "step-1e6": lambda: step(problems.chain(10**6), 60, _JAX),
    "batch": lambda: step(problems.batch(), 60, _JAX),
    "bounded-1e5": lambda: step(problems.obstacle(10**5), 40, ["jaxtrs", "jaxopt", "SciPy"]),
    "fit-softmax": lambda: fit(problems.softmax(), 100),
    "fit-network": lambda: fit(problems.network(), 100),
    "fit-deblurring": lambda: fit(problems.deblurring(), 50),
    "tenfold-100": lambda: tenfold(problems.chain, 100, 100),
    "tenfold-1e4": lambda: tenfold(problems.chain, 10**4, 100),
    "tenfold-1e6": lambda: tenfold(problems.chain, 10**6, 20),
    "tenfold-batch": lambda: tenfold(problems.batch, 1000, 60),
    "tenfold-bounded-1e5": lambda: tenfold(problems.obstacle, 10**5, 20),
    "compile-rosenbrock": lambda: compiling(problems.valley(100)),
    "compile-rosenbrock-memory-40": lambda: compiling(problems.valley(100), 40),
    "compile-network": lambda: compiling(problems.physics_informed()),
    "compile-1e6": lambda: compiling(problems.chain(10**6)),
}
