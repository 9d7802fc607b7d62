"""Solve everyday fits with each variable in a random unit from 1e-7 to 1e7."""

import argparse
from typing import NamedTuple

import jax
import numpy as np

from benchmarks.units import fits
from benchmarks.units.solvers import SOLVERS

# How far above the least loss a fit may end and count as solved, relative to that loss.
TOLERANCES = {"float32": 1e-4, "float64": 1e-8}


class Tally(NamedTuple):
    """One entry for each draw of the units."""

    is_solved: np.ndarray
    is_false: np.ndarray
    evaluations: np.ndarray
    over_good_units: np.ndarray  # the evaluations, over those with all units equal to one


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.units", description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--draws", type=int, default=20, help="of the units, for each fit")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--each", action="store_true", help="show each fit too")
    parser.add_argument("--quick", action="store_true", help="three draws of one fit, in float32")
    options = parser.parse_args()
    names, draws = (["decay"], 3) if options.quick else (list(fits.FITS), options.draws)

    print("| Solver | dtype | Solved | False successes | Median evaluations | Over good units |")
    print("|---" * 6 + "|")
    for dtype in list(TOLERANCES)[: 1 if options.quick else 2]:
        for solver in options.solvers:
            with jax.enable_x64(dtype == "float64"):
                tallies = {name: run(solver, name, dtype, draws, options.seed) for name in names}
            for name in names * options.each:
                print(row(f"{solver}: {name}", dtype, tallies[name]))
            total = Tally(*map(np.concatenate, zip(*tallies.values(), strict=True)))
            print(row(solver, dtype, total), flush=True)


def run(solver: str, name: str, dtype: str, draws: int, seed: int) -> Tally:
    fit, true_loss, least = fits.load(name)
    solve = SOLVERS[solver](lambda x, args: fit.loss(x / args[0], args[1]))
    data = jax.tree.map(lambda array: array.astype(dtype), fit.data)
    powers = np.random.default_rng(seed).uniform(-7, 7, (draws, fit.start.size))
    rows = []
    for units in (10.0 ** np.vstack([0 * fit.start, powers])).astype(dtype):
        x, success, evaluations = solve((units * fit.start).astype(dtype), (units, data))
        excess = true_loss(np.asarray(x, float) / units) - least
        is_solved = excess <= TOLERANCES[dtype] * abs(least)
        rows.append((is_solved, success and not is_solved, evaluations))
    is_solved, is_false, evaluations = np.array(rows, float)[1:].T
    return Tally(is_solved, is_false, evaluations, evaluations / float(rows[0][2]))


def row(label: str, dtype: str, tally: Tally) -> str:
    cells = [
        f"{tally.is_solved.sum():.0f} of {tally.is_solved.size}",
        f"{tally.is_false.sum():.0f}",
        f"{np.median(tally.evaluations):.0f}",
        f"{np.exp(np.mean(np.log(tally.over_good_units))):.2f}",
    ]
    return f"| {' | '.join([label, dtype, *cells])} |"


if __name__ == "__main__":
    main()
