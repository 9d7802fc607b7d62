"""Each solver, set to stop only on the gradient or at the end of the budget."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import lax

import jaxtrs
from benchmarks import peers
from benchmarks.cutest.problems import BUDGET, MEMORY, Problem
from jaxtrs._step.settings import RULES, Rules


class Answer(NamedTuple):
    x: Any
    evaluations: int
    status: str = ""


def run_jaxtrs(
    problem: Problem, own_gtol: bool = False, memory: int = MEMORY, **options: str
) -> Answer:
    """Through `Solver`, which takes the steps of `minimize` and compiles once for each size."""
    lower, upper = problem.bounds or (None, None)
    gtol = None if own_gtol else problem.gtol
    solver = jaxtrs.Solver(
        memory, lower=lower, upper=upper, gtol=gtol, maxiter=BUDGET - 1, **options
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


def run_peer(name: str, problem: Problem) -> Answer:
    """Step until the gradient is small or the budget is spent."""

    def unfinished(at: peers.Position) -> Any:
        grad = at.grad
        if problem.bounds:
            grad = jnp.clip(grad, at.x - problem.bounds[1], at.x - problem.bounds[0])
        return (jnp.max(jnp.abs(grad)) > problem.gtol) & (at.evaluations < BUDGET)

    @jax.jit
    def run(x0: Any) -> tuple[Any, Any]:
        first, step = peers.PEERS[name](problem.objective, x0, MEMORY, problem.bounds)
        last = lax.while_loop(unfinished, step, first)
        return last.x, last.evaluations

    x, evaluations = run(problem.x0)
    return Answer(x, int(evaluations))


def _without(rule: str) -> Callable[[Problem], Answer]:
    RULES[f"no {rule}"] = dataclasses.replace(Rules(), **{rule: False})
    return functools.partial(run_jaxtrs, rules=f"no {rule}")


PEERS = {"SciPy": run_scipy, **{name: functools.partial(run_peer, name) for name in peers.PEERS}}
VARIANTS = {
    "paper": functools.partial(run_jaxtrs, rules="paper"),
    **{f"no-{field.name}": _without(field.name) for field in dataclasses.fields(Rules)},
}
SOLVERS = {
    "jaxtrs": run_jaxtrs,
    **PEERS,
    **VARIANTS,
    "default-gtol": functools.partial(run_jaxtrs, own_gtol=True),
    "ss-lbfgs": functools.partial(run_jaxtrs, hessian="ss-lbfgs", memory=100),
    "ssbroyden": functools.partial(run_jaxtrs, hessian="ssbroyden"),
}
