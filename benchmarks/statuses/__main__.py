"""Count true and false successes and failures, with default options, beside SciPy's."""

import argparse
import json
import math
import multiprocessing
from collections import defaultdict
from collections.abc import Collection
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tqdm import tqdm

from benchmarks.statuses import cutest, report
from benchmarks.statuses.families import FAMILIES
from benchmarks.statuses.runs import Plan, Run, run_families

PRECISIONS = ["float32", "float64"]
RUNS, SHORT_RUNS, QUICK_RUNS = 200, 60, 4
# Compiling takes most of the short form's time, so it leaves out families that others resemble.
_NOT_IN_SHORT = {"gamma", "bounded-wave", "large-factor", "membrane", "entropy"}
_PEER_SHARE = 0.2  # of the seeds. SciPy's runs, in Python, are slow.


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    saved = options.against and json.loads(options.against.read_text())
    runs = run_all(options)
    if options.output:
        options.output.parent.mkdir(parents=True, exist_ok=True)
        options.output.write_text("[\n" + ",\n".join(map(json.dumps, runs)) + "\n]\n")
    print(report.rules(runs) if options.rules else report.table(runs))
    if options.against:
        print(f"\nAgainst {options.against}:\n\n{report.comparison(runs, saved)}")
    if options.wrong:
        print(f"\n{report.wrong_runs(runs)}")


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.statuses", description=__doc__)
    names = [*FAMILIES, "cutest", *cutest.KINDS]
    add = parser.add_argument
    add("--only", nargs="+", choices=names, metavar="NAME", help=f"of: {', '.join(names)}")
    add("--precision", nargs="+", choices=PRECISIONS, help="run only in this precision")
    add("--runs", type=int, help=f"seeds of a family ({RUNS}); variants and costly ones run a part")
    add("--first-seed", type=int, default=0, help="for problems that were not tuned on")
    add("--no-peers", action="store_true", help="leave out SciPy")
    add("--hessian", choices=["exact"], help="run only `minimize`, by Newton's method")
    add("--rules", action="store_true", help="run the families without each rule in turn")
    add("--jobs", type=int, help="how many processes to use: 1, or 2 with --short")
    add("--output", type=Path, metavar="FILE", help="save every run, as JSON")
    add("--against", type=Path, metavar="FILE", help="compare with the runs saved there")
    add("--wrong", action="store_true", help="list each run whose status is not confirmed")
    form = parser.add_mutually_exclusive_group().add_argument
    form("--short", action="store_true", help="run a part, in 5 to 7 minutes on two cores")
    form("--quick", action="store_true", help="run a few seeds of one family")
    options = parser.parse_args(arguments)
    if any(count is not None and count < 1 for count in (options.runs, options.jobs)):
        parser.error("--runs and --jobs must be at least 1")
    if options.quick:
        options.only, options.runs = options.only or ["gmm"], options.runs or QUICK_RUNS
        options.precision = options.precision or ["float64"]
    stems = {_stem(name) for name in FAMILIES}
    options.only = options.only or (stems - _NOT_IN_SHORT if options.short else stems)
    options.runs = options.runs or (SHORT_RUNS if options.short else RUNS)
    options.jobs = options.jobs or (2 if options.short else 1)
    return options


def run_all(options: argparse.Namespace) -> list[Run]:
    peer_runs = 0 if options.no_peers else math.ceil(_PEER_SHARE * options.runs)
    plan = Plan(
        options.precision or PRECISIONS,
        options.first_seed,
        options.runs,
        peer_runs,
        options.rules,
        options.hessian,
    )
    groups, work = _groups(options.only), partial(run_families, plan)
    progress = partial(tqdm, total=len(groups), desc="families", disable=None)
    if options.jobs == 1 or len(groups) == 1:
        return [run for runs in progress(map(work, groups)) for run in runs]
    # A fork would copy JAX's locks without its threads.
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        return [run for runs in progress(pool.map(work, groups)) for run in runs]


def _groups(chosen: Collection[str]) -> list[list[str]]:
    """The chosen families, each with its variants."""
    groups = defaultdict(list)
    for name in [*FAMILIES, *cutest.KINDS]:
        if name in chosen or _stem(name) in chosen:
            groups[_stem(name)].append(name)
    return list(groups.values())


def _stem(name: str) -> str:
    return name.partition("/")[0]


if __name__ == "__main__":
    main()
