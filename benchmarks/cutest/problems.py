"""The CUTEst problems, from `sif2jax`, and the test of whether one is solved."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from benchmarks.catalogue import catalogue

BUDGET = 3000
MEMORY = 10
LARGEST = 10_000  # unknowns, as in the largest problem that was tuned on
_GROUPS = {
    "unconstrained": ("unconstrained_minimisation_problems",),
    "bounded": ("bounded_minimisation_problems", "bounded_quadratic_problems"),
}


@dataclasses.dataclass(frozen=True)
class Problem:
    name: str
    objective: Callable[[Array], Array]
    evaluate: Callable[[Any], tuple[Array, Array]]
    x0: np.ndarray
    bounds: tuple[np.ndarray, np.ndarray] | None

    @property
    def gtol(self) -> float:
        return 1e-5 if self.x0.dtype == np.float64 else 1e-3

    def judge(self, x: Any) -> tuple[float, float]:
        """f at x, and the largest entry of the gradient, projected as L-BFGS-B does."""
        x = np.asarray(x, self.x0.dtype)
        value, grad = jax.device_get(self.evaluate(x))
        if self.bounds is not None:
            lower, upper = self.bounds
            inside = np.all((lower <= x) & (x <= upper))
            grad = np.clip(grad, x - upper, x - lower) if inside else np.inf
        return float(value), float(np.max(np.abs(grad)))


def names(kind: str) -> list[str]:
    """The problems that the solver was tuned on."""
    return Path(__file__).with_name(f"{kind}.txt").read_text().split()


def remaining_names(kind: str) -> list[str]:
    """All the other problems of this kind that are no larger."""
    sources = catalogue(*_GROUPS[kind])
    others = sorted(sources.keys() - set(names(kind)))
    with jax.enable_x64():
        return [name for name in others if np.size(sources[name].y0) <= LARGEST]


def load(name: str, bounded: bool, dtype: str) -> Problem:
    source = catalogue(*_GROUPS["bounded" if bounded else "unconstrained"])[name]

    def objective(x: Array) -> Array:
        return source.objective(x, source.args)

    bounds = tuple(np.asarray(side, dtype) for side in source.bounds) if bounded else None
    x0 = np.asarray(source.y0, dtype)
    x0 = x0 if bounds is None else np.clip(x0, *bounds)
    return Problem(name, objective, jax.jit(jax.value_and_grad(objective)), x0, bounds)
