"""Many small Rosenbrock problems under `vmap`, each until its gradient is small."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import Array, lax

import jaxtrs
from benchmarks import peers
from benchmarks.speed.rows import interleaved
from benchmarks.time_to_answer.solvers import DENSE_PEER, start_dense_peer
from jaxtrs.problems import rosenbrock

SIZE, GTOL = 16, 1e-5
_MOST_STEPS = 1000
_MEMORIES = (7, 10)  # the best that was found for this batch, and the usual one
# A batch in step waits for its slowest member, so the peers may leave this share unsolved.
_STRAGGLERS = 0.01


class Batch(NamedTuple):
    solved: int
    evaluations: float  # the median
    seconds: float


def _jaxtrs(starts: Array, **options: Any) -> tuple[Array, Array]:
    solve = partial(jaxtrs.minimize, rosenbrock, gtol=GTOL, maxiter=_MOST_STEPS, **options)
    result = jax.vmap(solve)(starts)
    return result.x, result.nfev


def _peer(start: Callable[..., peers.Stepper], starts: Array) -> tuple[Array, Array]:
    def is_open(at: peers.Position, steps: Array) -> Array:
        return (steps == 0) | ~(jnp.max(jnp.abs(at.grad)) <= GTOL)

    def solve(x0: Array) -> tuple[Array, Array]:
        first, step = start(rosenbrock, x0)

        def goes_on(carry: tuple[peers.Position, Array]) -> Array:
            share = lax.pmean(is_open(*carry).astype(float), "batch")
            return is_open(*carry) & (share > _STRAGGLERS) & (carry[1] < _MOST_STEPS)

        last, _ = lax.while_loop(goes_on, lambda c: (step(c[0]), c[1] + 1), (first, 0))
        return last.x, last.evaluations

    return jax.vmap(solve, axis_name="batch")(starts)


PEERS = {
    **{
        f"{name} {memory}": partial(_peer, partial(start, memory=memory, bounds=None))
        for name, start in peers.PEERS.items()
        for memory in _MEMORIES
    },
    "optimistix BFGS": partial(_peer, partial(peers.start_minimiser, optimistix.BFGS(0, 0))),
    DENSE_PEER: partial(_peer, start_dense_peer),
}
SOLVERS = {
    **PEERS,
    "lbfgs 10": _jaxtrs,
    **{f"ss-lbfgs {m}": partial(_jaxtrs, hessian="ss-lbfgs", memory=m) for m in _MEMORIES},
    "ssbroyden": partial(_jaxtrs, hessian="ssbroyden"),
}


def measure(names: list[str], members: int, seconds: float) -> dict[str, Batch]:
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (members, SIZE)))
    solves = {name: jax.jit(SOLVERS[name]) for name in names}
    tasks = {name: lambda s=s: jax.block_until_ready(s(starts)) for name, s in solves.items()}
    answers = {name: task() for name, task in tasks.items()}
    times, figures = interleaved(tasks, seconds), {}
    for name, (x, evaluations) in answers.items():
        steepness = np.abs(jax.vmap(jax.grad(rosenbrock))(x)).max(axis=1)
        solved = int(np.sum(steepness <= GTOL))
        figures[name] = Batch(solved, float(np.median(evaluations)), times[name])
    return figures
