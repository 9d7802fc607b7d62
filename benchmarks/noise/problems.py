"""Smooth problems whose minimum is known, so that the digits gained can be counted."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtrs

Function = Callable[[Array], Array]


class Problem(NamedTuple):
    function: Function
    start: np.ndarray
    least: float


def _quadratic() -> Problem:
    """Condition 1,000, and rotated, so that rescaling the variables is of no help."""
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    curvatures = np.geomspace(1, 1000, 100)
    return Problem(lambda x: jnp.sum(curvatures * (Q @ x) ** 2) / 2, Q.T @ np.ones(100), 0.0)


def _rosenbrock() -> Problem:
    return Problem(jaxtrs.problems.rosenbrock, np.full(20, 2.0), 0.0)


def _logistic() -> Problem:
    """Ridge logistic regression, with 300 samples of 100 correlated features."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 100)) @ rng.normal(size=(100, 100)) / 10
    signed = np.sign(X @ rng.normal(size=100) + 3 * rng.normal(size=300))[:, None] * X
    return _convex(lambda w: jnp.sum(jax.nn.softplus(-signed @ w)) + w @ w / 2, np.zeros(100))


def _powell() -> Problem:
    """The extended Powell function, whose Hessian is singular at the minimum."""

    def function(x: Array) -> Array:
        a, b, c, d = x.reshape(-1, 4).T
        return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    return Problem(function, np.tile([3.0, -1.0, 0.0, 1.0], 10), 0.0)


def _diffusion() -> Problem:
    """The energy of −u″ + eᵘ = 100 on [0, 1], with u = 0 at both ends, on 50 points."""

    def function(u: Array) -> Array:
        h = 1 / (u.size + 1)
        return jnp.sum(jnp.diff(jnp.pad(u, 1)) ** 2) / (2 * h) + h * jnp.sum(jnp.exp(u) - 100 * u)

    return _convex(function, np.zeros(50))


def _convex(function: Function, start: np.ndarray) -> Problem:
    """Find the least value by Newton's method, which none of the contestants uses."""
    local = jax.jit(lambda x: (*jax.value_and_grad(function)(x), jax.hessian(function)(x)))
    x = start
    for _ in range(100):
        value, grad, hessian = jax.device_get(local(x))
        step = np.linalg.solve(hessian, grad)
        if step @ grad < 1e-22:
            return Problem(function, start, float(value))
        x = x - step / max(1, np.abs(step).max())
    raise RuntimeError("Newton's method did not find the minimum.")


_MAKERS = {
    "quadratic": _quadratic,
    "Rosenbrock": _rosenbrock,
    "logistic": _logistic,
    "Powell": _powell,
    "diffusion": _diffusion,
}
NAMES = tuple(_MAKERS)


@functools.cache
def problem(name: str) -> Problem:
    return _MAKERS[name]()
