"""The tables and the picture. Each figure is the median over the seeds."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.time_to_answer import batch
from benchmarks.time_to_answer.batch import Batch
from benchmarks.time_to_answer.measure import Trial
from benchmarks.time_to_answer.solvers import COMPARED, DENSE_PEER, LBFGS_PEERS, SOLVERS

Results = dict[str, dict[str, list[Trial]]]  # by fit, then by solver
Figures = dict[str, np.ndarray]  # by solver, with an entry for each fit


def tables(results: Results) -> str:
    counts = _medians(results, SOLVERS, lambda trial, _: trial.evaluations)
    times = _medians(results, SOLVERS, lambda trial, _: trial.seconds)
    fastest = np.min([times[name] for name in LBFGS_PEERS if name in times], axis=0)
    over_scipy = {name: row / counts["SciPy"] for name, row in counts.items()}
    speedups = {name: fastest / row for name, row in times.items()}
    parts = {
        "Evaluations to the target": _table(results, counts, "{:,.0f}", "Over SciPy's", over_scipy),
        "Seconds to the target": _table(results, times, "{:.3g}", "Speed-up", speedups),
    }
    for title, form, figure in [
        ("Loss after the whole run", "{:.4g}", lambda trial, _: trial.losses[-1]),
        ("Error after the whole run", "{:.1e}", lambda trial, _: trial.error),
        ("Loss in the time that SciPy takes", "{:.4g}", _loss_in_time),
        ("Milliseconds for each evaluation", "{:.3g}", lambda trial, _: 1e3 * trial.seconds_each),
        ("Seconds to compile", "{:.1f}", lambda trial, _: trial.compile_seconds),
    ]:
        parts[title] = _table(results, _medians(results, COMPARED, figure), form)
    return "\n\n".join(f"### {title}\n\n{table}" for title, table in parts.items())


def batch_table(figures: dict[str, Batch]) -> str:
    fastest = min((figures[n].seconds for n in batch.PEERS if n in figures), default=np.nan)
    rows = [
        [name, f"{solved:,}", f"{evaluations:.0f}", f"{seconds:.3g}", f"{fastest / seconds:.2f}"]
        for name, (solved, evaluations, seconds) in figures.items()
    ]
    return _markdown(["Solver", "Solved", "Median evaluations", "Seconds", "Speed-up"], rows)


def cheap_table(figures: dict[str, dict[str, tuple[int, float]]]) -> str:
    rows = [
        [name, *(f"{count:,} in {1e3 * seconds:.3g} ms" for count, seconds in models.values())]
        for name, models in figures.items()
    ]
    return _markdown(["Objective", *next(iter(figures.values()))], rows)


def draw(results: Results, path: Path) -> None:
    figure = Figure(figsize=(2.6 * len(results) + 0.4, 5.6), layout="constrained")
    grid = figure.subplots(2, len(results), squeeze=False, sharey="col")
    for (fit, trials), (above, below) in zip(results.items(), grid.T, strict=True):
        shown = [name for name in COMPARED if name in trials]
        least = min(trial.losses[-1] for name in shown for trial in trials[name])
        # A loss that does not go to zero is shown as its excess over the least found.
        floor = least if least > 0.01 else 0
        for name in shown:
            losses = np.maximum(_median_curve(trials[name]) - floor, 1e-12 * floor)
            count = np.arange(1, losses.size + 1)
            style = {
                "color": f"C{list(COMPARED).index(name)}",
                "linestyle": "--" if name in (*LBFGS_PEERS, DENSE_PEER) else "-",
            }
            above.semilogy(count, losses, label=name, **style)
            each = np.median([trial.seconds_each for trial in trials[name]])
            below.loglog(count * each, losses, **style)
        above.set(title=fit, xlabel="evaluations", ylabel="loss − least" if floor else "loss")
        below.set(xlabel="seconds", xlim=(below.get_xlim()[1] / 1e3, None))
    figure.legend(*above.get_legend_handles_labels(), loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=100)


def _median_curve(trials: list[Trial]) -> np.ndarray:
    length = max(len(trial.losses) for trial in trials)
    return np.median([np.pad(t.losses, (0, length - len(t.losses)), "edge") for t in trials], 0)


def _loss_in_time(trial: Trial, scipy: Trial) -> float:
    """This takes every evaluation of a run to last as long."""
    count = round(len(scipy.losses) * scipy.seconds_each / trial.seconds_each)
    return trial.losses[: max(count, 1)][-1]


def _medians(
    results: Results, names: Iterable[str], figure: Callable[[Trial, Trial], float]
) -> Figures:
    """`figure` is given a trial, and SciPy's from the same seed."""
    return {
        name: np.array([np.median([*map(figure, f[name], f["SciPy"])]) for f in results.values()])
        for name in names
        if all(name in trials for trials in results.values())
    }


def _table(
    fits: Iterable[str], figures: Figures, form: str, last: str = "", ratios: Figures | None = None
) -> str:
    """Only the fits that have a figure. The last column is the geometric mean of the ratios."""
    is_shown = ~np.isnan(figures["SciPy"])
    rows = []
    for name, row in figures.items():
        rows.append([name, *(form.format(x) if x < np.inf else "never" for x in row[is_shown])])
        if ratios is not None:
            rows[-1].append(
                f"{np.exp(np.log(ratios[name]).mean()):.3g}" if max(row) < np.inf else "-"
            )
    return _markdown(["Solver", *np.array(list(fits))[is_shown], *[last] * bool(last)], rows)


def _markdown(heads: list[str], rows: list[list[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (heads, *rows)]
    return "\n".join([lines[0], "|---" * len(heads) + "|", *lines[1:]])
