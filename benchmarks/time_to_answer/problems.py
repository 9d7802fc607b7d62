"""The fits. A seed chooses the start, and each fit's objective is the same for every seed."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_breast_cancer, load_digits

# Five times the usual figure, so that 500 points resolve the shock and a run takes seconds.
VISCOSITY = 0.05 / np.pi


class Fit(NamedTuple):
    loss: Callable[[Array], Array]  # of a flat vector
    start: Callable[[int], np.ndarray]  # of a seed
    error: Callable[[Array], Array] | None = None  # relative, in L², against the exact solution


def softmax() -> Fit:
    """Softmax regression on scikit-learn's digits, with its default penalty."""
    pixels, labels = load_digits(return_X_y=True)
    images = jnp.asarray(pixels / 16)

    def loss(x: Array) -> Array:
        weights, bias = x[:-10].reshape(64, 10), x[None, -10:]
        errors = optax.softmax_cross_entropy_with_integer_labels(images @ weights + bias, labels)
        return (jnp.sum(errors) + jnp.sum(weights**2) / 2) / len(labels)

    return Fit(loss, lambda seed: np.random.default_rng(seed).normal(0, 0.01, 650))


def logistic() -> Fit:
    """Logistic regression on the breast cancer data, whose features range from 0.001 to 4,000."""
    table, labels = load_breast_cancer(return_X_y=True)
    features, signs = jnp.asarray(table), jnp.asarray(2.0 * labels - 1)

    def loss(x: Array) -> Array:
        errors = jax.nn.softplus(-signs * (features @ x[:-1] + x[-1]))
        return (jnp.sum(errors) + jnp.sum(x[:-1] ** 2) / 2) / len(labels)

    return Fit(loss, lambda seed: np.random.default_rng(seed).normal(0, 1e-4, 31))


def regression() -> Fit:
    """A network fitted to a smooth function at 256 points of a square."""
    widths, points = (2, 20, 20, 1), np.random.default_rng(0).uniform(-1, 1, (256, 2))
    values = jnp.asarray(np.sin(3 * points[:, 0]) * np.cos(2 * points[:, 1]))

    def loss(x: Array) -> Array:
        return jnp.mean((_network(widths, x, jnp.asarray(points)) - values) ** 2)

    return Fit(loss, lambda seed: _weights(widths, seed))


def poisson() -> Fit:
    """A physics-informed network for u″ = f on [−1, 1], where u = sin πt + sin(4πt) / 4."""
    widths, t, fine = (1, 32, 32, 1), jnp.linspace(-1, 1, 128), jnp.linspace(-1, 1, 1001)

    def exact(t: Array) -> Array:
        return jnp.sin(jnp.pi * t) + jnp.sin(4 * jnp.pi * t) / 4

    def u(x: Array, t: Array) -> Array:
        return (1 - t**2) * _network(widths, x, t[:, None])  # zero at both ends

    source = _derivative(_derivative(exact))(t)

    def loss(x: Array) -> Array:
        return jnp.mean((_derivative(_derivative(lambda t: u(x, t)))(t) - source) ** 2)

    return Fit(loss, lambda seed: _weights(widths, seed), lambda x: _gap(u(x, fine), exact(fine)))


def burgers() -> Fit:
    """A physics-informed network for uₜ + u·uₓ = ν·uₓₓ, from u = −sin πx until t = 1."""
    widths, rng = (2, 20, 20, 20, 8, 1), np.random.default_rng(0)
    # A shock forms at x = 0, so the points are denser there.
    even, times = rng.uniform(-1, 1, 500), jnp.asarray(rng.uniform(0, 1, 500))
    places = jnp.asarray(even * (1 + 3 * even**2) / 4)
    grid = [axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 256), np.linspace(0.02, 1, 50))]
    exact = burgers_solution(*grid)

    def u(x: Array, place: Array, time: Array) -> Array:
        free = _network(widths, x, jnp.stack([place, time], axis=1))
        return time * (1 - place**2) * free - jnp.sin(jnp.pi * place)  # meets both conditions

    def loss(x: Array) -> Array:
        slope = _derivative(lambda place: u(x, place, times))
        rate = _derivative(lambda time: u(x, places, time))(times)
        flow = u(x, places, times) * slope(places)
        return jnp.mean((rate + flow - VISCOSITY * _derivative(slope)(places)) ** 2)

    return Fit(loss, lambda seed: _weights(widths, seed), lambda x: _gap(u(x, *grid), exact))


def burgers_solution(place: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Cole and Hopf's formula, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    angles = np.pi * (place[:, None] - np.sqrt(4 * VISCOSITY * time)[:, None] * nodes)
    density = weights * np.exp(-np.cos(angles) / (2 * np.pi * VISCOSITY))
    return -np.sum(np.sin(angles) * density, axis=1) / np.sum(density, axis=1)


def _network(widths: tuple[int, ...], x: Array, signal: Array) -> Array:
    for depth, (fan_in, fan_out) in enumerate(pairwise(widths)):
        weights, bias, x = jnp.split(x, [fan_in * fan_out, (fan_in + 1) * fan_out])
        signal = (jnp.tanh(signal) if depth else signal) @ weights.reshape(fan_in, -1) + bias[None]
    return signal[:, 0]


def _weights(widths: tuple[int, ...], seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    layers = [rng.normal(0, m**-0.5, (m + 1) * n) for m, n in pairwise(widths)]
    return np.concatenate(layers)


def _derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """That of a function which treats each entry by itself."""
    return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]


def _gap(found: Array, exact: Array) -> Array:
    return jnp.linalg.norm(found - exact) / jnp.linalg.norm(exact)


FITS = {fit.__name__: fit for fit in (softmax, logistic, regression, poisson, burgers)}
