"""Time a hypergradient beside optimistix and jaxopt. Run nothing else meanwhile."""

import argparse
import json
from functools import cache
from pathlib import Path

import jax
import numpy as np

from benchmarks.derivatives import report
from benchmarks.derivatives.measure import ACCURACIES, measure
from benchmarks.derivatives.problems import PROBLEMS, Problem, exact_hypergradient

_ROWS = [
    ("logistic", 10, "float64"),
    ("logistic", 10, "float32"),
    ("logistic", 1000, "float64"),
    ("logistic", 1000, "float32"),
    ("logistic", 100_000, "float64"),
    ("logistic", 100_000, "float32"),
]
_QUICK_ROW = ("denoising", 10, "float64")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.derivatives", description=__doc__)
    parser.add_argument(
        "--row",
        nargs=3,
        action="append",
        metavar=("PROBLEM", "N", "DTYPE"),
        help=f"measure this instead; may be repeated. The problems: {', '.join(PROBLEMS)}",
    )
    parser.add_argument("--resume", action="store_true", help="keep the rows already measured")
    parser.add_argument("--quick", action="store_true", help="measure one small row")
    options = parser.parse_args()
    rows = [(name, int(n), dtype) for name, n, dtype in options.row or _ROWS]
    if any(name not in PROBLEMS or dtype not in ACCURACIES for name, _, dtype in rows):
        parser.error(f"a row needs one of {list(PROBLEMS)}, a size, and one of {list(ACCURACIES)}")
    folder = Path("benchmarks/results", "derivatives-quick" if options.quick else "derivatives")
    folder.mkdir(parents=True, exist_ok=True)

    results = {}
    for name, n, dtype in [_QUICK_ROW] if options.quick else rows:
        path = folder / f"{name}-{n}-{dtype}.json"
        if not (options.resume and path.exists()):
            path.write_text(json.dumps(measure(*_with_answer(name, n), dtype)))
        results[name, n, dtype] = json.loads(path.read_text())
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n\n{report.tables(results)}")


@cache
def _with_answer(name: str, n: int) -> tuple[Problem, np.ndarray]:
    problem = PROBLEMS[name](n)
    return problem, exact_hypergradient(problem)


if __name__ == "__main__":
    main()
