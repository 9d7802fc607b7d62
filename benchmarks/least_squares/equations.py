"""CUTEst's nonlinear equations as fits: who ends lowest, and in how many evaluations."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import optimistix as optx
import scipy.optimize
from jax import Array

import jaxtrs
from benchmarks.catalogue import catalogue
from benchmarks.saved import Run

BUDGET = 3000
_SHARE, _ZERO = 1e-6, 1e-20  # two sums of squares are the same if they differ by less than these


class Problem(NamedTuple):
    residuals: Callable[[Array], Array]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None


def names() -> list[str]:
    return Path(__file__).with_name("problems.txt").read_text().split()


def load(name: str) -> Problem:
    source = catalogue("nonlinear_equations_problems")[name]
    bounds = source.bounds and tuple(np.asarray(side, float) for side in source.bounds)
    x0 = np.asarray(source.y0, float)
    residuals = jax.jit(lambda x: source.constraint(x)[0])
    return Problem(residuals, np.clip(x0, *bounds) if bounds else x0, bounds)


def _jaxtrs(problem: Problem) -> tuple[Any, int, bool]:
    lower, upper = problem.bounds or (None, None)
    fit = jaxtrs.least_squares(
        problem.residuals, problem.x0, lower=lower, upper=upper, maxiter=BUDGET - 1
    )
    return fit.x, int(fit.nfev), bool(fit.success)


def _trf(problem: Problem) -> tuple[Any, int, bool]:
    lower, upper = problem.bounds or (np.full_like(problem.x0, side * np.inf) for side in (-1, 1))
    jacobian, moves = jax.jit(jax.jacfwd(problem.residuals)), lower < upper

    def whole(part: np.ndarray) -> np.ndarray:  # trf refuses a variable that is fixed
        x = problem.x0.copy()
        x[moves] = part
        return x

    with warnings.catch_warnings(action="ignore"):
        fit = scipy.optimize.least_squares(
            lambda part: np.array(problem.residuals(whole(part))),
            problem.x0[moves],
            lambda part: np.array(jacobian(whole(part)))[:, moves],
            (lower[moves], upper[moves]),
            **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
            max_nfev=BUDGET,
        )
    return whole(fit.x), fit.nfev, fit.success


def _optimistix(problem: Problem) -> tuple[Any, int, bool]:
    solver = optx.LevenbergMarquardt(rtol=1e-12, atol=1e-12)
    fit = optx.least_squares(
        lambda x, _: problem.residuals(x), solver, problem.x0, max_steps=BUDGET, throw=False
    )
    return fit.value, int(fit.stats["num_steps"]), bool(fit.result == optx.RESULTS.successful)


SOLVERS = {"jaxtrs": _jaxtrs, "trf": _trf, "optimistix": _optimistix}


def run(solver: str, name: str) -> Run:
    problem = load(name)
    if solver == "optimistix" and problem.bounds:
        return {}
    x, evaluations, success = SOLVERS[solver](problem)
    f = _sum_of_squares(problem, x)
    # The judge of a success is trf, started from that answer.
    polished = _trf(problem._replace(x0=np.array(x)))[0] if success else x
    is_false = not _is_as_low(f, _sum_of_squares(problem, polished))
    return {"f": f, "evaluations": evaluations, "success": success, "is_false": is_false}


def table(runs: dict[str, dict[str, Run]]) -> str:
    """`runs` is by solver, and then by problem."""
    lines = ["| Solver | Lowest | False successes | Evaluations over trf's |", "|---" * 4 + "|"]
    least = {
        name: np.nanmin([own[name].get("f", np.inf) for own in runs.values()])
        for name in runs["trf"]
    }
    notes = []
    for solver, own in runs.items():
        own = {name: run for name, run in own.items() if run}
        lowest = [name for name, run in own.items() if _is_as_low(run["f"], least[name])]
        false = [name for name, run in own.items() if run["success"] and run["is_false"]]
        shared = [name for name in lowest if _is_as_low(runs["trf"][name]["f"], least[name])]
        ratios = [own[name]["evaluations"] / runs["trf"][name]["evaluations"] for name in shared]
        mean = np.exp(np.mean(np.log(ratios)))
        lines.append(f"| {solver} | {len(lowest)} of {len(own)} | {len(false)} | {mean:.2f} |")
        higher = " ".join(name for name in own if name not in lowest)
        notes.append(f"{solver} ended higher on: {higher}\nIts false successes: {' '.join(false)}")
    return "\n".join([*lines, "", *notes])


def _sum_of_squares(problem: Problem, x: Any) -> float:
    return float(np.sum(np.square(problem.residuals(np.asarray(x)))))


def _is_as_low(f: float, other: float) -> bool:
    return f <= other * (1 + _SHARE) + _ZERO
