"""Measure how soon each solver reaches the answer. Run nothing else meanwhile."""

import argparse
import json
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.time_to_answer import batch, report
from benchmarks.time_to_answer.measure import Trial, measure
from benchmarks.time_to_answer.problems import FITS
from benchmarks.time_to_answer.solvers import SOLVERS

PARTS = [*FITS, "batch"]
BUDGET = 2000  # evaluations
_SOFTMAX_BUDGET = 400  # by then every solver has converged, and the peers would only mark time


def main() -> None:
    options = _read_options()
    jax.config.update("jax_enable_x64", True)
    # Handing each of SciPy's evaluations to another thread would count against it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    folder = Path("benchmarks/results", "time-to-answer" + "-quick" * options.quick)
    folder.mkdir(parents=True, exist_ok=True)

    results = {}
    for fit in tqdm([part for part in options.parts if part in FITS]):
        path = folder / f"{fit}.json"
        if not (options.resume and path.exists()):
            names = [name for name in options.solvers if name in SOLVERS]
            budget = _SOFTMAX_BUDGET if fit == "softmax" else BUDGET
            path.write_text(json.dumps(measure(FITS[fit](), names, options.seeds, budget)))
        saved = json.loads(path.read_text())
        results[fit] = {name: [Trial(*trial) for trial in saved[name]] for name in saved}

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n")
    if results:
        print(report.tables(results), end="\n\n", flush=True)
        report.draw(results, folder / "time-to-answer.png")
    if "batch" in options.parts:
        names = [name for name in batch.SOLVERS if name in options.solvers]
        figures = batch.measure(names, *((20, 0.0) if options.quick else (1000, 5.0)))
        print(f"### A batch\n\n{report.batch_table(figures)}\n")
    print(f"The figures and a picture are in {folder}.")


def _read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.time_to_answer", description=__doc__)
    solvers = list(SOLVERS | batch.SOLVERS)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--resume", action="store_true", help="keep the fits already measured")
    parser.add_argument("--quick", action="store_true", help="one fit and a small batch")
    options = parser.parse_args()
    if options.quick:
        options.parts, options.seeds = ["logistic", "batch"], 1
        options.solvers = ["optax 10", "ssbroyden-optimistix", "ssbroyden"]
    return options


if __name__ == "__main__":
    main()
