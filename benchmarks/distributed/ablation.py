"""What each rule of a search is worth: python -m benchmarks.distributed.ablation [RULE ...]"""

import argparse
import contextlib
import multiprocessing
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

from benchmarks.distributed import classic, hazards, realistic

_TOLERANCE = 1e-5  # of `classic`
_NONE = "none"


def _returning(value: Any) -> Callable[..., Any]:
    """In place of a function that asks for simulations."""

    def asks_for_none(*_: Any) -> Any:
        return value
        yield

    return asks_for_none


# Each rule, the name in `jaxtrs.distributed._search` that holds it, and a value that turns it off.
RULES: dict[str, tuple[str, Any]] = {
    "follow the sizes": ("scale_watch.ScaleWatch.follow", _returning(None)),
    "probe when slow": ("scale_watch._PATIENCE", 10**9),
    "probe when far off": ("scale_watch._FAR_OFF", 1e30),
    "finer scale": ("scale_watch._is_coarse", lambda _: False),
    "probe against noise": ("scale_watch.ScaleWatch.check_against_noise", _returning(False)),
    "leave a plateau": ("scale_watch.ScaleWatch._leave_plateau", _returning(False)),
    "try zero when slow": ("scale_watch._VANISHING", 0),
    "try zero": ("scale_watch.ScaleWatch._try_zero", _returning(None)),
    "shrink a strong variable": ("scale._STRONG", 1e30),
    "least usual change": ("scale._VISIBLE", 0),
    "farther in float32": ("scale.FARTHEST_IN_FLOAT32", 1e4),
    "shorter line": ("noise._DOUBTFUL", 0),
    "explained misfit": ("noise._EXPLAINED", 1e-30),
    "measure noise again": ("noise.NoiseWatch._measure_again", _returning(None)),
    "second restart": ("noise._RESTARTS", (0.5,)),
    "crawling": ("local._SLOW", 10**9),
    "fair steps shrink": ("descent._FAIR_SHRINK", 10),
    "closing in": ("descent._CLOSING", 0),
    "shortest trial": ("descent._SHORTEST_TRIAL", 0),
    "slide along a wall": ("descent._slide", _returning(None)),
    "try a blocked descent again": ("local._TRIES", 0),
    "probe sideways": ("local.probe_sideways", _returning(False)),
    "check curvature": ("local.check_curvature", _returning(False)),
    "distant curvature": ("valleys._distant_curvature", lambda _: np.inf),
    "growing frame": ("valleys._OF_GAIN", 0),
    "finer frame": ("valleys._FINER", 1),
}


def row(seeds: int, rule: str) -> str:
    with _without(rule), np.errstate(all="ignore"):
        cells = [_totals(suite(range(seeds))) for suite in (_realistic, _hazards, _classic)]
    return f"| {rule} | {' | '.join(cells)} |"


def _without(rule: str) -> contextlib.AbstractContextManager[Any]:
    if rule == _NONE:
        return contextlib.nullcontext()
    name, off = RULES[rule]
    return mock.patch(f"jaxtrs.distributed._search.{name}", off)


def _totals(runs: list[realistic.Run]) -> str:
    claimed, minimum, solved, simulations, _ = np.array(runs, float).T
    counts = solved.sum(), claimed @ (1 - minimum), (1 - claimed) @ minimum
    return (
        " / ".join(f"{count:.0f}" for count in counts)
        + f" / {np.exp(np.log(simulations).mean()):.1f}"
    )


def _realistic(seeds: range) -> list[realistic.Run]:
    names = [*realistic.FAMILIES, *realistic.DESIGNS]
    return [realistic.run(name, "jaxtrs", seed) for name in names for seed in seeds]


def _hazards(seeds: range) -> list[realistic.Run]:
    return [hazards.run(h, m, s) for h in hazards.HAZARDS for m in hazards.METHODS for s in seeds]


def _classic(_: range) -> list[realistic.Run]:
    def judged(name: str, method: str, noise: float) -> realistic.Run:
        problem = classic.load(name)
        run, least = classic.run(method, problem, noise, 0), classic.reference(problem)
        is_solved = run.value - least <= _TOLERANCE * (problem.value(problem.start) - least)
        return realistic.Run(run.success, is_solved, is_solved, run.simulations, 0)

    with jax.enable_x64(True):
        settings = [(method, noise) for method in hazards.METHODS for noise in (0, classic.NOISE)]
        return [judged(name, *setting) for name in classic.TUNED for setting in settings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", help=f"any of: {', '.join(RULES)}. By default all")
    parser.add_argument("--seeds", type=int, default=8, help="how many, from 0")
    options = parser.parse_args()
    if unknown := set(options.rules) - {_NONE, *RULES}:
        parser.error(f"there is no rule {unknown.pop()!r}")
    print("Solved / false successes / false failures / geometric mean of the simulations\n")
    print("| Without | Realistic | Hazards | Classic |\n|---|---|---|---|")
    with multiprocessing.get_context("spawn").Pool() as pool:
        for line in pool.imap(partial(row, options.seeds), options.rules or [_NONE, *RULES]):
            print(line, flush=True)


if __name__ == "__main__":
    main()
