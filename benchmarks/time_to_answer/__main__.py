"""Measure how soon each solver reaches the answer. Run nothing else meanwhile."""

import argparse
import json
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from benchmarks.time_to_answer import batch, cheap, report
from benchmarks.time_to_answer.measure import Trial, measure
from benchmarks.time_to_answer.problems import FITS
from benchmarks.time_to_answer.solvers import SOLVERS

PARTS = [*FITS, "batch", "cheap"]
BUDGET = 2000  # evaluations
_SOFTMAX_BUDGET = 400  # by then every solver has converged, and the peers would only mark time
_PAGE, _PICTURE = Path("docs/benchmarks/time-to-answer.md"), Path("docs/images/time-to-answer.png")
_MARK = "<!-- recorded -->"  # the page has one before its tables, and one after


def main() -> None:
    options = _read_options()
    jax.config.update("jax_enable_x64", True)
    # Handing each of SciPy's evaluations to another thread would count against it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    folder = Path("benchmarks/results", "time-to-answer" + "-quick" * options.quick)
    folder.mkdir(parents=True, exist_ok=True)

    def saved(part: str, work: Callable[[], Any]) -> Any:
        path = folder / f"{part}.json"
        if not (options.resume and path.exists()):
            path.write_text(json.dumps(work()))
        return json.loads(path.read_text())

    results, sections = {}, []
    for fit in tqdm([part for part in options.parts if part in FITS]):
        trials = saved(fit, partial(_measure_fit, fit, options))
        results[fit] = {name: [Trial(*trial) for trial in trials[name]] for name in trials}
    if results:
        sections.append(report.tables(results))
        report.draw(results, folder / _PICTURE.name)
    if "batch" in options.parts:
        rows = saved("batch", partial(_measure_batch, options))
        table = report.batch_table({name: batch.Batch(*row) for name, row in rows.items()})
        sections.append(f"### A batch\n\n{table}")
    if "cheap" in options.parts:
        table = report.cheap_table(saved("cheap", cheap.measure))
        sections.append(f"### Where self-scaling loses\n\n{table}")

    tables = "\n\n".join(sections)
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n\n{tables}\n")
    print(f"The figures and a picture are in {folder}.")
    if options.record:
        before, _, after = _PAGE.read_text().split(_MARK)
        _PAGE.write_text(f"{before}{_MARK}\n\n{tables}\n\n{_MARK}{after}")
        shutil.copy(folder / _PICTURE.name, _PICTURE)


def _measure_fit(fit: str, options: argparse.Namespace) -> dict[str, list[Trial]]:
    names = [name for name in options.solvers if name in SOLVERS]
    budget = _SOFTMAX_BUDGET if fit == "softmax" else BUDGET
    return measure(FITS[fit](), names, options.seeds, budget)


def _measure_batch(options: argparse.Namespace) -> dict[str, batch.Batch]:
    names = [name for name in batch.SOLVERS if name in options.solvers]
    return batch.measure(names, *((20, 0.0) if options.quick else (1000, 5.0)))


def _read_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks.time_to_answer", description=__doc__)
    solvers = list(SOLVERS | batch.SOLVERS)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--solvers", nargs="+", choices=solvers, default=solvers)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--resume", action="store_true", help="keep the parts already measured")
    parser.add_argument("--record", action="store_true", help="put the figures in the manual")
    parser.add_argument("--quick", action="store_true", help="one fit and a small batch")
    options = parser.parse_args()
    if options.quick:
        options.parts, options.seeds = ["logistic", "batch"], 1
        options.solvers = ["optax 10", "ssbroyden-optimistix", "ssbroyden"]
    return options


if __name__ == "__main__":
    main()
