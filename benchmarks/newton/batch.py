"""Many small likelihood fits under `vmap`, beside the JAX peers at equal accuracy."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

import jaxtrs
from benchmarks import peers
from benchmarks.newton.likelihoods import MODELS
from benchmarks.speed.rows import interleaved
from benchmarks.time_to_answer.solvers import DENSE_PEER, start_dense_peer

ROWS, SIZE = 100, 5
ACCURACY = 1e-4  # standard errors
_MOST_STEPS = 300
_STRAGGLERS = 0.01  # the share of the fits that a peer may leave short of that

PEERS = {
    **{name: partial(start, memory=10, bounds=None) for name, start in peers.PEERS.items()},
    "optimistix BFGS": partial(peers.start_minimiser, optimistix.BFGS(0, 0)),
    DENSE_PEER: start_dense_peer,
}


def _samples(name: str, members: int, is_raw: bool) -> tuple[np.ndarray, np.ndarray]:
    """Correlated features. Raw ones also have offsets, and sizes from 0.1 to 100."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(members, ROWS, SIZE - 1)) + rng.normal(size=(members, ROWS, 1))
    z = 0.5 + np.einsum("mrk,mk->mr", X, rng.normal(0, 0.2, (members, SIZE - 1)))
    X = (X + 3) * np.logspace(-1, 2, SIZE - 1) if is_raw else X
    return np.insert(X, 0, 1, axis=2), MODELS[name].draw(rng, z).astype(float)


def _by_newton(loss: Callable[..., Array], X: Array, y: Array) -> tuple[Array, Array]:
    """The answer, by short Newton steps, and the root of the Hessian there."""

    def step(_: Array, b: Array) -> Array:
        return b - jnp.linalg.solve(jax.hessian(loss)(b, X, y), jax.grad(loss)(b, X, y)) / 10

    b = lax.fori_loop(0, 400, step, jnp.zeros(SIZE))
    return b, jnp.linalg.cholesky(jax.hessian(loss)(b, X, y))


def _peer(start: Callable[..., peers.Stepper], loss: Callable[..., Array], *data: Array) -> Array:
    """It is told the answer, and stops as soon as it is near enough."""
    X, y, answer, root = data
    first, step = start(lambda b: loss(b, X, y), jnp.zeros(SIZE))

    def goes_on(carry: tuple[peers.Position, Array]) -> Array:
        is_open = ~(jnp.linalg.norm((carry[0].x - answer) @ root) <= ACCURACY)
        share = lax.pmean(is_open.astype(float), "batch")
        return is_open & (share > _STRAGGLERS) & (carry[1] < _MOST_STEPS)

    return lax.while_loop(goes_on, lambda c: (step(c[0]), c[1] + 1), (first, 0))[0].x


def _jaxtrs(hessian: str, loss: Callable[..., Array], X: Array, y: Array, *_: Array) -> Array:
    return jaxtrs.minimize(loss, jnp.zeros(SIZE), (X, y), hessian=hessian).x


SOLVERS = {
    **{hessian: partial(_jaxtrs, hessian) for hessian in ("exact", "lbfgs")},
    **{name: partial(_peer, start) for name, start in PEERS.items()},
}


def rows(model: str, is_raw: bool, names: list[str], members: int, seconds: float) -> list[str]:
    loss, data = MODELS[model].loss, tuple(map(jnp.asarray, _samples(model, members, is_raw)))
    answers, roots = lax.map(lambda one: _by_newton(loss, *one), data)
    tasks: dict[str, Callable[[], Any]] = {}
    cells = {}
    for name in names:
        solve = jax.jit(jax.vmap(partial(SOLVERS[name], loss), axis_name="batch"))
        tasks[name] = lambda s=solve: jax.block_until_ready(s(*data, answers, roots))
        started = time.perf_counter()
        gaps = np.linalg.norm(np.einsum("mi,mij->mj", tasks[name]() - answers, roots), axis=1)
        cells[name] = f"{time.perf_counter() - started:.1f} s | {np.sum(gaps <= ACCURACY)}"
    times = interleaved(tasks, seconds)
    fastest = min(times[name] for name in names if name in PEERS)
    label = f"{model}, {'raw' if is_raw else 'standard'}"
    return [
        f"| {label} | {name} | {cells[name]} | {1e3 * t:.0f} ms | {fastest / t:.2f} |"
        for name, t in times.items()
    ]


def table(quick: bool) -> str:
    lines = ["| Fits | Solver | First call | Accurate | Time | Speed-up |", "|---" * 6 + "|"]
    if quick:
        return "\n".join(lines + rows("logit", False, ["exact", "optimistix BFGS"], 4, 0.0))
    for model, is_raw in (("logit", False), ("logit", True), ("Poisson", False), ("Poisson", True)):
        lines += rows(model, is_raw, list(SOLVERS), 1000, 3.0)
    return "\n".join(lines)
