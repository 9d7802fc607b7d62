"""Tables 2 to 5: whole solves with each subproblem solver, under the paper's outer rules."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtrs
from benchmarks.paper import published, timing

SOLVERS = ("mil", "dnr", "diq")
TOLERANCE = 3e-5  # on ‖g‖₂


class Experiment(NamedTuple):
    function: Callable[..., Array]
    args: Callable[[int], tuple[np.ndarray, ...]]
    start: float
    rows: dict[int, published.Row]
    ends: str


def _sphere(x: Array, weights: Array) -> Array:
    return jnp.sum(weights * x**2)


# The paper's sphere may be either. With the weights as an argument, both share one compilation.
EXPERIMENTS = {
    "Rosenbrock": Experiment(
        jaxtrs.problems.rosenbrock,
        lambda n: (),
        2.0,
        published.ROSENBROCK,
        published.ROSENBROCK_ENDS,
    ),
    "weighted sphere": Experiment(
        _sphere, lambda n: (np.arange(1.0, n + 1),), 1.0, published.SPHERE, published.SPHERE_ENDS
    ),
    "plain sphere": Experiment(
        _sphere, lambda n: (np.ones(n),), 1.0, published.SPHERE, published.SPHERE_ENDS
    ),
}


def measure(name: str, n: int, solver: str) -> dict[str, float]:
    """One entry of a table. f and ‖g‖ are worked out here, from the returned point."""
    experiment = EXPERIMENTS[name]
    solve, compile_seconds = executable(name, n, solver)
    x0, args = jax.device_put((np.full(n, experiment.start), experiment.args(n)))
    (x, iterations), seconds = timing.timed(solve, x0, args)
    value, grad = jax.jit(jax.value_and_grad(experiment.function))(x, *args)
    return {
        "f": float(value),
        "g": float(np.linalg.norm(grad)),
        "iterations": int(iterations),
        "seconds": seconds,
        "compile_seconds": compile_seconds,
    }


def solved(entry: dict[str, float]) -> bool:
    """The test on f rules out Rosenbrock's local minimum, where f is about 4."""
    return entry["g"] <= TOLERANCE and entry["f"] <= 1e-6


def executable(name: str, n: int, solver: str) -> tuple[Callable[..., Any], float]:
    experiment = EXPERIMENTS[name]
    return _compile(experiment.function, len(experiment.args(n)), n, solver)


@functools.cache
def _compile(
    function: Callable[..., Array], vectors: int, n: int, solver: str
) -> tuple[Callable[..., Any], float]:
    def solve(x0: Array, args: tuple[Array, ...]) -> tuple[Array, Array]:
        result = jaxtrs.minimize(
            function,
            x0,
            args,
            subproblem=solver,
            rules="paper",
            memory=5,
            radius=0.5,
            # `gtol` tests the largest component, and the tables give the Euclidean norm.
            gtol=0.0,
            callback=lambda iterate: jnp.linalg.norm(iterate.jac) <= TOLERANCE,
        )
        return result.x, result.nit

    vector = jax.ShapeDtypeStruct((n,), np.float64)
    return timing.compiled(solve, vector, (vector,) * vectors)
