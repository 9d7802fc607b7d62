"""Problems whose Hessian is singular at the minimum."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import nnls

from benchmarks.statuses.families.family import Draw, Family, Random
from benchmarks.statuses.problem import Model


def _factor(rank: int, x: Array, data: Any) -> Array:
    (matrix,) = data
    left, right = jnp.split(x, [len(matrix) * rank])
    return (left.reshape(-1, rank) @ right.reshape(rank, -1) - matrix).ravel()


def _least_by_svd(rank: int, data: Any) -> float:
    return float(np.sum(np.linalg.svd(data[0], compute_uv=False)[rank:] ** 2))


def _draw_factor(rows: int, columns: int, rank: int, start: str, random: Random) -> Draw:
    matrix = random.normal(size=(rows, rank)) @ random.normal(size=(rank, columns))
    matrix += random.normal(0, 10 ** random.uniform(-2, -0.5), matrix.shape)
    x = random.normal(0, 10 ** random.uniform(-3, 0), (rows + columns) * rank)
    if start == "same":
        x[:] = random.uniform(0.1, 1)
    if start == "U=0":
        x[: rows * rank] = 0
    return x, (matrix,)


def _draw_nmf(random: Random, ones: bool = False) -> Draw:
    """The factors are sparse, so that some bounds are active at the minimum."""
    left, right = (np.maximum(random.normal(0.5, 1, shape), 0) for shape in [(8, 2), (2, 6)])
    matrix = left @ right + random.normal(0, 0.1, (8, 6))
    return np.ones(28) if ones else random.uniform(0.1, 1, 28), (matrix,)


def _quartic(x: Array, data: Any) -> Array:
    mixing, centre, offset = data
    return jnp.append((mixing @ (x - centre)) ** 2, offset)


def _draw_quartic(random: Random, offset: bool = False, origin: bool = False) -> Draw:
    mixing = np.eye(6) + random.normal(0, 0.25, (6, 6))
    centre = random.normal(0, 2, 6) * (not origin)
    return np.ones(6), (mixing, centre, offset * 10 ** random.uniform(-2, 1))


def _redundant(x: Array, data: Any) -> Array:
    """Only a product and a sum of the first four unknowns matter."""
    t, y = data
    return x[0] * x[1] * jnp.exp(-(x[2] + x[3]) * t) + x[4] - y


def _draw_redundant(random: Random, exact: bool = False) -> Draw:
    t = np.linspace(0, 4, 40)
    y = random.uniform(0.5, 5) * np.exp(-random.uniform(0.5, 3) * t) + random.uniform(-1, 1)
    y += random.normal(0, 10 ** random.uniform(-3, -1), 40) * (not exact)
    return np.exp(random.normal(0, 0.5, 5)), (t, y)


def _linear(x: Array, data: Any) -> Array:
    return data[0] @ x - data[1]


def _draw_collinear(random: Random) -> Draw:
    """The free directions are straight, and only rounding error varies along them."""
    rank = random.integers(1, 4)
    design = random.integers(-9, 10, (50, rank)) @ random.integers(-9, 10, (rank, 4))
    return np.ones(4), (design, random.normal(size=50))


def _squares(x: Array, data: Any) -> Array:
    """Squares keep the coefficients positive. Those that end at zero have no column of J there."""
    design, y, sizes, centre = data
    return design @ ((x - centre) / sizes) ** 2 - y


def _least_by_nnls(data: Any) -> float:
    return float(nnls(*data[:2])[1] ** 2)


def _draw_squares(random: Random, decades: float = 0, shift: float = 0) -> Draw:
    design = random.normal(size=(30, 3))
    y = design @ random.uniform(-2, 1, 3) + random.normal(0, 0.1, 30)
    sizes = 10 ** random.uniform(-decades, decades, 3)
    return np.ones(3), (design, y, sizes, shift * random.normal(size=3))


def _network(x: Array, data: Any) -> Array:
    """Six hidden units with weight decay, of which the data need only some."""
    inputs, y = data
    fit = jnp.tanh(inputs @ x[:18].reshape(3, 6)) @ x[18:]
    return jnp.mean((fit - y) ** 2) + 1e-3 * x @ x


def _draw_network(random: Random, ones: bool = False) -> Draw:
    inputs = np.c_[random.normal(size=(60, 2)), np.ones(60)]
    y = np.sin(inputs @ random.normal(size=3)) + random.normal(0, 0.1, 60)
    return np.ones(24) if ones else random.normal(0, 0.5, 24), (inputs, y)


_NETWORK = Model(_network)
_FACTOR, _LARGE_FACTOR = (
    Model(residuals=partial(_factor, rank), least=partial(_least_by_svd, rank)) for rank in (2, 3)
)
_NMF = Model(residuals=partial(_factor, 2), lower=0.0)
_QUARTIC, _REDUNDANT = Model(residuals=_quartic), Model(residuals=_redundant)
_SQUARES = Model(residuals=_squares, least=_least_by_nnls)
FAMILIES = {
    "factor": Family(_FACTOR, partial(_draw_factor, 6, 5, 2, "random")),
    "factor/same-start": Family(_FACTOR, partial(_draw_factor, 6, 5, 2, "same"), 0.5),
    "factor/U=0": Family(_FACTOR, partial(_draw_factor, 6, 5, 2, "U=0"), 0.5),
    "large-factor": Family(_LARGE_FACTOR, partial(_draw_factor, 20, 15, 3, "same"), 0.25),
    "nmf": Family(_NMF, _draw_nmf, 0.5),
    "nmf/ones": Family(_NMF, partial(_draw_nmf, ones=True), 0.25),
    "quartic": Family(_QUARTIC, _draw_quartic, 0.25),
    "quartic/offset": Family(_QUARTIC, partial(_draw_quartic, offset=True), 0.25),
    "quartic/origin": Family(_QUARTIC, partial(_draw_quartic, origin=True), 0.25),
    "redundant": Family(_REDUNDANT, _draw_redundant, 0.5),
    "redundant/exact": Family(_REDUNDANT, partial(_draw_redundant, exact=True), 0.25),
    "collinear": Family(Model(residuals=_linear), _draw_collinear, 0.5),
    "squares": Family(_SQUARES, _draw_squares, 0.25),
    "squares/far": Family(_SQUARES, partial(_draw_squares, decades=4), 0.5),
    "squares/shifted": Family(_SQUARES, partial(_draw_squares, shift=3), 0.25),
    "network": Family(_NETWORK, _draw_network, 0.25),
    "network/ones": Family(_NETWORK, partial(_draw_network, ones=True), 0.25),
}
