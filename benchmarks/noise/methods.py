"""The contestants. All have memory 10, and see the same errors in the same order."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
from jax import Array, lax

import jaxtrs
from benchmarks.noise.trial import BUDGET, Outcome, Tally, Trial, finished, outcome


def default_rules(trial: Trial) -> dict[str, Outcome]:
    """jaxtrs, run once with its defaults, without and with the bound on the error in f."""
    plain, bound = _trust_region(trial, 0.0, "default"), trial.error.in_value
    told = _trust_region(trial, bound, "default") if bound else plain
    return {"jaxtrs": plain, "jaxtrs, noise=": told}


def paper_rules(trial: Trial) -> dict[str, Outcome]:
    return {"jaxtrs, paper's rules": _trust_region(trial, 0.0, "paper")}


def _trust_region(trial: Trial, noise: float, rules: str) -> Outcome:
    solver = jaxtrs.Solver(maxiter=BUDGET - 1, noise=noise, rules=rules)
    tally, x, status = _ask_and_tell(trial, solver)
    return outcome(tally, trial.gap(x), jaxtrs.Status(int(status)).name)


@jax.jit
def _ask_and_tell(trial: Trial, solver: jaxtrs.Solver) -> tuple[Tally, Array, Array]:
    def step(carry: tuple[jaxtrs.State, Tally]) -> tuple[jaxtrs.State, Tally]:
        state, tally = carry
        tally, value, grad = trial.evaluate(tally, solver.ask(state))
        return solver.tell(state, value, grad), tally

    tally, value, grad = trial.evaluate(trial.blank(), trial.problem.start)
    first = solver.init(trial.problem.start, value, grad), tally
    state, tally = lax.while_loop(lambda carry: ~carry[0].done, step, first)
    result = solver.result(state)
    return tally, result.x, result.status


class _Finished(Exception):
    """Ends a SciPy run from inside, since SciPy checks its limits only between line searches."""


def scipy_lbfgsb(trial: Trial) -> dict[str, Outcome]:
    """L-BFGS-B with no tolerances: up to where it stops, and begun again wherever it does."""
    trial, tally = jax.device_put((trial, trial.blank()))
    x, refuge = trial.problem.start, (np.inf, None)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal tally, refuge
        if finished(int(tally.count), float(tally.lowest_gap)):
            raise _Finished
        tally, value, grad = trial.evaluate(tally, point)
        value, grad = float(value), np.array(grad)
        if value < refuge[0]:
            refuge = value, -grad
        # L-BFGS-B cannot take NaN. The far side of a parabola makes it halve the step instead.
        return (value, grad) if np.isfinite(value) else refuge

    def moved(point: np.ndarray) -> None:
        nonlocal x
        x = point

    options, first = {"ftol": 0, "gtol": 0, "maxcor": 10}, None
    with contextlib.suppress(_Finished):
        while True:
            result = scipy.optimize.minimize(
                objective, x, jac=True, method="L-BFGS-B", callback=moved, options=options
            )
            status = "CONVERGED" if result.success else "ABNORMAL"
            first = first or _peer_outcome(trial, tally, x, status)
    last = _peer_outcome(trial, tally, x)
    return {"SciPy": first or last, "SciPy, restarted": last}


def optax_lbfgs(trial: Trial) -> dict[str, Outcome]:
    """optax.lbfgs as it comes, and with help.

    Restarted, it clears its memory when a line search fails. The last two also do that, and
    their line searches forgive a rise of twice the bound on the error in f.
    """

    def run(slack: float, restart: bool, search: str) -> Outcome:
        return _peer_outcome(trial, *_optax_lbfgs(trial, slack, restart, search))

    restarted, slack = run(0.0, True, "zoom"), 2 * trial.error.in_value
    return {
        "optax": run(0.0, False, "zoom"),
        "optax, restarted": restarted,
        "optax, tolerant": run(slack, True, "zoom") if slack else restarted,
        "optax, backtracking": run(slack, True, "backtracking"),
    }


@partial(jax.jit, static_argnames="search")
def _optax_lbfgs(trial: Trial, slack: Array, restart: Array, search: str) -> tuple[Tally, Array]:
    if search == "zoom":
        line = optax.scale_by_zoom_linesearch(20, tol=slack, initial_guess_strategy="one")
    else:
        line = optax.scale_by_backtracking_linesearch(
            20, decrease_factor=0.5, increase_factor=2.0, atol=slack, store_grad=True
        )
    solver = optax.lbfgs(memory_size=10, linesearch=line)
    # The line search wants a function of x alone, so the tally is kept by side effect.
    tally = jax.tree.map(jax.new_ref, trial.blank())

    def read() -> Tally:
        return jax.tree.map(lambda ref: ref[...], tally)

    def objective(x: Array) -> Array:
        frozen = lax.stop_gradient(x)
        new, value, grad = trial.evaluate(read(), frozen)
        for ref, entry in zip(tally, new, strict=True):
            ref[...] = entry
        return value + grad @ (x - frozen)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        x, state, _ = carry
        value, grad = optax.value_and_grad_from_state(objective)(x, state=state)
        move, state = solver.update(grad, state, x, value=value, grad=grad, value_fn=objective)
        now, found = read(), optax.tree.get(state, "value")
        lost = ~jnp.isfinite(found)
        failed = lost | (restart & ~(found < value + slack))
        x = jnp.where(lost, now.lowest_x, jnp.where(now.count <= BUDGET, x + move, x))
        state = jax.tree.map(partial(jnp.where, failed), solver.init(x), state)
        return x, state, finished(now.count, now.lowest_gap)

    x = jnp.asarray(trial.problem.start)
    x = lax.while_loop(lambda carry: ~carry[2], step, (x, solver.init(x), False))[0]
    return read(), x


def _peer_outcome(trial: Trial, tally: Tally, x: Array, status: str | None = None) -> Outcome:
    """A peer is credited with the better of its last iterate and its lowest reported value."""
    status = status or ("BUDGET" if int(tally.count) >= BUDGET else "ALL_DIGITS")
    return outcome(tally, np.fmin(trial.gap(x), tally.lowest_gap), status)


FAMILIES: dict[str, Callable[[Trial], dict[str, Outcome]]] = {
    "jaxtrs": default_rules,
    "paper": paper_rules,
    "scipy": scipy_lbfgsb,
    "optax": optax_lbfgs,
}
