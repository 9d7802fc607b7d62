"""History-match a waterflood with OPM Flow, and check the forecast against held-out data.

    python examples/waterflood/history_match.py [--short] [--truths 6]

A hidden permeability map gives a year of noisy oil rates and injection pressures. Each RML sample
is a map that fits them, and its simulation runs on for a year and a half more.
"""

import argparse
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pictures
from study import SEEN, Study, Truth, band, coverage

from jaxtrs import distributed

SIZES = {"full": (15, 100, 10), "short": (4, 20, 3)}  # components, pairs of runs, samples
POOR = 3  # times the number of data: a larger misfit is no match


def score(study: Study, truth: Truth, posterior: distributed.Posterior) -> dict[str, float]:
    """The coverage of the band, and of simpler bands from the same samples."""
    outputs, measured = posterior.outputs, truth.measured
    return {
        "simulations": posterior.nsim - posterior.nreused,
        "rounds": posterior.rounds,
        "median misfit": np.median(posterior.misfits),
        "covered, %": 100 * coverage(study.forecast(outputs, measured), measured),
        "without the reduction's error": 100 * coverage(band(outputs, study.noise), measured),
        "without the noise too": 100 * coverage(band(outputs), measured),
        "by percentiles": 100 * coverage(np.percentile(outputs, [5, 95], axis=0), measured),
        "width, % of the prior's": 100 * study.narrowing(outputs, measured),
    }


def show(title: str, row: dict[str, float]) -> None:
    print(f"{title}:", "; ".join(f"{key}: {value:.0f}" for key, value in row.items()), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--short", action="store_true", help="4 components and 3 samples")
    parser.add_argument("--truths", type=int, default=1, help="how many hidden maps to match")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="runs of Flow at once")
    parser.add_argument("--output", type=Path, default=Path("waterflood-output"), help="a folder")
    arguments = parser.parse_args()
    if shutil.which("flow") is None:
        parser.exit(1, "OPM Flow is missing: apt-get install libopm-simulators-bin\n")
    name = "short" if arguments.short else "full"
    components, pairs, samples = SIZES[name]
    arguments.output.mkdir(parents=True, exist_ok=True)

    rows = []
    with ThreadPoolExecutor(arguments.workers) as pool:  # each thread only waits for a Flow process
        study = Study(components, pairs, pool)
        print(f"{components} components hold {study.prior.explained:.0%} of the variance.")
        # All truths share the store, since a simulation does not depend on the data.
        options = {"store": arguments.output / f"{name}.sqlite", "label": "five-spot 2"}
        options |= {"samples": samples, "executor": pool, "progress": True}
        for seed in range(arguments.truths):
            truth = Truth.draw(seed)
            posterior = study.match(truth.measured, seed=seed, **options)
            if not posterior.success or np.median(posterior.misfits) > POOR * SEEN.sum():
                parser.exit(1, f"The samples do not match the history. {posterior.message}\n")
            rows.append(score(study, truth, posterior))
            show(f"Truth {seed}", rows[-1])
            if seed == 0:
                pictures.save(study, truth, posterior, arguments.output / name)
    if len(rows) > 1:
        show("Mean", {key: np.mean([row[key] for row in rows]) for key in rows[0]})
    print(f"The pictures of the first truth are in {arguments.output}.")


if __name__ == "__main__":
    main()
