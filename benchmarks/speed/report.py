"""The tables and the picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.speed.rows import Figures
from benchmarks.speed.solvers import NAMES

Results = dict[tuple[str, str], Figures]  # by row and dtype


def speedup(figures: Figures) -> float:
    """The time of the fastest peer over that of jaxtrs."""
    peers = dict(figures["seconds"])
    own = peers.pop("jaxtrs")
    return min(peers.values(), default=np.nan) / own


def tables(results: Results) -> str:
    lines = [
        f"| Work | dtype | {' | '.join(NAMES)} | Speed-up | Over its limit |",
        "|---" * (len(NAMES) + 4) + "|",
    ]
    growth = ["| Work | dtype | Time | Its limit | Scratch memory |", "|---" * 5 + "|"]
    notes = []
    for (row, dtype), figures in results.items():
        if "growth" in figures:
            factors = " | ".join(f"{factor:.1f}" for factor in figures["growth"].values())
            growth.append(f"| {row} | {dtype} | {factors} |")
            continue
        seconds, limit = figures["seconds"], figures.get("limit")
        times = " | ".join(_duration(seconds.get(name, np.nan)) for name in NAMES)
        over = f"{seconds['jaxtrs'] / limit['seconds']:.1f}" if limit else "-"
        lines.append(f"| {row} | {dtype} | {times} | {speedup(figures):.2f} | {over} |")
        if row in ("step-1e4", "step-1e6"):
            sizes = [f"{name} {n:.1f}n" for name, n in figures["scratch"].items() if n > 0]
            notes.append(f"{row}, {dtype}: floats of scratch: {', '.join(sizes)}.")
    return "\n".join([*lines, "", *growth, "", *notes])


def draw(results: Results, path: Path) -> None:
    rows = list(dict.fromkeys(row for (row, _), f in results.items() if "seconds" in f))
    figure = Figure(figsize=(6.4, 1 + 0.32 * len(rows)), layout="constrained")
    axes = figure.subplots()
    dtypes = list(dict.fromkeys(dtype for _, dtype in results))
    height = 0.72 / len(dtypes)
    for place, dtype in enumerate(dtypes):
        offset = (place - (len(dtypes) - 1) / 2) * height
        ratios = np.array(
            [speedup(results[r, dtype]) if (r, dtype) in results else 1 for r in rows]
        )
        axes.barh(np.arange(len(rows)) + offset, ratios - 1, height, left=1, label=dtype)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(rows)), rows)
    axes.invert_yaxis()
    axes.set_xlabel("speed of jaxtrs over the fastest peer")
    axes.legend()
    figure.savefig(path, dpi=110)


def _duration(seconds: float) -> str:
    if not np.isfinite(seconds):
        return "never" if seconds > 0 else "-"
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / size:.3g} {unit}"
