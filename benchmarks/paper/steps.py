"""Figure 1, measured: the time from stored pairs and a gradient to a step, with MIL and DNR."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from benchmarks.paper import timing
from jaxtrs import subproblem

SIZES = (32, 128, 512, 2048)
VECTORS = (10, 20, 40)  # m
TRIES = {"interior": 0, "boundary": 3}  # k


def measure(n: int, m: int) -> dict[str, float]:
    """Seconds a step, under keys such as "mil interior"."""
    pairs, g = _subproblem(n, m)
    seconds = {}
    for name, solve in {"mil": _mil, "dnr": _dnr}.items():
        repeat = jax.jit(partial(_repeat, solve))
        full = np.linalg.norm(repeat(pairs, g, 1e300, 0, 1)[0])
        # Enough steps in one call to hide the cost of the call.
        count = 200 if name == "mil" else max(1, 2048**2 // (64 * n**2))
        for panel, k in TRIES.items():
            radius = float(full / 2 if k else 2 * full)
            (_, tried), total = timing.timed(repeat, pairs, g, radius, k, count)
            if tried != k:
                raise RuntimeError(f"{name} tried {tried} values of λ, not {k}, at n = {n}.")
            seconds[f"{name} {panel}"] = total / count
    return seconds


def _subproblem(n: int, m: int) -> tuple[Any, Array]:
    rng = np.random.default_rng(0)
    S, g = rng.normal(size=(n, m // 2)), rng.normal(size=n)
    return subproblem.from_pairs(S, np.geomspace(1, 1000, n)[:, None] * S), jax.device_put(g)


def _mil(pairs: Any, g: Array, radius: Array, k: Array, one: Array) -> subproblem.Solution:
    return subproblem.mil(pairs, one * g, radius, tol=0.0, maxiter=k)


def _dnr(pairs: Any, g: Array, radius: Array, k: Array, one: Array) -> subproblem.Solution:
    H = subproblem.dense_hessian(jax.tree.map(lambda leaf: leaf * one.astype(leaf.dtype), pairs))
    return subproblem.dnr(H, g, radius, tol=0.0, maxiter=k)


def _repeat(
    solve: Callable[..., subproblem.Solution],
    pairs: Any,
    g: Array,
    radius: Array,
    k: Array,
    count: Array,
) -> tuple[Array, Array]:
    def again(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        # A factor that depends on the last step keeps XLA from lifting the work out of the loop.
        solution = solve(pairs, g, radius, k, 1 + 0 * last[0][0])
        return solution.step, solution.iterations

    return lax.fori_loop(0, count, again, (g, np.int32(0)))
