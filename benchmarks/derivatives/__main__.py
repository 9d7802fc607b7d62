"""Time a hypergradient beside optimistix and jaxopt. Run nothing else meanwhile."""

import argparse
import itertools
import json
from pathlib import Path

import jax

from benchmarks.derivatives import report
from benchmarks.derivatives.measure import ACCURACIES, measure
from benchmarks.derivatives.problems import PROBLEMS


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.derivatives", description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[10, 1000, 100_000])
    parser.add_argument("--dtypes", nargs="+", choices=ACCURACIES, default=list(ACCURACIES))
    parser.add_argument("--resume", action="store_true", help="keep the rows already measured")
    parser.add_argument("--quick", action="store_true", help="measure one row")
    options = parser.parse_args()
    if options.quick:
        options.problems, options.sizes, options.dtypes = ["denoising"], [10], ["float64"]
    folder = Path("benchmarks/results", "derivatives-quick" if options.quick else "derivatives")
    folder.mkdir(parents=True, exist_ok=True)

    results = {}
    for name, n, dtype in itertools.product(options.problems, options.sizes, options.dtypes):
        path = folder / f"{name}-{n}-{dtype}.json"
        if not (options.resume and path.exists()):
            path.write_text(json.dumps(measure(PROBLEMS[name](n), dtype)))
        results[name, n, dtype] = json.loads(path.read_text())
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n\n{report.tables(results)}")


if __name__ == "__main__":
    main()
