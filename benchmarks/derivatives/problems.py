"""Fits with a penalty for each unknown, and a loss on held-out data to differentiate by them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator, cg

_LARGEST_DENSE = 1000  # features; with more, each row has only a few
_PER_ROW = 3
_NEWTON_STEPS = 30
_NEWTON_TOLERANCE = 1e-2  # of each step. The next one makes up for it


class Problem(NamedTuple):
    inner: Callable[[Array, Array, Any], Array]  # of x, the log-penalties and the data
    outer: Callable[[Array, Any], Array]
    log_penalties: np.ndarray
    data: Any


def logistic(n: int) -> Problem:
    """Logistic regression. Dense data have twice as many rows as features, and 200 at least."""
    rng, rows = np.random.default_rng(0), max(2 * n, 200) if n <= _LARGEST_DENSE else n
    truth = rng.normal(size=n)

    def scores(x: Any, features: Any) -> Any:
        if n <= _LARGEST_DENSE:
            return features @ x
        columns, values = features
        return (values * x[columns]).sum(axis=1)

    def sample() -> Any:
        features: Any
        if n <= _LARGEST_DENSE:
            features = rng.normal(size=(rows, n)) * 2 / n**0.5
        else:
            shape = rows, _PER_ROW
            features = rng.integers(n, size=shape, dtype=np.int32), rng.normal(size=shape)
        return features, np.sign(scores(truth, features) + rng.logistic(size=rows))

    def loss(x: Array, features: Any, labels: Array) -> Array:
        return jnp.sum(jax.nn.softplus(-labels * scores(x, features)))

    def inner(x: Array, log_penalties: Array, data: Any) -> Array:
        return loss(x, *data[0]) + jnp.sum(jnp.exp(log_penalties) * x**2) / 2

    def outer(x: Array, data: Any) -> Array:
        return loss(x, *data[1])

    return Problem(inner, outer, rng.normal(-1, 1, n), (sample(), sample()))


def denoising(n: int) -> Problem:
    """A noisy signal of steps, with a smoothed total variation. Products with H are very cheap."""
    rng = np.random.default_rng(0)
    clean = np.repeat(rng.normal(size=n // 5), 5)

    def inner(x: Array, log_penalties: Array, data: Any) -> Array:
        jumps = jnp.sqrt(0.01 + (x - jnp.roll(x, 1)) ** 2)
        return jnp.sum((x - data[0]) ** 2 / 2 + jnp.exp(log_penalties) * jumps)

    def outer(x: Array, data: Any) -> Array:
        return jnp.sum((x - data[1]) ** 2)

    return Problem(inner, outer, rng.normal(-1, 0.5, n), (clean + rng.normal(0, 0.3, n), clean))


PROBLEMS = {"logistic": logistic, "denoising": denoising}


def exact_hypergradient(problem: Problem) -> np.ndarray:
    """By Newton's method and SciPy's conjugate gradients, in float64."""
    with jax.enable_x64():
        penalties, data = jax.device_put((problem.log_penalties, problem.data))
        value, gradient = jax.jit(problem.inner), jax.jit(jax.grad(problem.inner))

        products = jax.jit(lambda pull_back, v: pull_back(v))

        def solve(pull_back: Any, b: Array, tolerance: float) -> np.ndarray:
            shape = b.size, b.size
            H = LinearOperator(shape, lambda v: np.array(products(pull_back, v)[0]), dtype=float)
            return cg(H, np.array(b), rtol=tolerance)[0]

        x, step = np.zeros(penalties.size), np.ones(penalties.size)
        for _ in range(_NEWTON_STEPS):
            g, pull_back = jax.vjp(lambda x, logs: gradient(x, logs, data), x, penalties)
            if np.max(np.abs(step)) < 1e-13:
                v = solve(pull_back, jax.grad(problem.outer)(x, data), 1e-14)
                return -np.asarray(products(pull_back, v)[1])
            step = solve(pull_back, g, _NEWTON_TOLERANCE)
            while value(x - step, penalties, data) > (1 + 1e-12) * value(x, penalties, data):
                step /= 2
            x = x - step
    raise RuntimeError("Newton's method did not converge.")
