"""Compare jaxtrs with other solvers for constraints. A second run resumes the first."""

import argparse
from functools import partial
from pathlib import Path

import jax

from benchmarks.constraints import costs, problems, report
from benchmarks.constraints.solvers import SOLVERS
from benchmarks.saved import Run, saved_runs

PARTS = ["problems", "compile", "growth"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.constraints", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--again", action="store_true", help="discard these solvers' saved runs")
    parser.add_argument("--quick", action="store_true", help="run one problem, and nothing else")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    if options.quick:
        options.parts, options.solvers = ["problems"], ["jaxtrs", "Ipopt"]

    if "problems" in options.parts:
        folder = Path("benchmarks/results", "constraints" + "-quick" * options.quick)
        names = problems.names()[:1] if options.quick else problems.names()
        runs = {
            solver: saved_runs(
                folder / f"{solver}.json", names, partial(run, solver), options.again
            )
            for solver in dict.fromkeys([*options.solvers, "SLSQP"])
        }
        print(report.table(runs))
    if "compile" in options.parts:
        print(costs.compile_times())
    if "growth" in options.parts:
        print(costs.growth((100_000, 1_000_000)))


def run(solver: str, name: str) -> Run:
    problem = problems.load(name)
    x, evaluations, success = SOLVERS[solver](problem)
    return {**problem.judge(x), "evaluations": evaluations, "success": success}


if __name__ == "__main__":
    main()
