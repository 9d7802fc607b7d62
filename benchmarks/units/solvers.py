"""Each solver as a user would call it, on a loss whose variables are `units` times the fit's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
from jax import Array, lax

import jaxtrs
from benchmarks import peers
from jaxtrs.interop.scipy import trust_lbfgs

BUDGET = 10_000

Loss = Callable[[Array, Any], Array]  # of x, and of the units and data


class Answer(NamedTuple):
    x: Any
    success: Any
    evaluations: Any


Solve = Callable[[np.ndarray, Any], Answer]


def _jaxtrs(loss: Loss) -> Solve:
    def solve(x0: np.ndarray, args: Any) -> Answer:
        result = jaxtrs.minimize(loss, x0, (args,))
        return Answer(result.x, result.success, result.nfev)

    return jax.jit(solve)


def _optax(loss: Loss) -> Solve:
    """optax has no test of its own. This is the one in its tutorial, with a tolerance of 1e-3."""

    def is_small(at: peers.Position) -> Array:
        return jnp.linalg.norm(at.grad) < 1e-3

    def solve(x0: np.ndarray, args: Any) -> Answer:
        first, step = peers.start_optax(lambda x: loss(x, args), x0, 10, None)
        last = lax.while_loop(lambda at: ~is_small(at) & (at.evaluations < BUDGET), step, first)
        return Answer(last.x, is_small(last), last.evaluations)

    return jax.jit(solve)


def _optimistix(loss: Loss) -> Solve:
    """It has no default tolerances. These are relative, so that they suit any units."""

    def solve(x0: np.ndarray, args: Any) -> Answer:
        solver = optimistix.LBFGS(rtol=float(jnp.finfo(x0.dtype).eps) ** 0.5, atol=0)
        found = optimistix.minimise(loss, solver, x0, args, max_steps=BUDGET, throw=False)
        is_success = found.result == optimistix.RESULTS.successful
        return Answer(found.value, is_success, found.stats["num_steps"])

    return jax.jit(solve)


def _through_scipy(method: Any) -> Callable[[Loss], Solve]:
    def prepare(loss: Loss) -> Solve:
        both = jax.jit(jax.value_and_grad(loss))

        def solve(x0: np.ndarray, args: Any) -> Answer:
            def evaluate(x: np.ndarray) -> tuple[Any, np.ndarray]:
                value, grad = jax.device_get(both(x.astype(x0.dtype), args))
                return value[()], grad.astype(float)

            found = scipy.optimize.minimize(evaluate, x0.astype(float), jac=True, method=method)
            return Answer(found.x, found.success, found.nfev)

        return solve

    return prepare


SOLVERS: dict[str, Callable[[Loss], Solve]] = {
    "jaxtrs": _jaxtrs,
    "jaxtrs through SciPy": _through_scipy(trust_lbfgs),
    "optax": _optax,
    "optimistix": _optimistix,
    "SciPy": _through_scipy("L-BFGS-B"),
}
