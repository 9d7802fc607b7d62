"""Compare least_squares with SciPy's trf and optimistix. A second run resumes the first."""

import argparse
from functools import partial
from pathlib import Path

import jax

from benchmarks.least_squares import dense, equations, peaks
from benchmarks.saved import saved_runs

PARTS = ["equations", "peaks", "dense"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.least_squares", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--again",
        nargs="+",
        choices=equations.SOLVERS,
        default=[],
        help="discard these solvers' saved runs",
    )
    parser.add_argument("--quick", action="store_true", help="run one problem and a small batch")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)

    if "equations" in options.parts:
        folder = Path("benchmarks/results", "least-squares" + "-quick" * options.quick)
        names = equations.names()[2:3] if options.quick else equations.names()
        runs = {
            solver: saved_runs(
                folder / f"{solver}.json",
                names,
                partial(equations.run, solver),
                solver in options.again,
            )
            for solver in equations.SOLVERS
        }
        print(equations.table(runs))
    if "peaks" in options.parts:
        print(peaks.table(8, 0) if options.quick else peaks.table(2000, 5))
    if "dense" in options.parts:
        print(dense.table([30], 0) if options.quick else dense.table([900, 2000], 10))


if __name__ == "__main__":
    main()
