"""A batch of small fits under `vmap`: a Gaussian peak on a background, to 100 noisy points."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import scipy.optimize
from jax import Array

import jaxtrs
from benchmarks.speed.rows import interleaved

_T = np.linspace(-5, 5, 100)
_START = np.array([1.0, 0.0, 1.0, 0.0])  # height, centre, width, background
# Of the error, in standard errors. Every fit has to be this near to the reference.
_ACCURACY = {"float64": 1e-5, "float32": 1e-2}
_TOLERANCES = 10.0 ** -np.arange(2, 13)


def _residuals(p: Any, y: Any, xp: Any = jnp) -> Any:
    return p[0] * xp.exp(-0.5 * ((_T.astype(y.dtype) - p[1]) / p[2]) ** 2) + p[3] - y


def _data(count: int, dtype: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The curves, and SciPy's fit to each from the truth, in float64, with its standard errors."""
    random = np.random.default_rng(0)
    truths = random.uniform([1, -1, 0.5, -0.5], [3, 1, 1.5, 0.5], (count, 4))
    curves = [_residuals(p, random.normal(0, 0.05, _T.size), np).astype(dtype) for p in truths]
    fits = [
        scipy.optimize.least_squares(
            _residuals, p, "cs", args=(y.astype(float), np), ftol=None, xtol=1e-14, gtol=None
        )
        for p, y in zip(truths, curves, strict=True)
    ]
    variances = [np.diag(np.linalg.inv(f.jac.T @ f.jac)) * 2 * f.cost / (_T.size - 4) for f in fits]
    return np.array(curves), np.array([fit.x for fit in fits]), np.sqrt(variances)


def _jaxtrs(y: Array) -> tuple[Array, Array]:
    fit = jaxtrs.least_squares(_residuals, _START.astype(y.dtype), (y,))
    return fit.x, fit.success


def _optimistix(tolerance: Array, y: Array) -> tuple[Array, Array]:
    solver = optx.LevenbergMarquardt(rtol=tolerance, atol=tolerance)
    fit = optx.least_squares(_residuals, solver, _START.astype(y.dtype), y, throw=False)
    return fit.value, fit.result == optx.RESULTS.successful


def table(count: int, seconds: float) -> str:
    lines = [
        "| dtype | Solver | Compile | Time | Worst error | False successes | Speed-up |",
        "|---" * 7 + "|",
    ]
    for dtype in _ACCURACY:
        with jax.enable_x64(dtype == "float64"):
            lines += _rows(count, dtype, seconds)
    return "\n".join(lines)


def _rows(count: int, dtype: str, seconds: float) -> list[str]:
    curves, answers, stderr = _data(count, dtype)

    def errors(task: Callable[[], Any]) -> tuple[np.ndarray, np.ndarray]:
        x, success = map(np.array, task())
        x[:, 2] = abs(x[:, 2])  # the width's sign makes no difference
        return np.max(abs(x - answers) / stderr, axis=1), success

    y, tolerances = jnp.asarray(curves), _TOLERANCES.astype(dtype)
    own, own_compile = _compiled(jax.vmap(_jaxtrs), y)
    peer, peer_compile = _compiled(jax.vmap(_optimistix, (None, 0)), tolerances[0], y)
    # optimistix has no default. It gets the loosest tolerance that is accurate, or else its best.
    worst = [errors(partial(peer, tolerance, y))[0].max() for tolerance in tolerances]
    tolerance = tolerances[np.argmin(np.maximum(worst, _ACCURACY[dtype]))]
    tasks = {"jaxtrs": partial(own, y), f"optimistix, {tolerance:.0e}": partial(peer, tolerance, y)}
    times = interleaved(tasks, seconds)
    rows = []
    for (name, task), compiling in zip(tasks.items(), (own_compile, peer_compile), strict=True):
        error, success = errors(task)
        false, speedup = (
            np.sum(success & (error > _ACCURACY[dtype])),
            [*times.values()][1] / times[name],
        )
        figures = f"{compiling:.1f} s | {1e3 * times[name]:.0f} ms | {error.max():.0e} | {false}"
        rows.append(f"| {dtype} | {name} | {figures} | {speedup:.2f} |")
    return rows


def _compiled(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., Any], float]:
    started = time.perf_counter()
    program = jax.jit(function).lower(*args).compile()
    return lambda *args: jax.block_until_ready(program(*args)), time.perf_counter() - started
