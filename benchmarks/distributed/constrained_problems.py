"""Problems whose constraints are simulated, and a judge of which minima a method has found."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from benchmarks.distributed.problems import PROBLEMS

FEASIBLE = 1e-6  # the largest violation that the judge accepts, as a distance in widths of the box


@dataclass(frozen=True)
class Problem:
    """`simulate` returns f, and then the constraints: `equalities` of c = 0, and the rest c ≤ 0."""

    simulate: Callable[[np.ndarray], ArrayLike]
    lower: ArrayLike
    upper: ArrayLike
    threads: int
    equalities: int = 0

    @property
    def n(self) -> int:
        return len(self.lower)

    @property
    def floors(self) -> np.ndarray:
        """The constraints' lower sides."""
        count = len(self.in_cube(np.full(self.n, 0.5))) - 1
        return np.where(np.arange(count) < self.equalities, 0, -np.inf)

    def in_cube(self, u: np.ndarray) -> np.ndarray:
        """The simulator on the unit cube, so that every method gets the same scaling."""
        return np.asarray(
            self.simulate(self.lower + u * np.subtract(self.upper, self.lower)), float
        )

    def starts(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).random((self.threads, self.n))

    def minima_among(self, points: np.ndarray, tolerance: float = 1e-3) -> list[np.ndarray]:
        """The distinct local minima that have a feasible one of the points within `tolerance`."""
        found: list[np.ndarray] = []
        for u in points:
            if self.distance_outside(u) <= FEASIBLE:
                polished = self._polish(u, tolerance)
                is_new = all(np.linalg.norm(polished - other) > 10 * tolerance for other in found)
                if np.linalg.norm(polished - u) <= tolerance and is_new:
                    found.append(polished)
        return found

    def distance_outside(self, u: np.ndarray) -> float:
        c = self.in_cube(u)[1:]
        return float(np.max(np.abs(c - np.clip(c, self.floors, 0)) / self._slopes(u)[1:]))

    def _slopes(self, u: np.ndarray) -> np.ndarray:
        jacobian = scipy.optimize.approx_fprime(u, self.in_cube, 1e-3)
        return np.maximum(np.linalg.norm(jacobian, axis=1), 1e-300)

    def _polish(self, u: np.ndarray, tolerance: float) -> np.ndarray:
        """SLSQP from just beside u, so that it slides off a saddle, and with a short first step."""
        nudge = 3 * np.random.default_rng(0).choice([-1, 1], self.n)
        units, base = tolerance * self._slopes(u), self.in_cube(u)[0]

        def scaled(t: np.ndarray) -> np.ndarray:
            return self.in_cube(u + tolerance * t) / units

        lower, upper = np.maximum(-u / tolerance, -10), np.minimum((1 - u) / tolerance, 10)
        result = scipy.optimize.minimize(
            lambda t: scaled(t)[0] - base / units[0],
            np.clip(nudge, lower, upper),
            method="SLSQP",
            jac="3-point",
            bounds=np.column_stack([lower, upper]),
            constraints=[
                {"type": "eq", "fun": lambda t: scaled(t)[1 : 1 + self.equalities]},
                {"type": "ineq", "fun": lambda t: -scaled(t)[1 + self.equalities :]},
            ],
            options={"ftol": 1e-12, "maxiter": 200, "finite_diff_rel_step": 1e-2},
        )
        return u + tolerance * result.x


def _from(
    name: str, constraints: Callable[[np.ndarray], ArrayLike], equalities: int = 0
) -> Problem:
    """A problem of `problems`, with constraints that cut off some of its minima."""
    base = PROBLEMS[name]
    sides = np.full(base.n, float(base.lower)), np.full(base.n, float(base.upper))
    return Problem(
        lambda x: np.r_[base.scalar(x), constraints(x)], *sides, base.threads, equalities
    )


def _islands(x: np.ndarray) -> list[float]:
    """Gomez and Levy's problem: the six-hump camel on some twenty islands."""
    a, b = x
    return [PROBLEMS["camel"].scalar(x), 2 * np.sin(2 * np.pi * b) ** 2 - np.sin(4 * np.pi * a)]


def _ripples(x: np.ndarray) -> list[float]:
    """Gramacy's problem: a linear cost over a wavy boundary, with 3 minima."""
    a, b = x
    return [a + b, 1.5 - a - 2 * b - np.sin(2 * np.pi * (a**2 - 2 * b)) / 2, a**2 + b**2 - 1.5]


def _hs71(x: np.ndarray) -> list[float]:
    """Hock and Schittkowski's problem 71, with an equality."""
    return [x[0] * x[3] * x[:3].sum() + x[2], x @ x - 40, 25 - x.prod()]


def _hs100(x: np.ndarray) -> list[float]:
    """Their problem 100, which has one minimum."""
    a, b, c, d, e, f, g = x
    squares = (a - 10) ** 2 + 5 * (b - 12) ** 2 + 3 * (d - 11) ** 2 + 7 * f**2
    return [
        squares + c**4 + 10 * e**6 + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    ]


def _spring(x: np.ndarray) -> list[float]:
    """The lightest coil spring that meets limits on deflection, stress, surge and size."""
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return [
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    ]


def _tank(x: np.ndarray) -> np.ndarray:
    """The most inflow, by six valve settings in turn, with a limit on the level at 60 times."""
    level, levels = 0.2, []
    for opening in np.repeat(x, 10):
        level += 0.1 * (opening**2 - np.sqrt(max(level, 0)) / 2 + 0.05)
        levels.append(level)
    return np.r_[-np.linspace(1.5, 1, 6) @ x, np.array(levels) - 1]


CONSTRAINED = {
    "islands": Problem(_islands, [-1, -1], [1, 1], 32),
    "ripples": Problem(_ripples, [0, 0], [1, 1], 16),
    "himmelblau": _from("himmelblau", lambda x: [x @ x - 14, x[0] - x[1] ** 2 - 2]),
    "tilted": _from("tilted", lambda x: [x @ x + 0.3 * np.sin(x.sum()) - 3], equalities=1),
    "wells": _from("wells", lambda x: [x @ x - 2.5, np.sin(x[0]) + x[1] * x[2] - 0.2]),
    "hs71": Problem(_hs71, [1] * 4, [5] * 4, 16, equalities=1),
    "hs100": Problem(_hs100, [-5] * 7, [5] * 7, 8),
    "spring": Problem(_spring, [0.05, 0.25, 2], [0.2, 1.3, 15], 8),
    "tank": Problem(_tank, [0] * 6, [1.5] * 6, 8),
}
