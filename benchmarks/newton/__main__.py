"""Newton's method and error bars, beside SciPy, the JAX peers and statsmodels."""

import argparse
from functools import partial
from pathlib import Path

import jax

from benchmarks.cutest import problems
from benchmarks.newton import batch, cutest, likelihoods
from benchmarks.saved import saved_runs

PARTS = ["cutest", "batch", "errors"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.newton", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--again", action="store_true", help="discard jaxtrs's saved CUTEst runs")
    parser.add_argument("--quick", action="store_true", help="one problem and a small batch")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    if "cutest" in options.parts:
        folder = Path("benchmarks/results", "newton" + "-quick" * options.quick)
        names = ["ROSENBR"] if options.quick else problems.names("unconstrained")
        runs = {
            solver: saved_runs(
                folder / f"{solver}.json",
                names,
                partial(cutest.run, solver),
                options.again and solver == "jaxtrs",
            )
            for solver in cutest.SOLVERS
        }
        print(cutest.table(runs))
    if "batch" in options.parts:
        print(batch.table(options.quick))
    if "errors" in options.parts and not options.quick:  # a test runs its parts
        print(likelihoods.errors_table(range(1000, 1020)))


if __name__ == "__main__":
    main()
