"""Small negative log likelihoods."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.special import gammaln, logsumexp

from benchmarks.statuses.families.family import Draw, Family, Random
from benchmarks.statuses.problem import Model


def _gmm(x: Array, data: Any) -> Array:
    """A mixture of three Gaussians: two logits, three means and three log widths."""
    log_weights = jax.nn.log_softmax(jnp.append(x[:2], 0))
    z = (data[0][:, None] - x[None, 2:5]) * jnp.exp(-x[None, 5:])
    return -jnp.sum(logsumexp(log_weights[None] - z**2 / 2 - x[None, 5:] - 0.9189385, axis=1))


def _draw_gmm(random: Random, same: bool = False) -> Draw:
    means, widths = np.cumsum(random.uniform(2, 5, 3)) - 7, random.uniform(0.5, 1.2, 3)
    labels = random.choice(3, 200, p=random.dirichlet([8] * 3))
    y = random.normal(means[labels], widths[labels])
    start = np.zeros(3) if same else np.quantile(y, [0.2, 0.5, 0.8]) + random.normal(0, 0.5, 3)
    return np.r_[0, 0, start, 0, 0, 0], (y,)


def _regression(random: Random) -> tuple[np.ndarray, np.ndarray, float]:
    """Correlated features, the means that they give, and a shape parameter."""
    rho = random.uniform(0, 0.95)
    shared, own = random.normal(size=(300, 1)), random.normal(size=(300, 6))
    features = np.c_[np.ones(300), rho**0.5 * shared + (1 - rho) ** 0.5 * own]
    means = np.exp(features @ np.r_[random.uniform(0, 4), random.normal(0, 0.3, 6)])
    return features, means, 10 ** random.uniform(-0.3, 1.2)


def _gamma(x: Array, data: Any) -> Array:
    eta, k, y = data[0] @ x[:-1], jnp.exp(x[-1]), data[1]
    return -jnp.sum(k * (x[-1] - eta) + (k - 1) * jnp.log(y) - k * y * jnp.exp(-eta) - gammaln(k))


def _draw_gamma(random: Random) -> Draw:
    features, means, k = _regression(random)
    return np.zeros(8), (features, random.gamma(k, means / k) + 1e-9)


def _negbin(x: Array, data: Any) -> Array:
    eta, k, y = data[0] @ x[:-1], jnp.exp(x[-1]), data[1]
    total = jnp.logaddexp(eta, x[-1])
    ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
    return -jnp.sum(ways + k * (x[-1] - total) + y * (eta - total))


def _draw_negbin(random: Random) -> Draw:
    features, means, k = _regression(random)
    return np.zeros(8), (features, random.poisson(random.gamma(k, means / k)))


def _logistic(x: Array, data: Any) -> Array:
    features, signs = data
    return jnp.sum(jax.nn.softplus(-signs * (features @ x)))


def _draw_separable(random: Random, partly: bool = False) -> Draw:
    """No finite minimum: a plane parts the classes, or one category holds only one class."""
    features = np.c_[np.ones(80), random.normal(size=(80, 5))]
    scores = features @ np.r_[random.normal(0, 0.3), random.normal(0, 0.7, 5)]
    if partly:
        features[:, -1] = np.arange(80) < 6
        scores = np.where(features[:, -1], 1, scores + random.logistic(size=80))
    return np.zeros(6), (features, np.sign(scores))


def _garch(x: Array, data: Any) -> Array:
    """Returns with a mean, whose variance follows a floor, the last shock and the last variance."""

    def next_day(variance: Array, shock: Array) -> tuple[Array, Array]:
        cost = jnp.log(variance) + shock**2 / variance
        return x[1] + x[2] * shock**2 + x[3] * variance, cost

    return jnp.sum(jax.lax.scan(next_day, jnp.var(data[0]), data[0] - x[0])[1]) / 2


def _draw_garch(random: Random, start: float | None = None) -> Draw:
    """The data say little of the last two unknowns, which often end on a bound."""
    reaction, persistence = random.uniform([0, 0.5], [0.15, 0.84])
    usual = variance = 1e-4
    shocks = random.normal(size=300)
    for day, normal in enumerate(shocks):
        shocks[day] = normal * variance**0.5
        variance = usual + reaction * (shocks[day] ** 2 - usual) + persistence * (variance - usual)
    return np.array([0, 1e-5, 0.1, 0.8]) if start is None else np.full(4, start), (shocks + 3e-4,)


def _factor_analysis(x: Array, data: Any) -> Array:
    """Two loadings and a variance for each of six features. Rotating the loadings is free."""
    loadings = x[:12].reshape(6, 2)
    root = jnp.linalg.cholesky(loadings @ loadings.T + jnp.diag(x[12:]))
    return 2 * jnp.sum(jnp.log(jnp.diag(root))) + jnp.trace(cho_solve((root, True), data[0]))


def _draw_factor_analysis(random: Random) -> Draw:
    features = random.normal(size=(300, 2)) @ random.normal(size=(2, 6))
    features += random.normal(size=(300, 6)) * random.uniform(0.4, 1, 6)
    return np.ones(18), (np.cov((features * 10 ** random.uniform(-1, 1.5, 6)).T),)


_FACTOR_ANALYSIS = Model(_factor_analysis, lower=np.repeat([-np.inf, 0], [12, 6]))
_GMM, _LOGISTIC = Model(_gmm), Model(_logistic)
_GARCH = Model(
    _garch, lower=np.array([-np.inf, 2.0**-33, 0, 0]), upper=np.array([np.inf, np.inf, 1, 1])
)
FAMILIES = {
    "gmm": Family(_GMM, _draw_gmm),
    "gmm/same-start": Family(_GMM, partial(_draw_gmm, same=True), 0.5),
    "gamma": Family(Model(_gamma), _draw_gamma),
    "negbin": Family(Model(_negbin), _draw_negbin),
    "separable": Family(_LOGISTIC, _draw_separable, 0.5),
    "separable/partly": Family(_LOGISTIC, partial(_draw_separable, partly=True), 0.5),
    "factor-analysis": Family(_FACTOR_ANALYSIS, _draw_factor_analysis, 0.5),
    "garch": Family(_GARCH, _draw_garch, 0.5),
    "garch/ones": Family(_GARCH, partial(_draw_garch, start=1.0), 0.5),
}
