"""The results as Markdown tables, with the paper's figures in brackets, and as Figure 1."""

import statistics
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import cost_model
from benchmarks.paper import solves, steps

Entry = dict[str, float]


def solve_tables(name: str, entries: dict[int, dict[str, Entry]]) -> str:
    """`entries[n][solver]` comes from `solves.measure`."""
    experiment, labels = solves.EXPERIMENTS[name], [solver.upper() for solver in solves.SOLVERS]
    work, ends = [], []
    for n, row in entries.items():
        paper, seconds = experiment.rows[n], {solver: row[solver]["seconds"] for solver in row}
        counts = [_beside(row[solver]["iterations"], getattr(paper, solver)) for solver in row]
        speed_ups = [
            _beside(_figure(seconds[dense] / seconds["mil"]), getattr(paper, f"over_{dense}"))
            for dense in ("dnr", "diq")
        ]
        work.append([n, *counts, *(_figure(1e3 * time) for time in seconds.values()), *speed_ups])
        ends.append([n, *(f"{entry[key]:.1e}" for key in "fg" for entry in row.values())])
    compiling = ", ".join(
        f"{statistics.median(row[solver]['compile_seconds'] for row in entries.values()):.1f} s "
        f"for {solver.upper()}"
        for solver in solves.SOLVERS
    )
    work_columns = [f"{label} {unit}" for unit in ("steps", "ms") for label in labels]
    return "\n\n".join(
        [
            f"## {name}\n\nThe paper's figures are in brackets.",
            _table(["n", *work_columns, "Speed-up over DNR", "Speed-up over DIQ"], work),
            _table(["n", *(f"{label} {end}" for end in ("f", "‖g‖") for label in labels)], ends),
            f"In the paper, {experiment.ends}.\nMedian time to compile, apart: {compiling}.",
        ]
    )


def step_table(entries: dict[tuple[int, int], Entry]) -> str:
    """`entries[n, m]` comes from `steps.measure`."""
    rows = []
    for (n, m), seconds in entries.items():
        row: list[object] = [n, m]
        for panel, k in steps.TRIES.items():
            small, dense = seconds[f"mil {panel}"], seconds[f"dnr {panel}"]
            row += map(_figure, (1e6 * small, 1e6 * dense, dense / small, cost_model.beta(n, m, k)))
        rows.append(row)
    columns = [c for panel in steps.TRIES for c in (f"MIL µs, {panel}", "DNR µs", "Ratio", "β")]
    return "## One step\n\n" + _table(["n", "m", *columns], rows)


def draw_figure_1(entries: dict[tuple[int, int], Entry], path: Path) -> None:
    figure, sizes = Figure(figsize=(9, 3.8), layout="constrained"), np.geomspace(10, 3000)
    for axes, (panel, k) in zip(
        figure.subplots(1, 2, sharey=True), steps.TRIES.items(), strict=True
    ):
        for m in sorted({m for _, m in entries}):
            (line,) = axes.loglog(sizes, cost_model.beta(sizes, m, k), label=f"β, m = {m}")
            for (n, vectors), seconds in entries.items():
                if vectors == m:
                    ratio = seconds[f"dnr {panel}"] / seconds[f"mil {panel}"]
                    axes.plot(n, ratio, "o", color=line.get_color())
        axes.plot([], [], "o", color="grey", label="measured time")
        axes.axhline(1, color="grey", linewidth=0.5)
        axes.set(title=f"{panel.capitalize()} step (k = {k})", xlabel="unknowns, n")
    figure.axes[0].set_ylabel("cost with DNR / cost with MIL")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def _beside(ours: object, paper: object) -> str:
    return f"{ours}" if paper is None else f"{ours} ({paper})"


def _figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 99.5 else f"{number:#.2g}".rstrip(".")


def _table(columns: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [columns, ["--:"] * len(columns), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
