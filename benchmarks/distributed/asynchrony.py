"""Wall time and busy workers, in rounds and without, when run times vary tenfold."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.distributed.minima import Inline
from benchmarks.distributed.problems import PROBLEMS, Problem
from benchmarks.distributed.saved import Saved
from jaxtrs import distributed

WORKERS = 24  # and as many starts
_SHORTEST = 0.05  # seconds that a simulation sleeps; log-uniform up to ten times that
_CASES = {
    "least_squares": ("wells", "tilted", "himmelblau", "sources"),
    "minimize": ("himmelblau", "camel"),
}


class Run(NamedTuple):
    minima: int
    simulations: int
    seconds: float
    slept: float  # by all the workers together


def table(saved: Saved, seeds: range, quick: bool) -> None:
    print("| Method | Problem | Minima | Simulations | Ratio | Seconds | Ratio | Busy |")
    print("|---|---|---|---|---|---|---|---|")
    for method, names in ({"least_squares": ["himmelblau"]} if quick else _CASES).items():
        for name in names:
            case, totals = (method, PROBLEMS[name], _SHORTEST / 10 if quick else _SHORTEST), []
            for mode in (False, True):
                key = f"{method}, {name}, asynchronous={mode}"
                runs = [saved.get(f"{key}, seed {s}", run, *case, mode, s) for s in seeds]
                totals.append(np.sum(runs, axis=0))
            minima, simulations, seconds, slept = np.transpose(totals)
            cells = [
                "{:.0f} → {:.0f}".format(*minima),
                "{:,.0f} → {:,.0f}".format(*simulations / len(seeds)),
                f"{simulations[1] / simulations[0]:.2f}",
                "{:.1f} → {:.1f}".format(*seconds / len(seeds)),
                f"{seconds[1] / seconds[0]:.2f}",
                "{:.0%} → {:.0%}".format(*slept / (WORKERS * seconds)),
            ]
            print(f"| {method} | {name} | {' | '.join(cells)} |")


def run(method: str, problem: Problem, shortest: float, asynchronous: bool, seed: int) -> Run:
    search, rng, pauses = getattr(distributed, method), np.random.default_rng(seed), []
    output = problem.simulate if method == "least_squares" else problem.scalar

    def simulate(x: np.ndarray) -> np.ndarray | float:
        pauses.append(pause := shortest * 10 ** rng.random())
        time.sleep(pause)
        return output(x)

    options = {"lower": np.full(problem.n, problem.lower), "upper": problem.upper, "seed": seed}
    search(output, 1, executor=Inline(), **options)  # so that compilation is not timed
    with ThreadPoolExecutor(WORKERS) as pool:
        begun = time.perf_counter()
        result = search(simulate, WORKERS, executor=pool, asynchronous=asynchronous, **options)
        seconds = time.perf_counter() - begun
    return Run(problem.count_minima(result.minima), result.nsim, seconds, sum(pauses))
