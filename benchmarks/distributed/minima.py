"""Minima found and simulations spent: shared threads against independent runs of a peer."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import dfols
import numpy as np
import scipy.optimize

from benchmarks.distributed.problems import PROBLEMS, Problem
from benchmarks.distributed.saved import Saved
from jaxtrs import distributed

# As fractions of the box's width. The first is jaxtrs's own; the last is ten times its default,
# which saves the peers simulations and still places their minima well enough to be counted.
FIRST_RADIUS, LAST_RADIUS = 0.1, 1e-5
# Each peer, with the methods that see what it sees.
_CONTESTS = {
    "dfols": ("gauss-newton", "gauss-newton/no restarts"),
    "cobyqa": ("lbfgs", "lbfgs/no restarts"),
}


class Score(NamedTuple):
    minima: int
    simulations: int
    rounds: int


class Inline(Executor):
    """Simulates in the caller, since only counts matter here."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(function(*args, **kwargs))
        return future


def table(saved: Saved, seeds: range, quick: bool) -> None:
    def total(method: str, name: str) -> np.ndarray:
        problem = PROBLEMS[name]
        scores = [
            saved.get(f"{name}, {method}, seed {s}", score, method, problem, s) for s in seeds
        ]
        return np.sum(scores, axis=0)

    print(f"| Problem | Method | Minima in {len(seeds)} seeds | Simulations | Ratio | Rounds |")
    print("|---|---|---|---|---|---|")
    for peer, ours in _CONTESTS.items():
        for name in ["himmelblau"] if quick else PROBLEMS:
            if peer == "dfols" and not PROBLEMS[name].has_residuals:
                continue
            for method in (peer, *ours):
                found, simulations, rounds = total(method, name)
                ratio = simulations / total(peer, name)[1]
                means = f"{simulations / len(seeds):,.0f} | {ratio:.2f} | {rounds / len(seeds):.0f}"
                print(f"| {name} | {method} | {found} | {means} |")


def score(method: str, problem: Problem, seed: int) -> Score:
    """`method` is "dfols", "cobyqa", "gauss-newton", or a `hessian` of `minimize`.

    The last two may end in "/no restarts".
    """
    starts = problem.starts(seed)
    if method in _PEERS:
        return _independent(_PEERS[method], problem, starts)
    options = {"lower": problem.lower, "upper": problem.upper, "executor": Inline(), "seed": seed}
    method, _, plain = method.partition("/")
    options["restarts"] = 0 if plain else None
    if method == "gauss-newton":
        result = distributed.least_squares(problem.simulate, starts, **options)
    else:
        result = distributed.minimize(problem.scalar, starts, hessian=method, **options)
    return Score(problem.count_minima(result.minima), result.nsim, result.rounds)


class _Run(NamedTuple):
    x: np.ndarray
    simulations: int
    parallel: int  # the first so many could have been one round


def _independent(peer: Callable[..., _Run], problem: Problem, starts: np.ndarray) -> Score:
    """With a worker for each run, the rounds are those of the longest."""
    runs = [peer(problem, start, problem.upper - problem.lower) for start in starts]
    return Score(
        problem.count_minima(np.array([run.x for run in runs])),
        sum(run.simulations for run in runs),
        max(run.simulations - run.parallel + 1 for run in runs),
    )


def _dfols(problem: Problem, start: np.ndarray, width: float) -> _Run:
    result = dfols.solve(
        problem.simulate,
        start,
        bounds=(np.full(problem.n, float(problem.lower)), np.full(problem.n, float(problem.upper))),
        rhobeg=FIRST_RADIUS * width,
        rhoend=LAST_RADIUS * width,
        do_logging=False,
    )
    return _Run(result.x, result.nf, problem.n + 1)


def _cobyqa(problem: Problem, start: np.ndarray, width: float) -> _Run:
    result = scipy.optimize.minimize(
        problem.scalar,
        start,
        method="COBYQA",
        bounds=[(problem.lower, problem.upper)] * problem.n,
        options={
            "initial_tr_radius": FIRST_RADIUS * width,
            "final_tr_radius": LAST_RADIUS * width,
        },
    )
    return _Run(result.x, result.nfev, 2 * problem.n + 1)


_PEERS = {"dfols": _dfols, "cobyqa": _cobyqa}
