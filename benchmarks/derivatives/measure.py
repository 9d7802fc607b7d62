"""The time that each library needs for a given accuracy, at the tolerances that suit it best."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.derivatives.problems import Problem, exact_hypergradient
from benchmarks.derivatives.solvers import DEFAULT, OWN, SOLVERS
from benchmarks.paper.timing import compiled
from benchmarks.speed.rows import interleaved

ACCURACIES = {"float64": [1e-4, 1e-7], "float32": [1e-2, 1e-3]}
_TOLERANCES = 10.0 ** -np.arange(13)
_LINEAR_TOLERANCES = [1, 0.1, 0.01]  # times the accuracy
_SECONDS = 3.0


class Choice(NamedTuple):
    error: float
    run: Callable[[], Any]


def measure(problem: Problem, dtype: str) -> dict[str, Any]:
    """Figures by solver. Its `seconds` and `error` have an entry for each of the `ACCURACIES`."""
    exact = exact_hypergradient(problem)
    figures: dict[str, Any] = {}
    chosen: dict[tuple[str, float], Choice] = {}
    with jax.enable_x64(dtype == "float64"):
        inputs = jax.device_put((problem.log_penalties, problem.data))
        for name, solver in SOLVERS.items():
            hypergradient = jax.grad(partial(_outer_loss, problem, solver))
            program, seconds = compiled(hypergradient, *inputs, *np.ones(2, dtype))
            scratch = program.memory_analysis().temp_size_in_bytes  # type: ignore[attr-defined]
            figures[name] = {"compile": seconds, "scratch": scratch}
            for accuracy in ACCURACIES[dtype]:
                chosen[name, accuracy] = _tune(
                    name, partial(program, *inputs), exact, accuracy, dtype
                )
        best = interleaved({key: choice.run for key, choice in chosen.items()}, _SECONDS)
    for name, row in figures.items():
        row["seconds"] = [best[name, accuracy] for accuracy in ACCURACIES[dtype]]
        row["error"] = [chosen[name, accuracy].error for accuracy in ACCURACIES[dtype]]
    return figures


def _outer_loss(problem: Problem, solver: Any, penalties: Any, data: Any, *tolerances: Any) -> Any:
    return problem.outer(solver(problem.inner, penalties, data, *tolerances), data)


def _tune(name: str, program: Any, exact: np.ndarray, accuracy: float, dtype: str) -> Choice:
    """The loosest tolerances that reach the accuracy, or failing that, those that come nearest."""
    shares = [1] if name in (DEFAULT, OWN) else _LINEAR_TOLERANCES
    tolerances = [1] if name == DEFAULT else _TOLERANCES[1e3 * accuracy >= _TOLERANCES]

    def attempt(tol: float, linear_tol: float) -> Choice:
        numbers = jax.device_put(tuple(np.array([tol, linear_tol], dtype)))

        def run() -> Any:
            return jax.block_until_ready(program(*numbers))

        error = np.linalg.norm(run() - exact) / np.linalg.norm(exact)
        return Choice(float(np.nan_to_num(error, nan=np.inf)), run)

    tried: list[Choice] = []
    for tol in tolerances:
        tried.append(attempt(tol, shares[-1] * accuracy))
        if tried[-1].error <= accuracy:
            looser = (attempt(tol, share * accuracy) for share in shares[:-1])
            return next((choice for choice in looser if choice.error <= accuracy), tried[-1])
        if len(tried) > 1 and tried[-1].error == tried[-2].error and tol < accuracy:
            break  # the solver has stalled
    return min(tried, key=lambda choice: choice.error)
