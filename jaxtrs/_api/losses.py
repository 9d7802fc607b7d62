"""The losses of `least_squares`, as SciPy defines them: a residual r costs C²ρ(z), z = (r / C)².

Each function gives ρ, ρ′, and ρ′ + 2zρ″, which is the curvature of the cost in r, over that of r².
They are written so as to lose no digits near z = 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Weights(NamedTuple):
    cost: Array
    slope: Array
    curvature: Array


def _huber(z: Array) -> Weights:
    is_outlier = z > 1
    slope = 1 / jnp.sqrt(jnp.where(is_outlier, z, 1))
    return Weights(jnp.where(is_outlier, 2 / slope - 1, z), slope, jnp.where(is_outlier, 0, slope))


def _soft_l1(z: Array) -> Weights:
    root = jnp.sqrt(1 + z)
    return Weights(2 * z / (1 + root), 1 / root, 1 / root**3)


def _cauchy(z: Array) -> Weights:
    slope = 1 / (1 + z)
    return Weights(jnp.log1p(z), slope, (1 - z) * slope * slope)


def _arctan(z: Array) -> Weights:
    slope = 1 / (1 + z * z)
    return Weights(jnp.arctan(z), slope, (4 * slope - 3) * slope)


LOSSES: dict[str, Callable[[Array], Weights] | None] = {
    "linear": None,
    "huber": _huber,
    "soft_l1": _soft_l1,
    "cauchy": _cauchy,
    "arctan": _arctan,
}
