"""The time that each library needs for a given accuracy, at the tolerances that suit it best."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.derivatives.problems import Problem
from benchmarks.derivatives.solvers import DEFAULT, OWN, SOLVERS
from benchmarks.paper.timing import compiled
from benchmarks.speed.rows import interleaved

ACCURACIES = {"float64": [1e-4, 1e-7], "float32": [1e-2, 1e-3]}
_TOLERANCES = 10.0 ** -np.arange(13)
_LINEAR_TOLERANCES = [1, 0.1, 0.01]  # times the accuracy
_SECONDS = 1.0


class Choice(NamedTuple):
    error: float
    run: Callable[[], Any]


def measure(problem: Problem, exact: np.ndarray, dtype: str) -> dict[str, Any]:
    """Figures by solver. Its `seconds` and `error` have an entry for each of the `ACCURACIES`."""
    figures: dict[str, Any] = {}
    chosen: dict[tuple[str, float], Choice] = {}
    with jax.enable_x64(dtype == "float64"):
        # The start is an argument, so that no library's first step is done in compiling.
        inputs = jax.device_put((problem.log_penalties, np.zeros(exact.size), problem.data))
        for name, solver in SOLVERS.items():
            if name == DEFAULT and dtype != "float64":
                continue  # it is not in the race, and takes long to compile
            hypergradient = jax.grad(partial(_outer_loss, problem, solver))
            program, seconds = compiled(hypergradient, *inputs, *np.ones(2, dtype))
            scratch = program.memory_analysis().temp_size_in_bytes  # type: ignore[attr-defined]
            figures[name] = {"compile": seconds, "scratch": scratch}
            attempt = cache(partial(_attempt, partial(program, *inputs), exact, dtype))
            for accuracy in ACCURACIES[dtype]:
                chosen[name, accuracy] = _tune(name, attempt, accuracy)
        best = interleaved({choice: choice.run for choice in chosen.values()}, _SECONDS)
    for name, row in figures.items():
        row["seconds"] = [best[chosen[name, accuracy]] for accuracy in ACCURACIES[dtype]]
        row["error"] = [chosen[name, accuracy].error for accuracy in ACCURACIES[dtype]]
    return figures


def _outer_loss(
    problem: Problem, solver: Any, penalties: Any, x0: Any, data: Any, *tolerances: Any
) -> Any:
    return problem.outer(solver(problem.inner, x0, (penalties, data), *tolerances), data)


def _attempt(program: Any, exact: np.ndarray, dtype: str, tol: float, linear_tol: float) -> Choice:
    numbers = jax.device_put(tuple(np.array([tol, linear_tol], dtype)))

    def run() -> Any:
        return jax.block_until_ready(program(*numbers))

    try:
        error = np.linalg.norm(run() - exact) / np.linalg.norm(exact)
    except jax.errors.JaxRuntimeError as failure:
        if "linear solver" not in str(failure):
            raise
        return Choice(np.inf, lambda: None)  # optimistix raises if its linear solve breaks down
    return Choice(float(np.nan_to_num(error, nan=np.inf)), run)


def _tune(name: str, attempt: Callable[[float, float], Choice], accuracy: float) -> Choice:
    """The loosest tolerances that reach the accuracy, or failing that, those that come nearest."""
    if name == DEFAULT:
        return attempt(1, 1)
    linear_tols = [1.0] if name == OWN else [share * accuracy for share in _LINEAR_TOLERANCES]
    tried: list[Choice] = []
    for tol in _TOLERANCES[1e3 * accuracy >= _TOLERANCES]:
        tried.append(attempt(tol, linear_tols[-1]))
        while tried[-1].error == np.inf and len(linear_tols) > 1:
            linear_tols.pop()  # it may be too tight for the precision
            tried[-1] = attempt(tol, linear_tols[-1])
        if tried[-1].error <= accuracy:
            choices = (attempt(tol, linear_tol) for linear_tol in linear_tols)
            return next(choice for choice in choices if choice.error <= accuracy)
        if len(tried) > 1 and tried[-1].error == tried[-2].error and tol < accuracy:
            break  # the solver has stalled
    return min(tried, key=lambda choice: choice.error)
