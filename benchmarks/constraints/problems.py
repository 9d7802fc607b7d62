"""The listed CUTEst problems, and a judge of answers that trusts no solver."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.flatten_util import ravel_pytree

from benchmarks.catalogue import catalogue

BUDGET = 3000  # iterations
FEASIBLE, STATIONARY = 1e-6, 1e-4
_ACTIVE = 1e-5  # an interior-point method stops a little inside


class Problem(NamedTuple):
    """Minimise f subject to 0 ≤ c ≤ `most`, which is zero or infinite, and to the bounds."""

    f: Callable[[Array], Array]
    c: Callable[[Array], Array]
    evaluate: Callable[[Any], tuple[np.ndarray, ...]]  # f, its gradient, c and its Jacobian
    most: np.ndarray
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def judge(self, x: Any) -> dict[str, Any]:
        """Whether x is feasible, and a KKT point with the multipliers that fit it best."""
        x = np.asarray(x, float)
        f, g, c, J = self.evaluate(x)
        slack = np.concatenate([c, self.most - c, x - self.lower, self.upper - x])
        is_finite = np.isfinite([f, g.sum(), J.sum()]).all()
        is_feasible = bool(is_finite and slack.min() >= -FEASIBLE)
        normals = np.vstack([J, -J, np.eye(x.size), -np.eye(x.size)])[slack <= _ACTIVE].T
        net = g
        if is_feasible and normals.size:
            normals = normals / np.maximum(np.linalg.norm(normals, axis=0), 1e-300)
            net = g - normals @ scipy.optimize.nnls(normals, g, maxiter=10_000)[0]
        is_stationary = abs(net).max() <= STATIONARY * max(1, abs(g).max())
        return {
            "f": float(f),
            "is_feasible": is_feasible,
            "is_kkt": is_feasible and bool(is_stationary),
        }


def names() -> list[str]:
    return Path(__file__).with_name("problems.txt").read_text().split()


@functools.cache
def load(name: str) -> Problem:
    source = catalogue("constrained_minimisation_problems")[name]
    x0 = np.asarray(source.y0, float)
    bounds = source.bounds or (np.full_like(x0, -np.inf), np.full_like(x0, np.inf))
    lower, upper = (np.asarray(side, float) for side in bounds)

    def f(x: Array) -> Array:
        return source.objective(x, source.args)

    def c(x: Array) -> Array:
        return ravel_pytree(source.constraint(x))[0].astype(x.dtype)

    equal, unequal = (
        sum(a.size for a in jax.tree.leaves(part)) for part in jax.eval_shape(source.constraint, x0)
    )
    program = jax.jit(lambda x: (*jax.value_and_grad(f)(x), c(x), jax.jacfwd(c)(x)))

    def evaluate(x: Any) -> tuple[np.ndarray, ...]:
        return tuple(map(np.array, program(jnp.asarray(x))))

    most = np.repeat([0, np.inf], [equal, unequal])
    return Problem(f, c, evaluate, most, np.clip(x0, lower, upper), lower, upper)
