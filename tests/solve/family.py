"""One objective with many terms, so that the tests that use it share a program in each precision.

    Σ weightsᵢ (Ju − a·targets)ᵢ² + Σ quarticᵢ (uᵢ − a)⁴ + uᵀHu / 2 − bᵀu + valley · Rosenbrock(u)

All that is times `factor`. Here u = x / units where it `reads` x, and zero elsewhere.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree

from jaxtrs import minimize
from jaxtrs.problems import rosenbrock

N = 8
_DEFAULTS = {
    **dict.fromkeys(["weights", "units", "reads"], np.ones(N)),
    **dict.fromkeys(["targets", "quartic", "b", "start"], np.zeros(N)),
    **{"J": np.eye(N), "H": np.zeros((N, N)), "a": 0, "valley": 0, "factor": 1, "maxiter": 10_000},
    **{"lower": np.full(N, -np.inf), "upper": np.full(N, np.inf)},
}
_PARAMETERS = "a", "b", "start", "lower", "upper"


class Answer(NamedTuple):
    """u and then the value, and their derivatives by each parameter: forward mode, then reverse."""

    outputs: np.ndarray
    by: dict[str, np.ndarray]


def solve(dtype=np.float64, **given):
    """Arrays may be given for the first few variables only. Only float64 has bounds."""
    terms = {name: np.array(default, dtype) for name, default in _DEFAULTS.items()}
    for name, value in given.items():
        terms[name][(*map(slice, np.shape(value)), ...)] = value
    with jax.enable_x64(dtype == np.float64):
        outputs, forward, reverse = jax.device_get(_solve(terms))
    return Answer(outputs, {name: np.stack([forward[name], reverse[name]]) for name in forward})


def _outputs(p):
    def f(x):
        u = jnp.where(p["reads"] > 0, x, 0) / p["units"]
        squares = p["weights"] @ (p["J"] @ u - p["a"] * p["targets"]) ** 2
        others = p["quartic"] @ (u - p["a"]) ** 4 + u @ p["H"] @ u / 2 - p["b"] @ u
        return p["factor"] * (squares + others + p["valley"] * rosenbrock(u))

    bounds = {name: p[name] for name in ("lower", "upper") if p[name].dtype == np.float64}
    result = minimize(f, p["start"], maxiter=p["maxiter"].astype(int), **bounds)
    return jnp.append(result.x / p["units"], result.fun)


@jax.jit
def _solve(terms):
    parameters = {name: terms[name] for name in _PARAMETERS}
    outputs, linear = jax.linearize(lambda moved: _outputs(terms | moved), parameters)
    flat, unravel = ravel_pytree(parameters)
    # One direction at a time, which compiles much faster than a batch.
    forward = lax.map(lambda d: linear(unravel(d)), jnp.eye(len(flat)))
    reverse = lax.map(jax.linear_transpose(linear, parameters), jnp.eye(N + 1))
    return outputs, jax.vmap(unravel)(forward.T), *reverse
