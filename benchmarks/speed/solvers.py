"""Each solver as a function from a start and a limit on steps to the end point and steps taken."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxopt
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import lax
from jax.flatten_util import ravel_pytree

import jaxtrs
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


def _optax(problem: Problem, memory: int) -> Solve:
    optimizer, f = optax.lbfgs(memory_size=memory), problem.objective

    def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        x, state = carry
        value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        return optax.apply_updates(x, update), state

    return lambda x0, steps: (lax.fori_loop(0, steps, step, (x0, optimizer.init(x0)))[0], steps)


def _jaxopt(problem: Problem, memory: int) -> Solve:
    kind, extra = (jaxopt.LBFGSB, [problem.bounds]) if problem.bounds else (jaxopt.LBFGS, [])
    optimizer = kind(problem.objective, history_size=memory, tol=0)

    def solve(x0: Any, steps: Any) -> tuple[Any, Any]:
        start = jaxopt.OptStep(x0, optimizer.init_state(x0, *extra))
        return lax.fori_loop(0, steps, lambda _, at: optimizer.update(*at, *extra), start)[0], steps

    return solve


def _optimistix(problem: Problem, memory: int) -> Solve:
    """A step here is a trial point of the line search, as a step of jaxtrs is a trial point."""
    optimizer = optimistix.LBFGS(rtol=0, atol=0, history_length=memory)

    def f(x: Any, _: None) -> tuple[Any, None]:
        return problem.objective(x), None

    def solve(x0: Any, steps: Any) -> tuple[Any, Any]:
        def step(_: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return optimizer.step(f, carry[0], None, {}, carry[1], frozenset())[:2]

        shape = jax.eval_shape(problem.objective, x0)
        state = optimizer.init(f, x0, None, {}, shape, None, frozenset())
        return lax.fori_loop(0, steps, step, (x0, state))[0], steps

    return solve


_IN_JAX = {"jaxtrs": _jaxtrs, "optax": _optax, "optimistix": _optimistix, "jaxopt": _jaxopt}
NAMES = [*_IN_JAX, "SciPy"]


def prepare(name: str, problem: Problem, memory: int = 10) -> Compiled:
    if name == "SciPy":
        return _scipy(problem, memory)
    solve = _IN_JAX[name](problem, memory)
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
