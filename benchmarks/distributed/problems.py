"""Problems with many minima, and a judge of which minima a method has found."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.optimize


@dataclass(frozen=True)
class Problem:
    """`simulate` returns residuals or a number, on the cube [lower, upper]ⁿ."""

    simulate: Callable[[np.ndarray], Any]
    n: int
    lower: float
    upper: float
    threads: int

    @property
    def has_residuals(self) -> bool:
        return np.ndim(self.simulate(np.zeros(self.n))) == 1

    def scalar(self, x: np.ndarray) -> float:
        y = self.simulate(x)
        return float(y @ y if np.ndim(y) else y)

    def starts(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).uniform(self.lower, self.upper, (self.threads, self.n))

    def count_minima(self, points: np.ndarray, tolerance: float = 1e-3) -> int:
        """How many distinct local minima have one of the points within `tolerance`.

        A point counts if a tight local search, begun just beside it, stays that near. Beginning
        beside it lets the search slide off a saddle, and exposes a plateau.
        """
        rng = np.random.default_rng(0)
        found: list[np.ndarray] = []
        for x in points:
            nudged = x + 3 * tolerance * rng.choice([-1, 1], self.n)
            minimum = scipy.optimize.minimize(
                lambda t, x=x: self.scalar(x + tolerance * t),  # so that its first step is short
                (np.clip(nudged, self.lower, self.upper) - x) / tolerance,
                method="L-BFGS-B",
                jac="3-point",
                bounds=np.column_stack([self.lower - x, self.upper - x]) / tolerance,
                options={"ftol": 0, "gtol": 0, "maxiter": 200, "finite_diff_rel_step": 1e-2},
            )
            polished = x + tolerance * minimum.x
            is_new = all(np.linalg.norm(polished - other) > 10 * tolerance for other in found)
            if np.linalg.norm(polished - x) <= tolerance and is_new:
                found.append(polished)
        return len(found)


def _rotation(n: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(n).normal(size=(n, n))).Q


def _wells() -> Problem:
    """Three double wells and a chain of seven variables, rotated: 8 minima, all zero."""
    Q, weights = _rotation(10), np.linspace(1, 3, 10)

    def residuals(x: np.ndarray) -> np.ndarray:
        t = Q @ x
        return weights * np.concatenate([t[:3] ** 2 - 1, t[3:] - 0.3 * np.sin(t[2:-1])])

    return Problem(residuals, 10, -2, 2, threads=32)


def _tilted() -> Problem:
    """Four tilted double wells, rotated: 16 minima of different depths."""
    Q, tilts = _rotation(4), np.linspace(0.2, 0.5, 4)

    def residuals(x: np.ndarray) -> np.ndarray:
        t = Q @ x
        return np.concatenate([t**2 - 1, tilts * (t - 1)])

    return Problem(residuals, 4, -2, 2, threads=48)


def _himmelblau() -> Problem:
    """4 minima, all zero."""
    return Problem(lambda x: np.array([x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7]), 2, -5, 5, 16)


def _sources() -> Problem:
    """Locate three equal sources from noisy readings at 25 sensors: any order of them fits."""
    rng = np.random.default_rng(0)
    sensors = np.mgrid[-1:1:5j, -1:1:5j].reshape(2, -1).T

    def readings(x: np.ndarray) -> np.ndarray:
        squares = ((sensors[:, None] - x.reshape(3, 2)) ** 2).sum(axis=2)
        return (1 / (0.3 + squares)).sum(axis=1)

    data = readings(np.array([-0.6, -0.4, 0.5, -0.3, 0.1, 0.6])) + 0.05 * rng.normal(size=25)
    return Problem(lambda x: readings(x) - data, 6, -1, 1, threads=32)


def _trigonometric() -> Problem:
    """Random sums of sines and cosines, after Fletcher and Powell. Some minima lie on bounds."""
    rng = np.random.default_rng(0)
    A, B = rng.uniform(-1, 1, (2, 8, 4))
    solution = rng.uniform(-2, 2, 4)
    data = A @ np.sin(solution) + B @ np.cos(solution)
    return Problem(lambda x: A @ np.sin(x) + B @ np.cos(x) - data, 4, -np.pi, np.pi, threads=32)


def _camel() -> Problem:
    """The six-hump camel: 6 minima, four of them shallow."""

    def height(x: np.ndarray) -> float:
        a, b = x
        return (4 - 2.1 * a**2 + a**4 / 3) * a**2 + a * b + 4 * (b**2 - 1) * b**2

    return Problem(height, 2, -2, 2, threads=32)


def _craters() -> Problem:
    """Ten craters at random places, after Shekel."""
    rng = np.random.default_rng(0)
    centres, widths = rng.uniform(1, 9, (10, 4)), rng.uniform(0.3, 1, 10)
    return Problem(lambda x: -np.sum(1 / (((x - centres) ** 2).sum(axis=1) + widths)), 4, 0, 10, 32)


PROBLEMS = {
    "wells": _wells(),
    "tilted": _tilted(),
    "himmelblau": _himmelblau(),
    "sources": _sources(),
    "trigonometric": _trigonometric(),
    "camel": _camel(),
    "craters": _craters(),
}
