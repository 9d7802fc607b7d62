"""Two cheap objectives on which the self-scaled models lose to the default."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxtrs
from benchmarks.time_to_answer.measure import best_time
from jaxtrs.problems import rosenbrock

SIZE = 300


def _quadratic(x: Array) -> Array:
    return jnp.sum(jnp.linspace(1, 10, x.size) * (x - 1) ** 2) / 2


_OBJECTIVES = {"A quadratic with curvatures from 1 to 10": _quadratic, "Rosenbrock": rosenbrock}
_MODELS: dict[str, dict[str, Any]] = {
    "lbfgs 10": {},
    "ss-lbfgs 100": {"hessian": "ss-lbfgs", "memory": 100},
    "ssbroyden": {"hessian": "ssbroyden"},
}


def measure() -> dict[str, dict[str, tuple[int, float]]]:
    """The evaluations and seconds to converge from zero, by objective and then by model."""
    return {
        name: {model: _converge(objective, options) for model, options in _MODELS.items()}
        for name, objective in _OBJECTIVES.items()
    }


def _converge(objective: Callable[[Array], Array], options: dict[str, Any]) -> tuple[int, float]:
    solve, start = jax.jit(partial(jaxtrs.minimize, objective, **options)), jnp.zeros(SIZE)
    result = solve(start)
    if not result.success:
        raise RuntimeError(f"With {options}: {result.message}")
    return int(result.nfev), best_time(lambda: solve(start))[1]
