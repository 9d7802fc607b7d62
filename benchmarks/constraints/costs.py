"""What constraints cost: in compiling, and in time and memory as n grows."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtrs
from jaxtrs.problems import rosenbrock

_MOMENTS = 10


def compile_times() -> str:
    """Rosenbrock's function in a box, with and without a ball that it must stay in."""

    def solve(constraints: Any, x0: Array) -> Array:
        return jaxtrs.minimize(rosenbrock, x0, lower=-2, upper=2, constraints=constraints).x

    kinds = {"bounds": (), "ball": jaxtrs.Constraint(lambda x: x @ x, upper=5)}
    seconds = dict.fromkeys(kinds, np.inf)
    for kind in [*kinds, *kinds]:
        jax.clear_caches()
        started = time.perf_counter()
        jax.jit(partial(solve, kinds[kind])).lower(np.zeros(10)).compile()
        seconds[kind] = min(seconds[kind], time.perf_counter() - started)
    bounds, ball = seconds.values()
    both = f"{bounds:.1f} s with bounds, and {ball:.1f} s with a constraint too"
    return f"Compiling takes {both}: {ball / bounds:.2f} times as long."


def growth(sizes: tuple[int, ...]) -> str:
    lines = [
        "| n | Status | Evaluations | Time | Time of a step | Working memory |",
        "|---" * 6 + "|",
    ]
    for n in sizes:
        solve, scratch = _smooth_signal(n)
        started = time.perf_counter()
        status, count = map(int, solve())
        seconds, name = time.perf_counter() - started, jaxtrs.Status(status).name
        times = f"{seconds:.1f} s | {1e3 * seconds / count:.0f} ms"
        lines.append(f"| {n:,} | {name} | {count} | {times} | {scratch / 1e6:,.0f} MB |")
    return "\n".join(lines)


def _smooth_signal(n: int) -> tuple[Callable[[], Any], int]:
    """A robust fit to n points, with five linear equalities and five quadratic inequalities."""

    def moments(x: Array, data: Array) -> dict[str, Array]:
        parts = x.reshape(_MOMENTS, -1)
        return {"means": jnp.mean(parts[::2], axis=1), "powers": jnp.mean(parts[1::2] ** 2, axis=1)}

    def misfit(x: Array, data: Array) -> Array:
        return jnp.mean(jnp.sqrt(1 + (x - data) ** 2)) + jnp.mean(jnp.diff(x) ** 2)

    def solve(data: Array) -> tuple[Array, Array]:
        limits = jaxtrs.Constraint(
            moments, {"means": 0.5, "powers": None}, {"means": 0.5, "powers": 0.01}
        )
        result = jaxtrs.minimize(misfit, data, (data,), constraints=limits, ftol=1e-8)
        return result.status, result.nfev

    data = jnp.asarray(np.random.default_rng(0).normal(size=n))
    program = jax.jit(solve).lower(data).compile()
    return lambda: jax.device_get(program(data)), program.memory_analysis().temp_size_in_bytes
