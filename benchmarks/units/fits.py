"""Ten everyday fits to made-up data, in units where each parameter is of size one or so."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

_POINTS = 200


class Fit(NamedTuple):
    loss: Callable[[Array, Any], Array]
    data: Any
    start: np.ndarray
    truth: np.ndarray  # the parameters that made the data


def _squares(model: Callable[[Array, Array], Array]) -> Callable[[Array, Any], Array]:
    return lambda p, data: jnp.sum((model(p, data[0]) - data[1]) ** 2)


def _regression(rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """An intercept and correlated features, and their true weights."""
    features = rng.normal(size=(_POINTS, size - 1)) + 0.7 * rng.normal(size=(_POINTS, 1)) + 0.3
    return np.column_stack([np.ones(_POINTS), features]), rng.normal(size=size) / size**0.5


def _linear(size: int, rng: np.random.Generator) -> Fit:
    X, w = _regression(rng, size)
    y = X @ w + 0.3 * rng.normal(size=_POINTS)
    return Fit(_squares(lambda w, X: X @ w), (X, y), 0 * w, w)


def _logistic(rng: np.random.Generator) -> Fit:
    def loss(w: Array, data: Any) -> Array:
        return jnp.mean(jax.nn.softplus(-data[1] * (data[0] @ w)))

    X, w = _regression(rng, 8)
    return Fit(loss, (X, np.sign(X @ w + rng.logistic(size=_POINTS))), 0 * w, w)


def _poisson(rng: np.random.Generator) -> Fit:
    def loss(w: Array, data: Any) -> Array:
        return jnp.sum(jnp.exp(data[0] @ w) - data[1] * (data[0] @ w))

    X, w = _regression(rng, 4)
    return Fit(loss, (X, 1.0 * rng.poisson(np.exp(X @ w))), 0 * w, w)


def _robust(rng: np.random.Generator) -> Fit:
    def loss(w: Array, data: Any) -> Array:
        return jnp.sum(jnp.sqrt(0.1 + (data[0] @ w - data[1]) ** 2))

    X, w = _regression(rng, 6)
    return Fit(loss, (X, X @ w + 0.2 * rng.standard_t(2, _POINTS)), 0 * w, w)


def _weibull(rng: np.random.Generator) -> Fit:
    def loss(p: Array, times: Array) -> Array:
        logs = jnp.log(times / p[1])
        return -jnp.sum(jnp.log(p[0] / p[1]) + (p[0] - 1) * logs - jnp.exp(p[0] * logs))

    return Fit(loss, 2.5 * rng.weibull(1.7, _POINTS), np.ones(2), np.array([1.7, 2.5]))


def _curve(model: Callable[..., Any], start: list, truth: list, rng: np.random.Generator) -> Fit:
    t, p = np.linspace(0.02, 4, _POINTS), np.array(truth)
    y = np.asarray(model(p, t), float) + 0.03 * rng.normal(size=_POINTS)
    return Fit(_squares(model), (t, y), np.array(start, float), p)


def _decay(p: Any, t: Any) -> Array:
    return p[0] * jnp.exp(-p[1] * t) + p[2]


def _saturation(p: Any, t: Any) -> Array:
    return p[0] * t / (p[1] + t)


def _peak(p: Any, t: Any) -> Array:
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] + p[4] * t


FITS: dict[str, Callable[[np.random.Generator], Fit]] = {
    "linear": functools.partial(_linear, 5),
    "wide linear": functools.partial(_linear, 30),
    "logistic": _logistic,
    "Poisson": _poisson,
    "robust": _robust,
    "Weibull": _weibull,
    "decay": functools.partial(_curve, _decay, [1, 1, 0], [2.5, 1.3, 0.5]),
    "decay from zero": functools.partial(_curve, _decay, [0, 1, 0], [2.5, 1.3, 0.5]),
    "saturation": functools.partial(_curve, _saturation, [1, 1], [2.1, 0.6]),
    "peak": functools.partial(_curve, _peak, [1, 1.7, 0.7, 0, 0], [1.8, 2.0, 0.4, 0.3, 0.1]),
}


@functools.cache
def load(name: str) -> tuple[Fit, Callable[[np.ndarray], float], float]:
    """The fit, its loss in float64, and the least loss, by Newton's method from the truth."""
    with jax.enable_x64():
        fit = FITS[name](np.random.default_rng(0))

    def in_float64(function: Callable[..., Array]) -> Callable[[np.ndarray], Any]:
        compiled = jax.jit(function)

        def call(p: np.ndarray) -> Any:
            with jax.enable_x64():
                return np.asarray(compiled(np.asarray(p, float), fit.data))

        return call

    loss, grad, hessian = map(in_float64, (fit.loss, jax.grad(fit.loss), jax.hessian(fit.loss)))
    best = scipy.optimize.minimize(
        loss, fit.truth, method="trust-exact", jac=grad, hess=hessian, tol=1e-12
    )
    return fit, loss, float(best.fun)
