"""The table and the performance profiles."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

Runs = dict[str, dict[str, dict[str, Any]]]  # by solver, then by problem


def table(runs: Runs) -> str:
    lines = ["| Solver | Solved | Evaluations over SciPy's | Lowest f |", "|---|---|---|---|"]
    for solver, own in runs.items():
        ratios = [
            run["evaluations"] / other["evaluations"]
            for name, run in own.items()
            if run["solved"] and (other := runs.get("SciPy", {}).get(name)) and other["solved"]
        ]
        cost = f"{np.exp(np.mean(np.log(ratios))):.2f}" if ratios else "-"
        solved = sum(run["solved"] for run in own.values())
        lowest = sum(_is_lowest(runs, name, run["f"]) for name, run in own.items())
        lines.append(f"| {solver} | {solved} of {len(own)} | {cost} | {lowest} |")
    return "\n".join(lines)


def totals(runs: Runs) -> str:
    """The table, and how the runs of jaxtrs ended. It names no problem."""
    return "\n\n".join([table(runs), *(f"{s}: {_endings(runs[s])}" for s in _with_statuses(runs))])


def unsolved(runs: Runs) -> str:
    """The names of the problems that jaxtrs did not solve."""
    lines = []
    for solver in _with_statuses(runs):
        names = [name for name, run in runs[solver].items() if not run["solved"]]
        lines.append(f"Not solved by {solver}: {' '.join(names) or 'none'}")
    return "\n".join(lines)


def draw_profiles(runs: Runs, path: Path) -> None:
    """Dolan and Moré's profiles: how many problems are solved within a factor of the best."""
    names = sorted(set.intersection(*map(set, runs.values())))
    costs = np.array(
        [
            [own[name]["evaluations"] if own[name]["solved"] else np.nan for name in names]
            for own in runs.values()
        ]
    )
    factors = np.geomspace(1, 32, 400)
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for solver, ratios in zip(runs, costs / np.fmin.reduce(costs), strict=True):
        axes.plot(factors, (ratios <= factors[:, None]).sum(1), label=solver)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="evaluations, over the fewest of any solver", xlim=(1, 32))
    axes.set(ylabel=f"problems solved, of {len(names)}")
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def _with_statuses(runs: Runs) -> list[str]:
    return [solver for solver in runs if solver in ("jaxtrs", "default-gtol")]


def _endings(own: dict[str, dict[str, Any]]) -> str:
    """How jaxtrs said that its runs ended, beside what the benchmark found."""
    counts = Counter((run["status"], run["solved"]) for run in own.values())
    return "; ".join(
        f"{count} {status}, {'solved' if solved else 'unsolved'}"
        for (status, solved), count in counts.most_common()
    )


def _is_lowest(runs: Runs, name: str, f: float) -> bool:
    best = np.fmin.reduce([own[name]["f"] for own in runs.values() if name in own])
    return bool(f <= best + 1e-6 * max(1, abs(best)))
