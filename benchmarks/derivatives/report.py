"""The tables."""

from typing import Any

from benchmarks.derivatives.measure import ACCURACIES
from benchmarks.derivatives.solvers import DEFAULT, OWN, PEERS

Results = dict[tuple[str, int, str], dict[str, Any]]  # by problem, n and dtype


def tables(results: Results) -> str:
    names = [OWN, *PEERS]
    times = _head(["Problem", "n", "dtype", "Accuracy", *names, "Speed-up"])
    costs = _head(["Problem", "n", "dtype", "Time", "Error", "Scratch, kB", "Compiling, s"])
    for (problem, n, dtype), figures in results.items():
        row = [problem, f"{n:,}", dtype]
        for i, accuracy in enumerate(ACCURACIES[dtype]):
            seconds = {name: figures[name]["seconds"][i] for name in names}
            errors = {name: figures[name]["error"][i] for name in names}
            cells = [_time(seconds[name], errors[name], accuracy) for name in names]
            rivals = [seconds[name] for name in PEERS if errors[name] <= accuracy]
            is_race = rivals and errors[OWN] <= accuracy
            ratio = f"{min(rivals) / seconds[OWN]:.2f}" if is_race else "-"
            times.append(_line([*row, f"{accuracy:.0e}", *cells, ratio]))
        if DEFAULT not in figures:
            continue
        default, compared = figures[DEFAULT], [figures[name] for name in (DEFAULT, *PEERS)]
        scratch = " / ".join(f"{each['scratch'] / 1e3:,.0f}" for each in compared)
        compiling = " / ".join(f"{each['compile']:.1f}" for each in compared)
        own = [_milliseconds(min(default["seconds"])), f"{default['error'][0]:.0e}"]
        costs.append(_line([*row, *own, scratch, compiling]))
    legend = (
        "Below, the time and error are those of jaxtrs with its defaults. Scratch memory and "
        f"compiling are\nfor {' / '.join(names)}."
    )
    return "\n".join([*times, "", legend, "", *costs])


def _time(seconds: float, error: float, accuracy: float) -> str:
    if error == float("inf"):
        return "failed"
    return _milliseconds(seconds) if error <= accuracy else f"only {error:.0e}"


def _milliseconds(seconds: float) -> str:
    return f"{float(f'{seconds * 1e3:.3g}'):g} ms"


def _head(titles: list[str]) -> list[str]:
    return [_line(titles), "|---" * len(titles) + "|"]


def _line(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
