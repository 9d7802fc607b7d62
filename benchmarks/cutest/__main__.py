"""Count the CUTEst problems that each solver solves. A second run resumes the first."""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import jax

from benchmarks.cutest import problems, report
from benchmarks.cutest.solvers import PEERS, SOLVERS, VARIANTS
from benchmarks.saved import saved_runs


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    # Handing each small evaluation to another thread would cost more than doing it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    kind = "bounded" if options.bounded else "unconstrained"
    dtype = "float32" if options.float32 else "float64"
    peers = ["SciPy", "jaxopt"] if options.bounded else list(PEERS)
    solvers = options.solvers or ["jaxtrs", *(["SciPy", *VARIANTS] if options.rules else peers)]
    names = problems.remaining_names(kind) if options.remaining else problems.names(kind)
    names = names[1:4] if options.quick else names
    if options.largest:
        sizes = {name: problems.load(name, options.bounded, dtype).x0.size for name in names}
        names = [name for name in names if sizes[name] <= options.largest]
    part = "-remaining" * options.remaining + "-quick" * options.quick
    part += f"-{options.largest}" if options.largest else ""
    folder = Path("benchmarks/results", f"cutest-{kind}-{dtype}{part}")

    def load_and_run(solver: str, name: str) -> dict[str, Any]:
        with jax.enable_x64(not options.float32):
            return run(solver, problems.load(name, options.bounded, dtype))

    runs = {
        solver: saved_runs(
            folder / f"{solver}.json", names, partial(load_and_run, solver), options.again
        )
        for solver in solvers
    }
    print(report.totals(runs))
    if not options.remaining:
        report.draw_profiles(runs, folder / "profiles.png")
        print(report.unsolved(runs))
        print(f"\nEach run's evaluations and final f, and the profiles, are in {folder}.")


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    parser.add_argument("--bounded", action="store_true", help="run the problems with bounds")
    parser.add_argument(
        "--remaining",
        action="store_true",
        help="run the problems that were not tuned on, and print only totals",
    )
    parser.add_argument("--float32", action="store_true", help="compute in float32, to 1e-3")
    parser.add_argument("--rules", action="store_true", help="leave out each rule in turn")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, help="run only these")
    parser.add_argument("--largest", type=int, help="run only problems up to this many unknowns")
    parser.add_argument("--again", action="store_true", help="discard these solvers' saved runs")
    parser.add_argument("--quick", action="store_true", help="run three problems")
    options = parser.parse_args(arguments)
    # Totals over a few problems would give their results away, and comparing rules is tuning.
    if options.remaining and (options.quick or options.largest or options.rules):
        parser.error("--remaining cannot be combined with --quick, --largest or --rules")
    return options


def run(solver: str, problem: problems.Problem) -> dict[str, Any]:
    x, evaluations, status = SOLVERS[solver](problem)
    f, gradient = problem.judge(x)
    solved = gradient <= problem.gtol and evaluations <= problems.BUDGET
    return dict(solved=solved, evaluations=evaluations, f=f, gradient=gradient, status=status)  # noqa: C408


if __name__ == "__main__":
    main()
