"""The cheap part F of an objective f(x) = F(x, y(x)), with its partial derivatives."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtrs.distributed._problem import checks
from jaxtrs.distributed._problem.gaussian import Covariance

Function = Callable[[Any, Any], Any]  # F(x, y), written in JAX


class Objective(Protocol):
    def value(self, x: np.ndarray, y: np.ndarray) -> float: ...

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """∇ₓF and ∇ᵧF, both as vectors."""


class Output:
    """F = y."""

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        return y.item()

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(x), np.ones(1)


class SumOfSquares:
    """F = ‖y‖²."""

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(np.vdot(y, y))

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros_like(x), 2 * y.ravel()


class Misfit:
    """The squared distances of x from a mean and of y from data, each in its own covariance."""

    def __init__(
        self, mean: np.ndarray, prior: Covariance, data: np.ndarray, noise: Covariance
    ) -> None:
        self._mean, self._prior, self._data, self._noise = mean, prior, data, noise

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        a, b = self._prior.whiten(x - self._mean), self._noise.whiten(y.ravel() - self._data)
        return float(a @ a + b @ b)

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return 2 * self._prior.solve(x - self._mean), 2 * self._noise.solve(y.ravel() - self._data)


class Differentiated:
    """A user's F, differentiated by JAX. Use it with float64 enabled."""

    def __init__(self, name: str, function: Function) -> None:
        checks.function(name, function)

        def scalar(x: Array, y: Array) -> Array:
            try:
                value = jnp.asarray(function(x, y))
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    f"`{name}` must be written in JAX (jax.numpy, and jnp.where for branches), so "
                    "that it can be differentiated. Other code belongs in the simulator."
                ) from error
            if value.size != 1 or jnp.iscomplexobj(value):
                raise ValueError(
                    f"`{name}` must return one real number, but returns {value.dtype} of shape "
                    f"{value.shape}."
                )
            return value.reshape(()).astype(float)

        self._value, self._partials = jax.jit(scalar), jax.jit(jax.grad(scalar, (0, 1)))

    def value(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(self._value(x, y))

    def partials(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_x, in_y = self._partials(x, y)
        return np.asarray(in_x), np.asarray(in_y).ravel()
