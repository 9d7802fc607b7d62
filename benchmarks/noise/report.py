"""The results as Markdown tables, and as a picture."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

# The kinds of error that the summary shows, and the setting of jaxtrs that goes with each.
HEADLINES = {
    "relative 200%": "jaxtrs",
    "absolute 0.01": "jaxtrs, noise=",
    "absolute 0.0001": "jaxtrs, noise=",
}
UNAIDED = ("SciPy", "optax")
POINTS = {"returned": "the returned point", "best": "the best point evaluated"}


class Results:
    """Runs, each a problem, an error and a method beside the fields of an `Outcome`."""

    def __init__(self, runs: list[dict[str, Any]]) -> None:
        self.problems, self.errors, self.methods = (
            list(dict.fromkeys(run[key] for run in runs)) for key in ("problem", "error", "method")
        )
        self.peers = [method for method in self.methods if not method.startswith("jaxtrs")]
        self._seeds = defaultdict(list)
        for run in runs:
            self._seeds[run["error"], run["method"], run["problem"]].append(run)

    def medians(self, field: str, error: str, method: str) -> np.ndarray:
        """For each problem, the median over the seeds."""
        groups = (self._seeds[error, method, problem] for problem in self.problems)
        return np.array([np.median([run[field] for run in group]) for group in groups])

    def best_of(self, field: str, error: str, methods: Iterable[str]) -> np.ndarray:
        return np.max([self.medians(field, error, method) for method in methods], axis=0)

    def statuses(self, error: str, method: str) -> str:
        runs = (run for problem in self.problems for run in self._seeds[error, method, problem])
        counts = Counter(run["status"] for run in runs).most_common()
        return ", ".join(f"{count} {status}" for status, count in counts)


def tables(results: Results) -> str:
    def by_error(title: str, cell: Callable[[str, str], str]) -> str:
        rows = ([e, *(cell(e, method) for method in results.methods)] for e in results.errors)
        return _table(title, ["Error", *results.methods], rows)

    def median(field: str, style: str) -> Callable[[str, str], str]:
        return lambda *case: format(np.median(results.medians(field, *case)), style)

    return "\n\n".join(
        [
            *(by_error(f"Digits at {point}", median(key, ".1f")) for key, point in POINTS.items()),
            by_error("Evaluations", median("evaluations", ",.0f")),
            by_error("Statuses", results.statuses),
            _by_problem(results),
            _leads(results),
        ]
    )


def draw(results: Results, path: Path) -> None:
    figure = Figure(figsize=(1.5 + 1.8 * len(results.problems), 4), layout="constrained")
    panels = figure.subplots(1, len(results.problems), sharex=True, sharey=True, squeeze=False)[0]
    series = [
        ("jaxtrs, with noise= where f is noisy", ["jaxtrs, noise="], {"marker": "o"}),
        ("the best peer, with help", results.peers, {"marker": "D", "markerfacecolor": "none"}),
        ("the better peer, as it comes", UNAIDED, {"marker": "x", "color": "grey"}),
    ]
    for label, methods, style in series:
        digits = np.array([results.best_of("returned", e, methods) for e in results.errors])
        for axes, column in zip(panels, digits.T, strict=True):
            axes.plot(column, results.errors, linestyle="", label=label, **style)
    for axes, problem in zip(panels, results.problems, strict=True):
        axes.set(title=problem, xlabel="digits gained", xlim=(0, 15))
        axes.grid(axis="y", linewidth=0.3)
    panels[0].invert_yaxis()
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def _by_problem(results: Results) -> str:
    rows = []
    for error in results.errors:
        ours = results.medians("returned", error, "jaxtrs, noise=")
        theirs = results.best_of("returned", error, results.peers)
        rows.append([error, *map("{:.1f} / {:.1f}".format, ours, theirs)])
    title = "Digits at the returned point: jaxtrs with noise= / the best peer"
    return _table(title, ["Error", *results.problems], rows)


def _leads(results: Results) -> str:
    def lead(field: str, error: str, peers: Iterable[str]) -> str:
        ours = results.medians(field, error, HEADLINES[error])
        return f"{np.median(ours - results.best_of(field, error, peers)):+.1f}"

    groups = {"the best peer, with help": results.peers, "peers as they come": UNAIDED}
    columns = [f"Over {group}: {field}" for group in groups for field in POINTS]
    rows = (
        [error, *(lead(field, error, peers) for peers in groups.values() for field in POINTS)]
        for error in HEADLINES
    )
    return _table("The lead of jaxtrs in digits, median over problems", ["Error", *columns], rows)


def _table(title: str, columns: list[str], rows: Iterable[list[str]]) -> str:
    lines = [columns, [":--", *["--:"] * (len(columns) - 1)], *rows]
    return f"## {title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)
