"""Calibrations and designs from one start: is "converged" true, and what does it cost?"""

import functools
import warnings
from typing import Any, NamedTuple

import dfols
import numpy as np
import scipy.optimize

import jaxtrs
from benchmarks.distributed.calibrations import FAMILIES, Calibration, calibration
from benchmarks.distributed.designs import DESIGNS, Design
from benchmarks.distributed.minima import Inline
from benchmarks.distributed.saved import Saved
from jaxtrs import distributed

_BUDGET = 200  # simulations, times n + 1
_CHI_SQUARE = 1.0  # above the least: the answer is within about one standard error
_COST = 1e-4  # above the least, as a share of it
_VIOLATION = 1e-6  # as a share of a limit's change over the variables' own sizes
_POSITIVE = 1e-6  # times the start: the lower bound of DFO-LS, where there is no other


class Run(NamedTuple):
    is_claimed: bool  # whether the method reported success
    is_minimum: bool  # a local one
    is_solved: bool  # whether that is the lowest known
    simulations: int
    farthest: float  # the largest variable of any simulation, over its start or its true value


def table(saved: Saved, seeds: range, quick: bool) -> None:
    print("| Family | Method | Solved | True converged | False | Simulations | Farthest |")
    print("|---" * 7 + "|")
    for name in ["runoff"] if quick else [*FAMILIES, *DESIGNS]:
        for method in ("jaxtrs", "DFO-LS" if name in FAMILIES else "COBYQA"):
            runs = [saved.get(f"{name}, {method}, seed {s}", run, name, method, s) for s in seeds]
            print(f"| {name} | {method} | {summary(runs)} |")


def summary(runs: list[Run]) -> str:
    claimed, minimum, solved, simulations, farthest = np.array(runs, float).T
    counts = f"{solved.sum():.0f} | {claimed @ minimum:.0f} | {claimed @ (1 - minimum):.0f}"
    return f"{counts} | {simulations.mean():.0f} | {farthest.max():.2g}"


def run(name: str, method: str, seed: int) -> Run:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if name in FAMILIES:
            case = calibration(name, seed)
            x, is_claimed, points = (fit if method == "jaxtrs" else _dfols)(case, seed)
            verdict, sizes = _judge_fit(case, x), np.maximum(case.start, case.truth)
        else:
            design, start = DESIGNS[name], DESIGNS[name].start(seed)
            x, is_claimed, points = (solve if method == "jaxtrs" else _cobyqa)(design, start, seed)
            verdict, sizes = _judge_design(design, x), np.maximum(start, x)
    return Run(bool(is_claimed), *verdict, len(points), float(np.max(np.abs(points) / sizes)))


def fit(case: Calibration, seed: int) -> tuple[np.ndarray, bool, Any]:
    options = _options(case, len(case.start), seed)
    result = distributed.least_squares(case.residuals, case.start, **options)
    return result.x, result.success, result.simulations.x


def solve(design: Design, start: np.ndarray, seed: int) -> tuple[np.ndarray, bool, Any]:
    result = distributed.minimize(
        design.simulate,
        start,
        objective=_cost,
        constraints=jaxtrs.Constraint(_limits, upper=0),
        **_options(design, len(start), seed),
    )
    return result.x, result.success, result.simulations.x


def _cost(_: Any, y: Any) -> Any:
    return y[0]


def _limits(_: Any, y: Any) -> Any:
    return y[1:]


def _options(case: Calibration | Design, n: int, seed: int) -> dict[str, Any]:
    box = {"lower": case.lower, "upper": case.upper}
    return {**box, "max_simulations": _BUDGET * (n + 1), "executor": Inline(), "seed": seed}


def _dfols(case: Calibration, seed: int) -> tuple[np.ndarray, bool, Any]:
    """It has no scale of its own and cannot go round failures, so it gets a scale and bounds."""
    n, points = len(case.start), []

    def residuals(u: np.ndarray) -> np.ndarray:
        points.append(u * case.start)
        return case.residuals(points[-1])

    lower, upper = (side / case.start for side in _sides(case))
    np.random.seed(seed)
    found = dfols.solve(
        residuals, np.ones(n), bounds=(lower, upper), maxfun=_BUDGET * (n + 1), do_logging=False
    )
    return found.x * case.start, found.flag == found.EXIT_SUCCESS, points


def _sides(case: Calibration) -> tuple[np.ndarray, np.ndarray]:
    if case.upper is None:
        return _POSITIVE * case.start, case.start / _POSITIVE**2
    return case.lower, case.upper


def _cobyqa(design: Design, start: np.ndarray, _: int) -> tuple[np.ndarray, bool, Any]:
    """In the published units it solves next to none. So it is given sizes, of x and each output."""
    sizes, points = _sizes(design, start), []

    @functools.cache
    def simulate(*u: float) -> np.ndarray:
        points.append(np.array(u) * start)
        return design.simulate(points[-1]) / sizes

    found = scipy.optimize.minimize(
        lambda u: simulate(*u)[0],
        np.ones(len(start)),
        method="COBYQA",
        bounds=scipy.optimize.Bounds(design.lower / start, design.upper / start),
        constraints=scipy.optimize.NonlinearConstraint(lambda u: simulate(*u)[1:], -np.inf, 0),
        options={"maxfev": _BUDGET * (len(start) + 1), "initial_tr_radius": 0.1},
    )
    return found.x * start, found.success, points


def _sizes(design: Design, x: np.ndarray) -> np.ndarray:
    """Of each output: its change over the variables' own sizes."""
    return np.abs(scipy.optimize.approx_fprime(x, design.simulate, 1e-7 * x) * x).sum(axis=1)


def _judge_fit(case: Calibration, x: np.ndarray) -> tuple[bool, bool]:
    """By SciPy on the exact model, from the truth and from x. Either model's χ² at x will do."""

    def least_from(start: np.ndarray) -> float:
        lower, upper = np.log(_sides(case))
        found = scipy.optimize.least_squares(
            lambda u: np.nan_to_num(case.residuals(np.exp(u), exact=True), nan=1e6),
            np.clip(np.log(start), lower, upper),
            bounds=(lower, upper),
            diff_step=1e-6,
            ftol=1e-4,
        )
        return 2 * found.cost

    value = np.fmin(*(np.sum(case.residuals(x, exact) ** 2) for exact in (False, True)))
    is_solved = bool(value <= least_from(case.truth) + _CHI_SQUARE)
    return is_solved or bool(value <= least_from(x) + _CHI_SQUARE), is_solved


def _judge_design(design: Design, x: np.ndarray) -> tuple[bool, bool]:
    """By SLSQP from x, with each variable in its own size and each limit in its change."""
    y, sizes = design.simulate(x), _sizes(design, x)
    if np.any(y[1:] > _VIOLATION * sizes[1:]):
        return False, False
    found = scipy.optimize.minimize(
        lambda u: design.simulate(u * x)[0] / y[0],
        np.ones(len(x)),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(design.lower / x, design.upper / x),
        constraints={"type": "ineq", "fun": lambda u: -design.simulate(u * x)[1:] / sizes[1:]},
        options={"ftol": 1e-10},
    )
    is_solved = bool(y[0] <= (1 + _COST) * design.least)
    return is_solved or bool(found.fun > 1 - _COST), is_solved
