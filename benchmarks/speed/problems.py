"""What is solved: problems for timing steps, whole fits, and compilation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from sklearn.datasets import load_digits

from jaxtrs.problems import rosenbrock


class Problem(NamedTuple):
    objective: Callable[[Any], Array]
    x0: Any
    bounds: tuple[Array, Array] | None = None
    batched: bool = False


def chain(n: int) -> Problem:
    """Springs in a line, held at one end. It is cheap, and no method solves it in under n steps."""

    def energy(x: Array) -> Array:
        return (jnp.vdot(stretch := x[1:] - x[:-1], stretch) + x[0] ** 2) / 2

    return Problem(energy, jnp.asarray(np.cumsum(np.random.default_rng(0).normal(size=n))))


def obstacle(n: int) -> Problem:
    """The chain between rough walls, so that the active set changes at every step."""
    energy, x0, *_ = chain(n)
    room = jnp.asarray(np.random.default_rng(1).uniform(0.5, 5, n))
    return Problem(energy, x0, (x0 - room, x0 + room))


def batch(members: int = 1000) -> Problem:
    starts = np.random.default_rng(0).uniform(-2, 2, (members, 16))
    return Problem(rosenbrock, jnp.asarray(starts), batched=True)


def softmax() -> Problem:
    return _classifier([64, 10])


def network() -> Problem:
    return _classifier([64, 32, 10])


def deblurring() -> Problem:
    """Recover a 320 × 320 image from a blurred and noisy one, with smoothed total variation."""
    rows, columns = np.mgrid[-1:1:320j, -1:1:320j]
    truth = 1.0 * (rows**2 + columns**2 < 0.5) - 0.5 * (abs(rows) + abs(columns - 0.2) < 0.3)

    def blur(image: Array) -> Array:
        for axis in (0, 1):
            image = sum(jnp.roll(image, shift, axis) for shift in range(-2, 3)) / 5
        return image

    seen = blur(jnp.asarray(truth)) + 0.05 * np.random.default_rng(0).normal(size=truth.shape)

    def misfit(image: Array) -> Array:
        slopes = sum((image - jnp.roll(image, 1, axis)) ** 2 for axis in (0, 1))
        return jnp.sum((blur(image) - seen) ** 2 + 0.02 * jnp.sqrt(slopes + 1e-4))

    return Problem(misfit, jnp.zeros(truth.shape))


def valley(n: int) -> Problem:
    return Problem(rosenbrock, jnp.zeros(n))


def physics_informed() -> Problem:
    """A network of 481 weights for u″ = −π² sin πt, with u = 0 at both ends of [0, 1]."""
    rng, t = np.random.default_rng(0), jnp.linspace(0, 1, 64)
    layers = [
        (jnp.asarray(rng.normal(size=shape) / shape[0] ** 0.5), jnp.zeros(shape[1]))
        for shape in [(1, 20), (20, 20), (20, 1)]
    ]

    def u(layers: list[tuple[Array, Array]], t: Array) -> Array:
        signal = t[None]
        for depth, (weights, bias) in enumerate(layers):
            signal = (jnp.tanh(signal) if depth else signal) @ weights + bias
        return signal[0]

    def loss(layers: list[tuple[Array, Array]]) -> Array:
        bending = jax.vmap(jax.grad(jax.grad(u, 1), 1), (None, 0))(layers, t)
        ends = u(layers, t[0]) ** 2 + u(layers, t[-1]) ** 2
        return jnp.mean((bending + jnp.pi**2 * jnp.sin(jnp.pi * t)) ** 2) + ends

    return Problem(loss, layers)


def _classifier(widths: list[int]) -> Problem:
    pixels, labels = load_digits(return_X_y=True)
    images, rng = jnp.asarray(pixels / 16), np.random.default_rng(0)
    layers = [
        (jnp.asarray(rng.normal(size=(fan_in, fan_out)) / fan_in**0.5), jnp.zeros(fan_out))
        for fan_in, fan_out in zip(widths, widths[1:], strict=False)  # noqa: RUF007
    ]

    def loss(layers: list[tuple[Array, Array]]) -> Array:
        signal = images
        for depth, (weights, bias) in enumerate(layers):
            signal = (jnp.tanh(signal) if depth else signal) @ weights + bias
        penalty = sum(jnp.sum(weights**2) for weights, _ in layers) / 2
        errors = optax.softmax_cross_entropy_with_integer_labels(signal, labels)
        return (jnp.sum(errors) + penalty) / len(labels)

    return Problem(loss, jax.tree.map(jnp.asarray, layers))
