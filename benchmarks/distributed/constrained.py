"""With simulated constraints: shared threads against independent runs of COBYQA."""

import functools

import numpy as np
import scipy.optimize

import jaxtrs
from benchmarks.distributed.constrained_problems import CONSTRAINED, FEASIBLE, Problem
from benchmarks.distributed.minima import FIRST_RADIUS, LAST_RADIUS, Inline
from benchmarks.distributed.saved import Saved
from jaxtrs import distributed


def table(saved: Saved, seeds: range, quick: bool) -> None:
    print("| Problem | Minima: COBYQA | jaxtrs | both | Infeasible: COBYQA | jaxtrs ", end="")
    print("| Simulations: COBYQA | jaxtrs | Ratio |\n" + "|---" * 9 + "|")
    for name in ["ripples"] if quick else CONSTRAINED:
        problem, totals = CONSTRAINED[name], np.zeros(7)
        for seed in seeds:
            theirs = saved.get(f"{name}, cobyqa, seed {seed}", cobyqa, problem, seed)
            ours = saved.get(f"{name}, jaxtrs, seed {seed}", threads, problem, seed)
            both = len(problem.minima_among(np.array(theirs["minima"] + ours["minima"])))
            counts = len(theirs["minima"]), len(ours["minima"])
            costs = [run[key] for key in ("infeasible", "simulations") for run in (theirs, ours)]
            totals += [*counts, sum(counts) - both, *costs]
        totals[-2:] /= len(seeds)
        cells = " | ".join(f"{total:,.0f}" for total in totals)
        label = f"{name} ({problem.n}, {len(problem.floors)}, {problem.threads})"
        print(f"| {label} | {cells} | {totals[-1] / totals[-2]:.2f} |")


def threads(problem: Problem, seed: int) -> dict:
    result = distributed.minimize(
        problem.in_cube,
        problem.starts(seed),
        objective=lambda x, y: y[0],
        constraints=jaxtrs.Constraint(lambda x, y: y[1:], problem.floors, 0),
        lower=0,
        upper=1,
        executor=Inline(),
        seed=seed,
    )
    return _judged(problem, result.minima, result.nsim)


def cobyqa(problem: Problem, seed: int) -> dict:
    """The objective and the constraints at one point count as one simulation."""
    reported, simulations = [], 0
    for start in problem.starts(seed):
        simulate = functools.cache(lambda *u: problem.in_cube(np.array(u)))
        result = scipy.optimize.minimize(
            lambda u, simulate=simulate: simulate(*u)[0],
            start,
            method="COBYQA",
            bounds=[(0, 1)] * problem.n,
            constraints=scipy.optimize.NonlinearConstraint(
                lambda u, simulate=simulate: simulate(*u)[1:], problem.floors, 0
            ),
            options={"initial_tr_radius": FIRST_RADIUS, "final_tr_radius": LAST_RADIUS},
        )
        reported.append(result.x)
        simulations += result.nfev
    return _judged(problem, np.array(reported), simulations)


def _judged(problem: Problem, points: np.ndarray, simulations: int) -> dict:
    return {
        "minima": [u.tolist() for u in problem.minima_among(points)],
        "infeasible": sum(problem.distance_outside(u) > FEASIBLE for u in points),
        "simulations": simulations,
    }
