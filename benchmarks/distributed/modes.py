"""Global against local RML, on posteriors with poor local minima or with several true modes.

The prior is standard normal. In each problem the outputs depend nonlinearly on one or two
directions, and linearly on the others, so a dense grid gives each sample's global minimum, and
quadrature gives each mode's share of the posterior. An elementwise problem repeats one such
direction in every variable.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.distributed.minima import Inline
from jaxtrs import distributed

_REACH = 5.5  # of the grid, in deviations of the prior
_TOLERANCE = 0.01  # of a sample's objective, above its global minimum
_POLISHED = 3.0  # grid points within so much of the lowest are refined
_SEED = 1000  # constants are tuned on lower ones only
_SEARCHES: dict[str, dict[str, Any]] = {
    "local": {},
    "global": {"search": "global"},
    "asynchronous": {"search": "global", "asynchronous": True},
}


class Problem(NamedTuple):
    core: Callable[..., list[Any]]  # the outputs for the nonlinear directions, one an argument
    data: list[float]
    deviation: float  # of their noise
    directions: int = 1  # that are nonlinear
    n: int = 1
    divide: float = 0.0  # the first direction's value between the modes

    def rotation(self) -> np.ndarray:
        return np.linalg.qr(np.random.default_rng(0).normal(size=(self.n, self.n)))[0]

    def simulator(self) -> Callable[[np.ndarray], np.ndarray]:
        """Every second one of the other directions is measured too."""
        rotation, k = self.rotation(), self.directions

        def simulate(x: np.ndarray) -> np.ndarray:
            z = rotation @ x
            return np.r_[self.core(*z[:k]), z[k::2]]

        return simulate

    def sample(self, samples: int, seed: int, executor: Executor, **options: Any) -> Any:
        data = np.r_[self.data, np.zeros(len(range(self.directions, self.n, 2)))]
        problem = self.simulator(), np.zeros(self.n), 1.0, data, self.deviation**2
        return distributed.rml(*problem, samples=samples, seed=seed, executor=executor, **options)

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """Points in the nonlinear directions, and their outputs, one a column."""
        axis = np.linspace(-_REACH, _REACH, 20_001 if self.directions == 1 else 601)
        z = np.reshape(np.meshgrid(*[axis] * self.directions), (self.directions, -1))
        return z, np.array(self.core(*z))

    def minima(self, samples: int, seed: int) -> np.ndarray:
        """The least value of each sample's objective, for the draws that `rml` makes."""
        k, m = self.directions, len(self.data)
        prior, noise = (np.random.default_rng([seed, stream]) for stream in (1, 2))
        means = prior.standard_normal((samples, self.n)) @ self.rotation().T
        errors = self.deviation * noise.standard_normal((samples, m + len(range(k, self.n, 2))))
        linear = np.sum((means[:, k::2] - errors[:, m:]) ** 2, axis=1) / (1 + self.deviation**2)
        grid = self.grid()
        draws = zip(means[:, :k], self.data + errors[:, :m], strict=True)
        return linear + [self.minimum(mean, data, *grid) for mean, data in draws]

    def minimum(self, mean: np.ndarray, data: np.ndarray, z: np.ndarray, y: np.ndarray) -> float:
        def residuals(z: np.ndarray) -> np.ndarray:
            return np.r_[z - mean, (self.core(*z) - data) / self.deviation]

        values = np.sum((z.T - mean) ** 2, axis=1)
        values += np.sum((y.T - data) ** 2, axis=1) / self.deviation**2
        low = np.flatnonzero(values < values.min() + _POLISHED)
        starts, least = z.T[low[np.argsort(values[low])]], np.inf
        while len(starts):
            least = min(least, 2 * scipy.optimize.least_squares(residuals, starts[0]).cost)
            starts = starts[np.linalg.norm(starts - starts[0], axis=1) > 0.5]
        return least

    def share(self) -> float:
        """Of the posterior, beyond the divide."""
        z, y = self.grid()
        values = np.sum(z**2, axis=0) + np.sum((y.T - self.data) ** 2, axis=1) / self.deviation**2
        density = np.exp((values.min() - values) / 2)
        return float(density[z[0] > self.divide].sum() / density.sum())


class Elementwise(NamedTuple):
    """A problem of one variable, in each of n. Any combination of its basins is a basin."""

    part: Problem
    n: int

    @property
    def divide(self) -> float:
        return self.part.divide

    def rotation(self) -> np.ndarray:
        return np.eye(self.n)

    def sample(self, samples: int, seed: int, executor: Executor, **options: Any) -> Any:
        core, data, variance = self.part.core, self.part.data * self.n, self.part.deviation**2
        problem = (lambda x: core(x)[0]), np.zeros(self.n), 1.0, data, variance
        return distributed.rml(*problem, samples=samples, seed=seed, executor=executor, **options)

    def minima(self, samples: int, seed: int) -> np.ndarray:
        part, grid, shape = self.part, self.part.grid(), (samples * self.n, 1)
        means, errors = (np.random.default_rng([seed, k]).standard_normal(shape) for k in (1, 2))
        draws = zip(means, part.data + part.deviation * errors, strict=True)
        return np.reshape([part.minimum(*draw, *grid) for draw in draws], (samples, -1)).sum(axis=1)

    def share(self) -> float:
        return self.part.share()


_CUBIC = Problem(lambda a: [a**3 - 2 * a], [2.0], 0.2, divide=0.8)
_RARE = Problem(lambda a: [a**3 - 9 * a], [14.0], 0.5, divide=1.7)
_SQUARE = Problem(lambda a: [(a - 0.3) ** 2], [1.0], 0.1, divide=0.3)
_BENT = Problem(lambda a, b: [(a - 0.2) ** 2 + 0.4 * np.sin(b)], [1.5], 0.1, 2, 2, divide=0.2)
_SKEWED = Problem(
    lambda a, b: [np.logaddexp(a, -4 * a - 2.2) + 0.2 * np.sin(b)], [1.5], 0.05, 2, 2, divide=-0.2
)
_SINE = Problem(lambda a: [np.sin(3 * a)], [0.3], 0.1, divide=0.5)
PROBLEMS: dict[str, Problem | Elementwise] = {
    "cubic": _CUBIC,
    "cubic, n = 10": _CUBIC._replace(n=10),
    "rare basin": _RARE,
    "rare basin, n = 5": _RARE._replace(n=5),
    "waves": Problem(lambda a: [np.sin(3 * a), a / 5], [0.9, 0.15], 0.1, divide=1.5),
    "ripples": Problem(lambda a: [np.sin(5 * a) + 0.3 * a], [1.2], 0.05, divide=1.0),
    "tilted wells, n = 4": Problem(
        lambda a, b: [a**2, b**2, (a + b) / 3], [1.0, 1.0, 0.67], 0.1, 2, 4
    ),
    "square": _SQUARE,
    "square, n = 10": _SQUARE._replace(n=10),
    "bent modes": _BENT,
    "bent modes, n = 8": _BENT._replace(n=8),
    "skewed modes": _SKEWED,
    "skewed modes, n = 10": _SKEWED._replace(n=10),
    "phase, n = 6": Problem(lambda a: [np.sin(4 * a), np.cos(4 * a)], [0.6, -0.8], 0.1, n=6),
    "ring, n = 3": Problem(lambda a, b: [a**2 + b**2], [2.0], 0.1, 2, 3),
    "elementwise cubic, n = 5": Elementwise(_CUBIC, 5),
    "elementwise sine, n = 4": Elementwise(_SINE, 4),
}


def compare(quick: bool) -> list[dict[str, Any]]:
    samples, names = (10, ["cubic"]) if quick else (100, PROBLEMS)
    return [{"problem": name} | _measure(PROBLEMS[name], samples) for name in names]


def _measure(problem: Problem | Elementwise, samples: int) -> dict[str, Any]:
    minima = problem.minima(samples, _SEED)
    row: dict[str, Any] = {"true share": problem.share()}
    for name, options in _SEARCHES.items():
        run = problem.sample(samples, _SEED, Inline(), **options)
        row[f"{name} at minimum"] = float(np.mean(run.values < minima + _TOLERANCE))
        row[f"{name} share"] = float(np.mean(run.samples @ problem.rotation()[0] > problem.divide))
        row[f"{name} simulations"], row[f"{name} rounds"] = run.nsim, run.rounds
    return row
