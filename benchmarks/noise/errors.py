"""The ways to spoil an evaluation. All are numbers, so that one compilation serves for all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.noise.problems import Problem


class Error(NamedTuple):
    relative: float = 0.0  # in g: this fraction of ‖g‖, in a new direction each time
    bias: float = 0.0  # in g: a vector of this length, the same each time
    in_gradient: float = 0.0  # uniform within ± this, in each component
    in_value: float = 0.0  # uniform within ± this
    difference: float = 0.0  # g comes from forward differences of the values, with this step
    failures: float = 0.0  # the fraction of points at which f and g are NaN


ERRORS = {
    "none": Error(),
    "relative 10%": Error(relative=0.1),
    "relative 50%": Error(relative=0.5),
    "relative 100%": Error(relative=1.0),
    "relative 200%": Error(relative=2.0),
    "bias 0.01": Error(bias=0.01),
    "absolute 0.01": Error(in_gradient=1e-2, in_value=1e-2),
    "absolute 0.0001": Error(in_gradient=1e-4, in_value=1e-4),
    "differences": Error(difference=1e-6),
    "noisy differences": Error(difference=1e-4, in_value=1e-6),
    "failures 10%": Error(failures=0.1),
    "failures 30%": Error(failures=0.3),
}


class Draws(NamedTuple):
    """All the chance in one run, drawn beforehand: a row for each evaluation."""

    directions: np.ndarray  # of length one, after a first row for the bias
    flat: np.ndarray  # uniform within ±1: n for the gradient, and one for the value
    salt: np.ndarray  # decides which points fail


def draw(seed: int, evaluations: int, n: int) -> Draws:
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(evaluations + 1, n))
    return Draws(
        normal / np.linalg.norm(normal, axis=1, keepdims=True),
        rng.uniform(-1, 1, (evaluations, n + 1)),
        rng.integers(2**32, size=(n, 2), dtype=np.uint32),
    )


def spoilt(
    problem: Problem, error: Error, draws: Draws, count: Array, x: Array
) -> tuple[Array, Array, Array]:
    """The true value at x, and the value and gradient that evaluation number `count` reports."""
    true, grad = jax.value_and_grad(problem.function)(x)
    flat = draws.flat[count]
    value = true + error.in_value * flat[-1]

    def differences() -> Array:
        nearby = jax.vmap(problem.function)(x + error.difference * jnp.eye(x.size))
        return (nearby + error.in_value * flat[:-1] - value) / error.difference

    grad = lax.cond(error.difference > 0, differences, lambda: grad)
    grad += error.relative * jnp.linalg.norm(grad) * draws.directions[count + 1]
    grad += error.bias * draws.directions[0] + error.in_gradient * flat[:-1]

    # As with a simulator, a point that fails does so every time. The start never does.
    digest = jnp.sum(lax.bitcast_convert_type(x, jnp.uint32) * draws.salt, dtype=jnp.uint32)
    failed = (digest < error.failures * 2**32) & jnp.any(x != problem.start)
    return true, jnp.where(failed, jnp.nan, value), jnp.where(failed, jnp.nan, grad)
