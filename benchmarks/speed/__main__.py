"""Time jaxtrs beside optax, optimistix, jaxopt and SciPy. Run nothing else meanwhile."""

import argparse
import itertools
import json
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.speed import report
from benchmarks.speed.rows import ROWS

DTYPES = ["float64", "float32"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--dtypes", nargs="+", choices=DTYPES, default=DTYPES)
    parser.add_argument("--resume", action="store_true", help="keep the rows already measured")
    parser.add_argument("--quick", action="store_true", help="measure two rows in float64")
    options = parser.parse_args()
    if options.quick:
        options.rows, options.dtypes = ["step-100", "fit-softmax"], ["float64"]
    folder = Path("benchmarks/results", "speed-quick" if options.quick else "speed")
    folder.mkdir(parents=True, exist_ok=True)

    results = {}
    for row, dtype in (bar := tqdm(list(itertools.product(options.rows, options.dtypes)))):
        bar.set_description(f"{row} {dtype}")
        path = folder / f"{row}-{dtype}.json"
        if not (options.resume and path.exists()):
            with jax.enable_x64(dtype == "float64"):
                path.write_text(json.dumps(ROWS[row]()))
        results[row, dtype] = json.loads(path.read_text())

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}\n\n{report.tables(results)}")
    report.draw(results, folder / "speed.png")
    print(f"\nThe figures and a picture are in {folder}.")


if __name__ == "__main__":
    main()
