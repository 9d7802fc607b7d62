"""python -m benchmarks.distributed [--quick] [PART ...]"""

import argparse
import json
import math

from benchmarks.distributed import (
    accuracy,
    asynchrony,
    classic,
    constrained,
    fields,
    hazards,
    minima,
    modes,
    realistic,
    timing,
)
from benchmarks.distributed.saved import RESULTS, Saved

# The long parts, which save each run as it ends, with the number of seeds that each takes.
TABLES = {
    "realistic": (realistic.table, 30),
    "hazards": (hazards.table, 20),
    "minima": (minima.table, 4),
    "constraints": (constrained.table, 4),
    "classic": (classic.table, 3),
    "asynchrony": (asynchrony.table, 3),
}
MEASURES = {
    "posterior": accuracy.posterior,
    "modes": modes.compare,
    "fields": fields.scaling,
    "fronts": accuracy.fronts,
    "overhead": timing.overhead,
    "workers": timing.workers,
}
FIRST_SEED = 1000  # constants are tuned on lower ones only


def main() -> None:
    parts = [*TABLES, *MEASURES]
    parser = argparse.ArgumentParser(description="Benchmarks of jaxtrs.distributed.")
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it runs")
    long = parser.add_argument_group(f"for {', '.join(TABLES)}")
    long.add_argument("--seeds", type=int, help="how many")
    long.add_argument("--first-seed", type=int, default=FIRST_SEED)
    long.add_argument("--seconds", type=float, default=math.inf, help="stop a part after so long")
    long.add_argument("--resume", action="store_true", help="keep the runs that are saved")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()!r}")
    RESULTS.mkdir(exist_ok=True)
    for part in arguments.parts or parts:
        print(f"\n## {part}\n")
        path = RESULTS / f"distributed-{part}{'-quick' * arguments.quick}.json"
        if part in TABLES:
            table, count = TABLES[part]
            count = 1 if arguments.quick else arguments.seeds or count
            seeds = range(arguments.first_seed, arguments.first_seed + count)
            table(Saved(path, arguments.resume, arguments.seconds), seeds, arguments.quick)
            continue
        rows = MEASURES[part](arguments.quick)
        path.write_text(json.dumps(rows, indent=1))
        for row in rows:
            cells = (
                f"{k}: {v:.3g}" if isinstance(v, float) else f"{k}: {v}" for k, v in row.items()
            )
            print("; ".join(cells))


if __name__ == "__main__":
    main()
