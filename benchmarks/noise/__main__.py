"""Count the digits that jaxtrs, SciPy and optax gain when values and gradients are inaccurate."""

import argparse
import itertools
import json
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks.noise import problems, report
from benchmarks.noise.errors import ERRORS
from benchmarks.noise.methods import FAMILIES
from benchmarks.noise.trial import Trial


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.noise", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="run one problem with one seed")
    parser.add_argument(
        "--keep",
        nargs="+",
        choices=FAMILIES,
        default=[],
        help="methods whose saved runs still hold; name them all to resume",
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    # Handing each of SciPy's small evaluations to another thread would cost more than doing it.
    jax.config.update("jax_cpu_enable_async_dispatch", False)

    names, seeds = (["Rosenbrock"], 1) if options.quick else (problems.NAMES, 5)
    folder = Path("benchmarks/results", "noise-quick" if options.quick else "noise")
    folder.mkdir(parents=True, exist_ok=True)
    runs = []
    for family, name in (bar := tqdm(list(itertools.product(FAMILIES, names)), unit="batch")):
        path = folder / f"{family}-{name}.json"
        if family not in options.keep or not path.exists():
            bar.set_description(path.stem)
            path.write_text(json.dumps(run_batch(family, name, seeds)))
        runs += json.loads(path.read_text())

    results = report.Results(runs)
    print(report.tables(results))
    report.draw(results, folder / "digits.png")
    print(f"\nThe runs and a picture are in {folder}.")


def run_batch(family: str, name: str, seeds: int) -> list[dict[str, object]]:
    return [
        {"problem": name, "error": error, "seed": seed, "method": method, **outcome._asdict()}
        for error, seed in itertools.product(ERRORS, range(seeds))
        for method, outcome in FAMILIES[family](Trial.make(name, ERRORS[error], seed)).items()
    ]


if __name__ == "__main__":
    main()
