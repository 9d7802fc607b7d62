"""Each solver as a function from a start and a limit on steps to the end point and steps taken."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxtrs
from benchmarks.peers import PEERS
from benchmarks.speed.problems import Problem

Solve = Callable[[Any, Any], tuple[Any, Any]]


class Compiled(NamedTuple):
    run: Callable[[int], tuple[Any, Any]]
    compile_seconds: float
    scratch_bytes: float


def _jaxtrs(problem: Problem, memory: int) -> Solve:
    lower, upper = problem.bounds or (None, None)

    def solve(x0: Any, steps: Any) -> tuple[Any, Any]:
        result = jaxtrs.minimize(
            problem.objective, x0, lower=lower, upper=upper, memory=memory, gtol=0, maxiter=steps
        )
        return result.x, result.nit

    return solve


def _peer(name: str, problem: Problem, memory: int) -> Solve:
    def solve(x0: Any, steps: Any) -> tuple[Any, Any]:
        first, step = PEERS[name](problem.objective, x0, memory, problem.bounds)
        return lax.fori_loop(0, steps, lambda _, at: step(at), first).x, steps

    return solve


NAMES = ["jaxtrs", *PEERS, "SciPy"]


def prepare(name: str, problem: Problem, memory: int = 10) -> Compiled:
    if name == "SciPy":
        return _scipy(problem, memory)
    solve = _jaxtrs(problem, memory) if name == "jaxtrs" else _peer(name, problem, memory)
    solve = jax.vmap(solve, (0, None)) if problem.batched else solve
    started = time.perf_counter()
    compiled = jax.jit(solve).lower(problem.x0, np.int32(1)).compile()
    return Compiled(
        lambda steps: jax.block_until_ready(compiled(problem.x0, np.int32(steps))),
        time.perf_counter() - started,
        compiled.memory_analysis().temp_size_in_bytes,
    )


def _scipy(problem: Problem, memory: int) -> Compiled:
    flat, unflatten = ravel_pytree(problem.x0)
    evaluate = jax.jit(jax.value_and_grad(lambda x: problem.objective(unflatten(x))))
    bounds = problem.bounds and np.column_stack(problem.bounds).astype(float)

    def function(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = evaluate(x.astype(flat.dtype))
        return float(value), np.asarray(grad, float)

    def run(steps: int) -> tuple[Any, Any]:
        options = {"maxcor": memory, "maxiter": steps, "ftol": 0, "gtol": 0}
        result = scipy.optimize.minimize(
            function,
            np.asarray(flat, float),
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=options,
        )
        return unflatten(result.x.astype(flat.dtype)), result.nit

    return Compiled(run, np.nan, np.nan)
