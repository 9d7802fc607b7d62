"""The table of problems solved."""

import numpy as np

from benchmarks.saved import Run

Runs = dict[str, dict[str, Run]]  # by solver, then by problem


def is_answer(runs: Runs, solver: str, name: str) -> bool:
    """A KKT point, or a feasible point as low as the lowest KKT point that anyone found."""
    run = runs[solver][name]
    known = [own[name]["f"] for own in runs.values() if own[name]["is_kkt"]]
    is_low = bool(known) and run["f"] <= min(known) + 1e-6 * max(1, abs(min(known)))
    return run["is_kkt"] or (run["is_feasible"] and is_low)


def table(runs: Runs) -> str:
    lines = ["| Solver | Solved | False successes | Evaluations over SLSQP's |", "|---" * 4 + "|"]
    notes = []
    for solver, own in runs.items():
        unsolved = [name for name in own if not is_answer(runs, solver, name)]
        false = [name for name in own if own[name]["success"] and not is_answer(runs, solver, name)]
        ratios = [
            run["evaluations"] / runs["SLSQP"][name]["evaluations"]
            for name, run in own.items()
            if run["evaluations"] and is_answer(runs, solver, name) and is_answer(runs, "SLSQP", name)
        ]
        cost = f"{np.exp(np.mean(np.log(ratios))):.2f}" if ratios else "-"
        lines.append(
            f"| {solver} | {len(own) - len(unsolved)} of {len(own)} | {len(false)} | {cost} |"
        )
        notes.append(
            f"{solver} left unsolved: {' '.join(unsolved)}\nIts false successes: {' '.join(false)}"
        )
    return "\n".join([*lines, "", *notes])
