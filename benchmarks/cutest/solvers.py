"""Each solver, set to stop only on the gradient or at the end of the budget."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import lax

import jaxtrs
from benchmarks.cutest.problems import BUDGET, MEMORY, Problem
from jaxtrs._step.rules import RULES, Rules


class Answer(NamedTuple):
    x: Any
    evaluations: int
    status: str = ""


def run_jaxtrs(problem: Problem, rules: str = "default", own_gtol: bool = False) -> Answer:
    """Through `Solver`, which takes the steps of `minimize` and compiles once for each size."""
    lower, upper = problem.bounds or (None, None)
    gtol = None if own_gtol else problem.gtol
    solver = jaxtrs.Solver(
        MEMORY, lower=lower, upper=upper, gtol=gtol, maxiter=BUDGET - 1, rules=rules
    )
    state = solver.init(problem.x0, *problem.evaluate(problem.x0))
    while not state.done:
        state = solver.tell(state, *problem.evaluate(solver.ask(state)))
    result = solver.result(state)
    return Answer(result.x, int(result.nfev), jaxtrs.Status(int(result.status)).name)


def run_scipy(problem: Problem) -> Answer:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = problem.evaluate(x.astype(problem.x0.dtype))
        return float(value), np.asarray(grad, float)

    result = scipy.optimize.minimize(
        evaluate,
        problem.x0.astype(float),
        jac=True,
        method="L-BFGS-B",
        bounds=problem.bounds and scipy.optimize.Bounds(*problem.bounds),
        options={"maxcor": MEMORY, "ftol": 0, "gtol": problem.gtol, "maxfun": BUDGET},
    )
    return Answer(result.x, result.nfev)


def run_optax(problem: Problem) -> Answer:
    optimizer, f = optax.lbfgs(memory_size=MEMORY), problem.objective

    def step(x: Any, state: Any, count: Any) -> tuple[Any, ...]:
        value, grad = optax.value_and_grad_from_state(f)(x, state=state)
        update, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=f)
        count += optax.tree.get(state, "num_linesearch_steps")
        return optax.apply_updates(x, update), state, count, optax.tree.get(state, "grad")

    return _drive(problem, optimizer.init, step, 1)


def run_jaxopt(problem: Problem) -> Answer:
    options = {"history_size": MEMORY, "tol": 0, "implicit_diff": False}
    kind, extra = (jaxopt.LBFGSB, [problem.bounds]) if problem.bounds else (jaxopt.LBFGS, [])
    optimizer = kind(problem.objective, **options)

    def step(x: Any, state: Any, _: Any) -> tuple[Any, ...]:
        x, state = optimizer.update(x, state, *extra)
        return x, state, state.num_fun_eval, state.grad

    return _drive(problem, lambda x: optimizer.init_state(x, *extra), step, 1)


def run_optimistix(problem: Problem) -> Answer:
    optimizer = optimistix.LBFGS(rtol=0, atol=0, history_length=MEMORY)
    value_shape = jax.ShapeDtypeStruct((), problem.x0.dtype)

    def f(x: Any, _: None) -> tuple[Any, None]:
        return problem.objective(x), None

    def step(x: Any, state: Any, count: Any) -> tuple[Any, ...]:
        x, state, _ = optimizer.step(f, x, None, {}, state, frozenset())
        return x, state, count + 1, state.f_info.grad

    return _drive(
        problem, lambda x: optimizer.init(f, x, None, {}, value_shape, None, frozenset()), step, 0
    )


def _drive(
    problem: Problem, init: Callable[..., Any], step: Callable[..., Any], used: int
) -> Answer:
    """Step until the gradient is small or the budget is spent."""

    def unfinished(carry: tuple[Any, ...]) -> Any:
        x, _, count, grad = carry
        if problem.bounds:
            grad = jnp.clip(grad, x - problem.bounds[1], x - problem.bounds[0])
        return (jnp.max(jnp.abs(grad)) > problem.gtol) & (count < BUDGET)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, state, count, grad = step(*carry[:3])
        return x, state, jnp.maximum(count, carry[2] + 1).astype(jnp.int32), grad

    @jax.jit
    def run(x0: Any) -> tuple[Any, ...]:
        grad = jax.grad(problem.objective)(x0) if used else jnp.full_like(x0, jnp.inf)
        return lax.while_loop(unfinished, advance, (x0, init(x0), jnp.int32(used), grad))[::2]

    x, count = run(problem.x0)
    return Answer(x, int(count))


def _without(rule: str) -> Callable[[Problem], Answer]:
    RULES[f"no {rule}"] = dataclasses.replace(Rules(), **{rule: False})
    return functools.partial(run_jaxtrs, rules=f"no {rule}")


PEERS = {"SciPy": run_scipy, "optax": run_optax, "jaxopt": run_jaxopt, "optimistix": run_optimistix}
VARIANTS = {
    "paper": functools.partial(run_jaxtrs, rules="paper"),
    **{f"no-{field.name}": _without(field.name) for field in dataclasses.fields(Rules)},
}
SOLVERS = {
    "jaxtrs": run_jaxtrs,
    **PEERS,
    **VARIANTS,
    "default-gtol": functools.partial(run_jaxtrs, own_gtol=True),
}
