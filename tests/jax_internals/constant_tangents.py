"""Derivatives whose inputs are constants of the program. Prints the largest error."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtrs import minimize

jax.config.update("jax_enable_x64", True)
X = np.random.default_rng(0).normal(size=(1797, 64))
SHAPE = (64, 10)


def logs(X, w):
    return jax.nn.log_softmax(X @ w)


def fit(X, shift):
    """Its minimum is at w = −shift."""

    def f(w):
        return -jnp.mean(logs(X, w + shift)) + jnp.sum((w + shift) ** 2), logs(X, w)

    return minimize(f, jnp.zeros(SHAPE), has_aux=True)


def errors(X):
    zeros, ones = jnp.zeros(SHAPE), jnp.ones(SHAPE)

    def outputs(shift):
        result = fit(X, shift)
        return result.x, result.fun, result.aux

    _, forward = jax.linearize(outputs, zeros)
    dx, d_value, d_aux = forward(ones)
    (by_shift,) = jax.linear_transpose(lambda d: sum(map(jnp.sum, forward(d))), zeros)(1.0)
    return dx + 1, d_value, d_aux, by_shift + 1


if __name__ == "__main__":
    program = jax.jit(errors)
    print(np.max([np.max(np.abs(error)) for _ in range(5) for error in program(X)]))
