"""Small random fits with a known minimum, each with one thing that makes simulators hard."""

import warnings
import zlib
from collections.abc import Callable

import numpy as np

from benchmarks.distributed.minima import Inline
from benchmarks.distributed.realistic import Run, summary
from benchmarks.distributed.saved import Saved
from jaxtrs import distributed

HAZARDS = (
    "units, from near",
    "units, from ones",
    "units, from zero",
    "units and float32, from ones",
    "units and noise, from ones",
    "units, from nearly zero",
    "offsets",
    "zero answer",
    "logarithms",
    "float32",
    "five digits",
    "three digits",
    "noise",
    "noise, from the answer",
    "idle",
    "idle and noise",
    "failures",
    "failures and float32",
    "wall",
    "valley and noise",
    "valley and five digits",
    "valley and failures",
)
METHODS = ("least_squares", "minimize")
_BUDGET = 300  # simulations, times n + 1
_NOISE, _FAILING = 1e-4, 0.2
_EXCESS, _COARSE_EXCESS = 1e-3, 0.03  # over the least value, which is 1


class Case:
    """Its residuals are functions of u = (x − answer) / units, and least at u = 0."""

    def __init__(self, hazard: str, seed: int) -> None:
        self._hazard, self._rng = hazard, np.random.default_rng(seed)
        rng, n = self._rng, 2 + seed % 4
        self._matrix = rng.normal(size=(2 * n, n))
        self.units = 10 ** rng.uniform(-6, 6, n) if "units" in hazard else np.ones(n)
        if hazard == "logarithms":
            self.units = 10 ** rng.uniform(-2, 2, n)
        self.answer = self.units * rng.uniform(0.5, 2, n)
        self.answer += 10 ** rng.uniform(2, 5, n) * (hazard == "offsets")
        self.start = self.answer + self.units * rng.uniform(-0.4, 1, n)
        if hazard == "zero answer":
            self.answer[0] = 0
        origin = "ones" if hazard == "logarithms" else hazard.partition(", from ")[2]
        starts = {
            "ones": 1,
            "zero": 0,
            "nearly zero": 1e-14 * self.units,
            "the answer": self.answer,
        }
        self.start = np.full(n, starts.get(origin, self.start), float)
        if "idle" in hazard:
            self.start = np.append(self.start, 10 ** rng.uniform(-7, 3))
        way = self.start[:n] - self.answer
        self._normal = np.linalg.qr(np.c_[way, rng.normal(size=n)])[0][:, 1]

    def exact(self, x: np.ndarray) -> np.ndarray:
        x = x[: len(self.answer)]
        if self._hazard == "logarithms":
            return np.append(self._matrix @ (x / (x + self.answer) - 0.5) * 10, 1)
        if "valley" in self._hazard:
            u = 2 * (x - self.answer)
            return np.r_[10 * (u[1:] - u[:-1] * (1 + u[:-1] / 2)), u[0], 1]
        v = self._matrix @ ((x - self.answer) / self.units)
        return np.append(v + np.tanh(v) / 2, 1)

    def simulate(self, combine: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        hazard, y = self._hazard, combine(self.exact(x))
        if "failures" in hazard and zlib.crc32(x.tobytes()) < _FAILING * 2**32:
            return y * np.nan
        if hazard == "wall" and self._normal @ (x - self.answer) > 0.01:
            return y * np.nan
        if "noise" in hazard:
            return y * (1 + _NOISE * self._rng.standard_normal(np.shape(y)))
        if "digits" in hazard:
            form = ".4e" if "five" in hazard else ".2e"
            return np.vectorize(lambda value: float(format(value, form)))(y)
        return np.float32(y) if "float32" in hazard else y


def table(saved: Saved, seeds: range, quick: bool) -> None:
    print("| Hazard | Method | Solved | True converged | False | Simulations | Farthest |")
    print("|---" * 7 + "|")
    for hazard in HAZARDS[:1] if quick else HAZARDS:
        for method in METHODS:
            runs = [saved.get(f"{hazard}, {method}, {s}", run, hazard, method, s) for s in seeds]
            print(f"| {hazard} | `{method}` | {summary(runs)} |")


def search(case: Case, method: str, seed: int, **options: object) -> distributed.Result:
    combine = (lambda r: r) if method == "least_squares" else (lambda r: r @ r)
    options = {"max_simulations": _BUDGET * (len(case.start) + 1), "seed": seed, **options}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        return getattr(distributed, method)(
            lambda x: case.simulate(combine, x), case.start, executor=Inline(), **options
        )


def run(hazard: str, method: str, seed: int) -> Run:
    """An idle variable must come back as it began."""
    case = Case(hazard, seed)
    n, log = len(case.answer), range(len(case.answer)) if hazard == "logarithms" else None
    result = search(case, method, seed, log=log)
    excess = _COARSE_EXCESS if hazard == "three digits" else _EXCESS
    is_minimum = bool(np.sum(case.exact(result.x) ** 2) <= 1 + excess)
    is_solved = is_minimum and np.array_equal(result.x[n:], case.start[n:])
    sizes = np.maximum(abs(case.start[:n]), abs(case.answer))
    farthest = float(np.max(abs(result.simulations.x[:, :n]) / sizes))
    return Run(bool(result.success), is_minimum, is_solved, result.nsim, farthest)
