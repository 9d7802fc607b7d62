"""Count the CUTEst problems that each solver solves. A second run resumes the first."""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
from tqdm import tqdm

from benchmarks.cutest import problems, report
from benchmarks.cutest.solvers import PEERS, SOLVERS, VARIANTS


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.cutest", description=__doc__)
    parser.add_argument("--bounded", action="store_true", help="run the problems with bounds")
    parser.add_argument("--float32", action="store_true", help="compute in float32, to 1e-3")
    parser.add_argument("--rules", action="store_true", help="leave out each rule in turn")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, help="run only these")
    parser.add_argument("--largest", type=int, help="run only problems up to this many unknowns")
    parser.add_argument("--again", action="store_true", help="discard these solvers' saved runs")
    parser.add_argument("--quick", action="store_true", help="run three problems")
    options = parser.parse_args(arguments)
    # Handing each small evaluation to another thread would cost more than doing it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    kind = "bounded" if options.bounded else "unconstrained"
    dtype = "float32" if options.float32 else "float64"
    peers = ["SciPy", "jaxopt"] if options.bounded else list(PEERS)
    solvers = options.solvers or ["jaxtrs", *(["SciPy", *VARIANTS] if options.rules else peers)]
    names = problems.names(kind)[1:4] if options.quick else problems.names(kind)
    if options.largest:
        sizes = {name: problems.load(name, options.bounded, dtype).x0.size for name in names}
        names = [name for name in names if sizes[name] <= options.largest]
    part = "-quick" * options.quick + (f"-{options.largest}" if options.largest else "")
    folder = Path("benchmarks/results", f"cutest-{kind}-{dtype}{part}")
    folder.mkdir(parents=True, exist_ok=True)

    runs = {}
    for solver in solvers:
        path = folder / f"{solver}.json"
        runs[solver] = json.loads(path.read_text()) if path.exists() and not options.again else {}
        for name in (bar := tqdm([n for n in names if n not in runs[solver]], desc=solver)):
            bar.set_postfix_str(name)
            with jax.enable_x64(not options.float32):
                runs[solver][name] = run(solver, problems.load(name, options.bounded, dtype))
            path.with_suffix(".part").write_text(json.dumps(runs[solver], indent=1))
            path.with_suffix(".part").replace(path)

    print(report.table(runs))
    for solver in {"jaxtrs", "default-gtol"} & set(runs):
        print(f"\n{solver}: {report.endings(runs[solver])}")
    report.draw_profiles(runs, folder / "profiles.png")
    print(f"\nEach run's evaluations and final f, and the performance profiles, are in {folder}.")


def run(solver: str, problem: problems.Problem) -> dict[str, Any]:
    x, evaluations, status = SOLVERS[solver](problem)
    f, gradient = problem.judge(x)
    solved = gradient <= problem.gtol and evaluations <= problems.BUDGET
    return dict(solved=solved, evaluations=evaluations, f=f, gradient=gradient, status=status)  # noqa: C408


if __name__ == "__main__":
    main()
