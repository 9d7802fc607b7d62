"""Newton's method on the CUTEst problems that were tuned on, beside SciPy's trust regions."""

import contextlib
import warnings
from collections.abc import Callable
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np
import scipy.optimize

import jaxtrs
from benchmarks.cutest import problems
from benchmarks.cutest.problems import BUDGET, Problem

LARGEST_SMALL = 100
_MOST_PRODUCTS = 100_000
_PIECE = 100  # steps

Run = dict[str, Any]


class _Solved(Exception):
    pass


def run_jaxtrs(problem: Problem) -> Run:
    """In pieces, so that the budget of products can end it. Resuming changes no step."""
    state, steps, products = None, 0, 0
    while True:
        options = {"gtol": problem.gtol, "maxiter": _PIECE, "state": state}
        result = jaxtrs.minimize(problem.objective, problem.x0, hessian="exact", **options)
        state, steps, products = result.state, steps + int(result.nit), products + int(result.nhvp)
        if result.status != jaxtrs.Status.MAXITER or _is_spent(problem, steps, products):
            return _judged(problem, result.x, steps, products)


def _is_spent(problem: Problem, steps: int, products: int) -> bool:
    return steps >= BUDGET or (problem.x0.size > LARGEST_SMALL and products > _MOST_PRODUCTS)


def run_scipy(problem: Problem) -> Run:
    """It is stopped at the first point that passes the same test, which is not in its own norm."""
    grad, last = jax.grad(problem.objective), {"x": problem.x0, "steps": 0, "products": 0}
    matrix, product = jax.jit(jax.jacfwd(grad)), jax.jit(lambda x, v: jax.jvp(grad, (x,), (v,))[1])

    def counted(function: Callable[..., Any], cost: int) -> Callable[..., np.ndarray]:
        def call(*arguments: np.ndarray) -> np.ndarray:
            last["products"] += cost
            return np.array(function(*arguments))

        return call

    def watch(x: np.ndarray) -> None:
        last.update(x=x, steps=last["steps"] + 1)
        if problem.judge(x)[1] <= problem.gtol or _is_spent(problem, 0, last["products"]):
            raise _Solved

    n = problem.x0.size
    method = (
        {"method": "trust-exact", "hess": counted(matrix, n)}
        if n <= LARGEST_SMALL
        else {"method": "trust-krylov", "hessp": counted(product, 1)}
    )
    # It raises at a Hessian that is not finite.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(_Solved, ValueError):
        scipy.optimize.minimize(
            lambda x: tuple(map(np.array, problem.evaluate(x))),
            problem.x0,
            jac=True,
            callback=watch,
            options={"gtol": 0, "maxiter": BUDGET},
            **method,
        )
    return _judged(problem, last["x"], last["steps"], last["products"])


def _judged(problem: Problem, x: Any, steps: int, products: int) -> Run:
    f, gradient = problem.judge(x)
    is_solved = gradient <= problem.gtol and not _is_spent(problem, 0, products)
    return {"solved": is_solved, "n": problem.x0.size, "steps": steps, "products": products, "f": f}


def run(solver: str, name: str) -> Run:
    return SOLVERS[solver](problems.load(name, False, "float64"))


SOLVERS = {"jaxtrs": run_jaxtrs, "SciPy": run_scipy}


def table(runs: dict[str, dict[str, Run]]) -> str:
    """The costs are over the problems that both have solved."""
    lines = ["| Unknowns | Problems | Solved: SciPy | jaxtrs | Cost | Total: SciPy | jaxtrs "]
    lines[0] += "| Geometric mean ratio | jaxtrs needs more on |\n" + "|---" * 9 + "|"
    for label, is_small, cost in (("up to 100", True, "steps"), ("more", False, "products")):
        pairs = [
            (runs["SciPy"][name], own)
            for name, own in runs["jaxtrs"].items()
            if (own["n"] <= LARGEST_SMALL) == is_small
        ]
        both = [(a[cost], b[cost]) for a, b in pairs if a["solved"] and b["solved"]]
        both = [pair for pair in both if all(pair)]  # a start may already pass the test
        if both:
            solved = (sum(pair[side]["solved"] for pair in pairs) for side in (0, 1))
            ratio, more = geometric_mean(b / a for a, b in both), sum(b > a for a, b in both)
            cells = label, len(pairs), *solved, cost, *np.sum(both, axis=0), f"{ratio:.2f}", more
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)
