"""Regressions on raw features, as seeded families, with statsmodels as the reference."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from statsmodels.discrete import discrete_model

import jaxtrs


def logit(b: Array, X: Array, y: Array) -> Array:
    return jnp.sum(jax.nn.softplus(X @ b) - y * (X @ b))


def poisson(b: Array, X: Array, y: Array) -> Array:
    return jnp.sum(jnp.exp(X @ b) - y * (X @ b))


def negative_binomial(p: Array, X: Array, y: Array) -> Array:
    """The last parameter is α, and the variance is μ + αμ²."""
    z, r = X @ p[:-1] + jnp.log(p[-1]), 1 / p[-1]
    return jnp.sum(gammaln(r) - gammaln(y + r) + (y + r) * jax.nn.softplus(z) - y * z)


class Model(NamedTuple):
    loss: Callable[..., Array]
    draw: Callable[[np.random.Generator, np.ndarray], np.ndarray]  # from the linear predictor
    reference: Any


MODELS = {
    "logit": Model(logit, lambda rng, z: rng.logistic(size=z.shape) < z, discrete_model.Logit),
    "Poisson": Model(poisson, lambda rng, z: rng.poisson(np.exp(z)), discrete_model.Poisson),
    "negative binomial": Model(
        negative_binomial,
        lambda rng, z: rng.poisson(np.exp(z) * rng.gamma(2, 0.5, z.shape)),
        discrete_model.NegativeBinomial,
    ),
}


def sample(name: str, seed: int, rows: int = 1000) -> tuple[np.ndarray, np.ndarray]:
    """A constant, a year, an income, an age, a concentration and a dummy."""
    rng = np.random.default_rng(seed)
    features = np.c_[
        rng.integers(1990, 2020, rows),
        rng.lognormal(10.5, 0.5, rows).round(),
        rng.uniform(20, 70, rows),
        rng.exponential(1e-4, rows),
        rng.random(rows) < 0.3,
    ]
    z = 0.5 + (features - features.mean(axis=0)) / features.std(axis=0) @ rng.normal(0, 0.25, 5)
    return np.c_[np.ones(rows), features], MODELS[name].draw(rng, z).astype(float)


def reference(name: str, X: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their errors. statsmodels is given features of one size."""
    sizes = np.append(abs(X).mean(axis=0), [1.0] * (name == "negative binomial"))
    with warnings.catch_warnings(action="ignore"):
        model = MODELS[name].reference(y, X / sizes[: X.shape[1]])
        fit = model.fit(method="newton", maxiter=200, disp=False)
    return fit.params / sizes, fit.bse / sizes


def fit(name: str, X: np.ndarray, y: np.ndarray, **options: Any) -> jaxtrs.Result:
    """From zero, and α from one."""
    start = np.append(np.zeros(X.shape[1]), [1.0] * (name == "negative binomial"))
    lower = np.where(start > 0, 1e-6, -np.inf) if start.any() else None
    return jaxtrs.minimize(
        MODELS[name].loss, start, (X, y), lower=lower, covariance=True, **options
    )


def errors_table(seeds: range) -> str:
    lines = ["| Model | Precision | Successes | Mean steps | Worst estimate | Worst error |"]
    lines.append("|---" * 6 + "|")
    for name in MODELS:
        samples = [sample(name, seed) for seed in seeds]
        x, errors = np.moveaxis([reference(name, *data) for data in samples], 1, 0)
        for precision in ("float64", "float32"):
            with jax.enable_x64(precision == "float64"):
                fits = [fit(name, *data, hessian="exact") for data in samples]
                found = np.array([(one.x, one.stderr) for one in fits])
            gaps = abs(found[:, 0] - x) / errors, abs(found[:, 1] / errors - 1)
            cells = [name, precision, sum(bool(one.success) for one in fits)]
            cells += [f"{np.mean([one.nit for one in fits]):.0f}"]
            cells += [f"{gap.max():.0e}" for gap in gaps]
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines)
