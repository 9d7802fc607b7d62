"""Run Tables 2 to 5 and Figure 1 of the paper. Fails if any solver misses any minimum."""

import argparse
import json
import sys
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.paper import report, solves, steps

RESULTS = Path(__file__).parents[1] / "results"
# The paper's DNR fails at this size.
QUICK_SIZE = 64


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"run only n = {QUICK_SIZE}")
    parser.add_argument("--resume", action="store_true", help="keep what the last run measured")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    sizes = {
        name: [QUICK_SIZE] if options.quick else list(experiment.rows)
        for name, experiment in solves.EXPERIMENTS.items()
    }
    shapes = [(n, m) for m in steps.VECTORS for n in steps.SIZES]
    shapes = [(QUICK_SIZE, steps.VECTORS[0])] if options.quick else shapes
    runs = [(name, n, solver) for name in sizes for n in sizes[name] for solver in solves.SOLVERS]

    RESULTS.mkdir(exist_ok=True)
    path = RESULTS / ("paper-quick.json" if options.quick else "paper.json")
    found = json.loads(path.read_text()) if options.resume and path.exists() else {}
    jobs = [(solves.measure, run) for run in runs] + [(steps.measure, shape) for shape in shapes]
    for measure, case in (bar := tqdm(jobs, unit="case")):
        if str(case) not in found:
            bar.set_description(str(case))
            found[str(case)] = measure(*case)
            path.write_text(json.dumps(found, indent=1))

    for name, ns in sizes.items():
        entries = {
            n: {solver: found[str((name, n, solver))] for solver in solves.SOLVERS} for n in ns
        }
        print(report.solve_tables(name, entries), end="\n\n")
    times = {shape: found[str(shape)] for shape in shapes}
    print(report.step_table(times))
    report.draw_figure_1(times, path.with_suffix(".png"))
    print(f"\nFigure 1 is in benchmarks/results/{path.stem}.png.")

    if missed := [run for run in runs if not solves.solved(found[str(run)])]:
        sys.exit(f"Not solved: {missed}")
    print(f"All {len(runs)} solves reached the minimum.")


if __name__ == "__main__":
    main()
