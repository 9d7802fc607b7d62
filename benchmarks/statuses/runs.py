"""Solving and judging one problem, or all those of a family.

>>> answer = solve("exps/same-start", "minimize", "float32", 3, history=True)  # doctest: +SKIP
>>> judge(rebuild("exps/same-start", 3), answer.x, "float32")  # doctest: +SKIP
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
from threadpoolctl import threadpool_limits

from benchmarks.statuses import cutest
from benchmarks.statuses.families import FAMILIES
from benchmarks.statuses.judge import judge
from benchmarks.statuses.problem import Problem
from benchmarks.statuses.solvers import ABLATED, SOLVERS, Answer, run_jaxtrs

Run = dict[str, Any]
Seed = int | str  # for CUTEst, the problem's name
_MOST_PROBLEMS_CACHED = 20  # hundreds of compiled programs use up the memory maps that Linux allows


@dataclasses.dataclass(frozen=True)
class Plan:
    precisions: list[str]
    first_seed: int
    runs: int  # of a family whose share is one
    peer_runs: int
    is_ablation: bool = False
    hessian: str | None = None


def rebuild(family: str, seed: Seed) -> Problem:
    if family in cutest.KINDS:
        return cutest.problem(family, seed)
    return FAMILIES[family].problem(seed)


def solve(family: str, entry: str, precision: str, seed: Seed, **options: Any) -> Answer:
    """One of the benchmark's runs. Options, which must be hashable, go to the solver."""
    return run_jaxtrs(rebuild(family, seed), entry, precision, **options)


def run_families(plan: Plan, families: list[str]) -> list[Run]:
    """Every run of these families, which are variants of one, and so share compiled programs."""
    runs = []
    # Handing each small factorisation to other threads costs more than doing it.
    with threadpool_limits(1):
        for family in families:
            peer_seeds = _seeds(plan, family, plan.peer_runs)
            for count, seed in enumerate(_seeds(plan, family, plan.runs), 1):
                solvers = list(SOLVERS) if seed in peer_seeds else ["jaxtrs"]
                solvers = list(ABLATED) if plan.is_ablation else solvers
                runs += _run_problem(family, seed, solvers, plan)
                if family in cutest.KINDS and count % _MOST_PROBLEMS_CACHED == 0:
                    jax.clear_caches()
    return runs


def _seeds(plan: Plan, family: str, runs: int) -> list[Seed]:
    if family in cutest.KINDS:
        return cutest.names(family)[: plan.runs] if runs else []  # few, so SciPy runs them all
    return list(range(plan.first_seed, plan.first_seed + math.ceil(runs * FAMILIES[family].share)))


def _run_problem(family: str, seed: Seed, solvers: list[str], plan: Plan) -> list[Run]:
    problem, runs = rebuild(family, seed), []
    entries, runners = (
        FAMILIES[family].entries if family in FAMILIES else ["Solver"],
        SOLVERS | ABLATED,
    )
    if plan.hessian:
        applies = problem.model.constraints is None and set(entries) != {"least_squares"}
        entries, runners["jaxtrs"] = (
            ["minimize"] * applies,
            partial(run_jaxtrs, hessian=plan.hessian),
        )
    for entry in entries:
        for precision in plan.precisions:
            judged = {}  # most rules leave most runs as they are
            for solver in solvers:
                answer = runners[solver](problem, entry, precision)
                if (end := answer.x.tobytes()) not in judged:
                    judged[end] = judge(problem, answer.x, precision)
                runs.append(
                    {"solver": solver, "family": family, "entry": entry, "precision": precision}
                    | {"seed": seed, "status": answer.status, "evaluations": answer.evaluations}
                    | judged[end]._asdict()
                )
    return runs
