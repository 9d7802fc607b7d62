"""Each solver as a function that runs until it reaches a loss, or has spent its evaluations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import ssbroyden_optimistix
from jax import Array, lax

import jaxtrs
from benchmarks import peers
from benchmarks.peers import Objective, Position, Stepper


class Path(NamedTuple):
    x: Any  # where the run ended
    losses: Any  # one entry an evaluation; NaN where the solver reports none
    evaluations: Any


Solve = Callable[[np.ndarray, float], Path]  # of the start, and of the loss to stop at


def _jaxtrs(loss: Objective, budget: int, **options: Any) -> Solve:
    def solve(x0: Array, target: Array) -> Path:
        def is_there(at: jaxtrs.Iterate) -> Array:
            return at.fun <= target

        result = jaxtrs.minimize(
            loss, x0, maxiter=budget - 1, history=True, callback=is_there, **options
        )
        return Path(result.x, jnp.append(jnp.nan, result.history.fun), result.nfev)

    return jax.jit(solve)


def _stepped(
    start: Callable[[Objective, Array], Stepper],
    value_of: Callable[[Any], Array],
    loss: Objective,
    budget: int,
) -> Solve:
    def solve(x0: Array, target: Array) -> Path:
        first, step = start(loss, x0)

        def goes_on(carry: tuple[Position, Array, Array]) -> Array:
            return (carry[2] > target) & (carry[0].evaluations < budget)

        def advance(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
            at = step(carry[0])
            value = value_of(at.state)
            return at, carry[1].at[at.evaluations - 1].set(value, mode="drop"), value

        unknown = jnp.full(budget, jnp.nan)
        last, losses, _ = lax.while_loop(goes_on, advance, (first, unknown, jnp.inf))
        return Path(last.x, losses, last.evaluations)

    return jax.jit(solve)


def _optax(loss: Objective, budget: int, memory: int) -> Solve:
    start = partial(peers.start_optax, memory=memory, bounds=None)
    return _stepped(start, lambda state: optax.tree.get(state, "value"), loss, budget)


def start_dense_peer(loss: Objective, x0: Array) -> Stepper:
    return peers.start_minimiser(ssbroyden_optimistix.SSBroyden(rtol=0, atol=0), loss, x0)


def _scipy(loss: Objective, budget: int) -> Solve:
    both = jax.jit(jax.value_and_grad(loss))

    def solve(x0: np.ndarray, target: float) -> Path:
        losses: list[float] = []

        def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = both(x)
            losses.append(float(value))
            return losses[-1], np.asarray(grad)

        def stop_if_there(_: np.ndarray) -> None:
            if losses[-1] <= target:
                raise StopIteration

        options = {"ftol": 0, "gtol": 0, "maxfun": budget - 1}
        result = scipy.optimize.minimize(
            evaluate, x0, jac=True, method="L-BFGS-B", callback=stop_if_there, options=options
        )
        return Path(result.x, np.array(losses[:budget]), len(losses))

    return solve


def _limited(hessian: str, memory: int) -> dict[str, Callable[[Objective, int], Solve]]:
    return {f"{hessian} {memory}": partial(_jaxtrs, hessian=hessian, memory=memory)}


LBFGS_PEERS = {
    "SciPy": _scipy,
    "optax 10": partial(_optax, memory=10),
    "optax 100": partial(_optax, memory=100),
}
DENSE_PEER = "ssbroyden-optimistix"
COMPARED = {
    **LBFGS_PEERS,
    DENSE_PEER: partial(_stepped, start_dense_peer, lambda state: state.f_info.f),
    **_limited("lbfgs", 10),
    **_limited("ss-lbfgs", 100),
    "ssbroyden": partial(_jaxtrs, hessian="ssbroyden"),
}
# These only run as far as the target, to show what the memory is worth.
OTHER_MEMORIES = {**_limited("lbfgs", 100), **_limited("ss-lbfgs", 30), **_limited("ss-lbfgs", 300)}
SOLVERS = COMPARED | OTHER_MEMORIES
