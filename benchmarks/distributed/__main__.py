"""Benchmarks of jaxtrs.distributed. docs/benchmarks/distributed.md has the method and the figures.

python -m benchmarks.distributed [--quick] [minima] [posterior] [fronts] [overhead] [workers]
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np

from benchmarks.distributed import accuracy, timing
from benchmarks.distributed.minima import score
from benchmarks.distributed.problems import PROBLEMS

RESULTS = Path(__file__).parent.parent / "results"
# Each peer, with the methods that see what it sees.
CONTESTS = {
    "dfols": ("gauss-newton", "gauss-newton/no restarts"),
    "cobyqa": ("lbfgs", "lbfgs/no restarts"),
}
MEASURES = {
    "posterior": accuracy.posterior,
    "fronts": accuracy.fronts,
    "overhead": timing.overhead,
    "workers": timing.workers,
}


def minima(path: Path, arguments: argparse.Namespace) -> None:
    """Each run is saved as it ends, since all of them take several minutes."""
    scores = json.loads(path.read_text()) if arguments.resume and path.exists() else {}
    names, seeds = (["himmelblau"], 1) if arguments.quick else (list(PROBLEMS), arguments.seeds)
    first, deadline = arguments.first_seed, time.monotonic() + arguments.seconds

    def total(method: str, name: str) -> np.ndarray:
        keys = {f"{name}, {method}, seed {first + k}": first + k for k in range(seeds)}
        for key, seed in keys.items():
            if key not in scores:
                if time.monotonic() > deadline:
                    raise SystemExit("Out of time. Run again with --resume.")
                scores[key] = score(method, PROBLEMS[name], seed)
                path.write_text(json.dumps(scores, indent=0))
        return np.sum([scores[key] for key in keys], axis=0)

    print(f"| Problem | Method | Minima in {seeds} seeds | Simulations | Ratio | Rounds |")
    print("|---|---|---|---|---|---|")
    for peer, ours in CONTESTS.items():
        for name in (name for name in names if peer != "dfols" or PROBLEMS[name].has_residuals):
            for method in (peer, *ours):
                found, simulations, rounds = total(method, name)
                ratio = simulations / total(peer, name)[1]
                means = f"{simulations / seeds:,.0f} | {ratio:.2f} | {rounds / seeds:.0f}"
                print(f"| {name} | {method} | {found} | {means} |")


def main() -> None:
    parts = ["minima", *MEASURES]
    parser = argparse.ArgumentParser(description="Benchmarks of jaxtrs.distributed.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    parser.add_argument("--seeds", type=int, default=4, help="for minima")
    parser.add_argument("--first-seed", type=int, default=0, help="for minima")
    parser.add_argument("--seconds", type=float, default=np.inf, help="stop minima after so long")
    parser.add_argument("--resume", action="store_true", help="keep the runs that minima has saved")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    RESULTS.mkdir(exist_ok=True)
    for part in arguments.parts or parts:
        print(f"\n## {part}\n")
        path = RESULTS / f"distributed-{part}{'-quick' * arguments.quick}.json"
        if part == "minima":
            minima(path, arguments)
            continue
        rows = MEASURES[part](arguments.quick)
        path.write_text(json.dumps(rows, indent=1))
        for row in rows:
            cells = (
                f"{k}: {v:.3g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items()
            )
            print("; ".join(cells))


if __name__ == "__main__":
    main()
