"""Large dense fits, beside SciPy's `trf` with the same compiled residuals and Jacobian."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jaxtrs
from benchmarks.speed.rows import interleaved


class Fit(NamedTuple):
    residuals: Callable[[Array, Any], Array]
    x0: np.ndarray
    data: Any


def pose_graph(n: int) -> Fit:
    """A robot's poses from odometry and loop closures, starting from the odometry alone."""
    random, count = np.random.default_rng(0), n // 3
    headings = np.cumsum(random.normal(0.1, 0.2, count))
    places = np.cumsum(np.c_[np.cos(headings), np.sin(headings)], axis=0)
    first = np.r_[np.arange(count - 1), random.integers(0, count, count)]
    second = np.r_[
        np.arange(1, count), (first[count - 1 :] + random.integers(2, 30, count)) % count
    ]

    def relative(poses: Any, first: Any, second: Any, xp: Any) -> Any:
        (dx, dy, turn), heading = (poses[second] - poses[first]).T, poses[first, 2]
        cos, sin = xp.cos(heading), xp.sin(heading)
        return xp.stack([cos * dx + sin * dy, cos * dy - sin * dx, 10 * turn], axis=1)

    def residuals(x: Array, data: Any) -> Array:
        first, second, seen, anchor = data
        misfit = relative(x.reshape(-1, 3), first, second, jnp) - seen
        return jnp.append(misfit, x[:3] - anchor)

    truth = np.c_[places, headings]
    seen = relative(truth, first, second, np) + random.normal(0, 0.1, (len(first), 3))
    x0 = [truth[0]]
    for forward, left, turn in seen[: count - 1]:
        cos, sin = np.cos(x0[-1][2]), np.sin(x0[-1][2])
        x0.append(x0[-1] + [cos * forward - sin * left, sin * forward + cos * left, turn / 10])
    return Fit(residuals, np.ravel(x0), (first, second, seen, truth[0]))


def tomography(n: int) -> Fit:
    """Densities from the light that 2n rays keep, starting from zero, so that the radius binds."""
    random = np.random.default_rng(0)
    paths = random.exponential(100 / n, (2 * n, n)) * (random.random((2 * n, n)) < 0.02)

    def residuals(x: Array, data: Any) -> Array:
        return jnp.exp(-data[0] @ jnp.exp(x)) - data[1]

    seen = np.exp(-paths @ np.exp(random.normal(-1, 0.5, n))) + random.normal(0, 1e-3, 2 * n)
    return Fit(residuals, np.zeros(n), (paths, seen))


def table(sizes: list[int], seconds: float) -> str:
    lines = [
        "| Fit | Unknowns | jaxtrs | Evaluations, Jacobians | trf | Evaluations, Jacobians "
        "| f over trf's, less 1 | Speed-up |",
        "|---" * 8 + "|",
    ]
    return "\n".join(
        lines + [_row(fit, n, seconds) for fit in (pose_graph, tomography) for n in sizes]
    )


def _row(make: Callable[[int], Fit], n: int, seconds: float) -> str:
    residuals, x0, data = make(n)
    data, found = jax.device_put(data), {}
    own = jax.jit(partial(jaxtrs.least_squares, residuals)).lower(x0, (data,)).compile()
    fun, jac = (jax.jit(f).lower(x0, data).compile() for f in (residuals, jax.jacfwd(residuals)))

    def ours() -> None:
        found["jaxtrs"] = jax.block_until_ready(own(x0, (data,)))

    def theirs() -> None:
        found["trf"] = scipy.optimize.least_squares(
            lambda x: np.asarray(fun(x, data)), x0, lambda x: np.asarray(jac(x, data))
        )

    times = interleaved({"jaxtrs": ours, "trf": theirs}, seconds, least_rounds=1)
    fit, peer = found["jaxtrs"], found["trf"]
    status = "" if fit.success else f" ({jaxtrs.Status(int(fit.status)).name})"
    cells = [
        make.__name__.replace("_", " "),
        f"{x0.size:,}",
        f"{times['jaxtrs']:.2f} s{status}",
        f"{fit.nfev}, {fit.njev}",
        f"{times['trf']:.2f} s",
        f"{peer.nfev}, {peer.njev}",
        f"{fit.fun / (2 * peer.cost) - 1:.0e}",
        f"{times['trf'] / times['jaxtrs']:.2f}",
    ]
    return f"| {' | '.join(cells)} |"
