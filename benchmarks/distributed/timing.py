"""The optimizer's own work in a round, and the gain from more workers."""

import contextlib
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.distributed.minima import Inline
from jaxtrs import distributed
from jaxtrs.distributed._search.ledger import Ledger
from jaxtrs.distributed._store.store import Store


class _Enough(Exception):
    pass


def overhead(quick: bool) -> list[dict[str, Any]]:
    """Whole rounds, the store's writes and a simulator of some microseconds included."""
    n, threads, outputs, stored, rounds = (
        (20, 5, 10, 200, 4) if quick else (200, 50, 100, 20_000, 5)
    )
    return [
        _rounds(method, n, threads, outputs, stored, rounds) for method in ("lbfgs", "gauss-newton")
    ]


def _rounds(
    method: str, n: int, threads: int, outputs: int, stored: int, rounds: int
) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    A, data = rng.normal(size=(outputs, n)) / np.sqrt(n), rng.uniform(-0.5, 0.5, outputs)
    starts = rng.uniform(-1, 1, (threads, n))

    def simulate(x: np.ndarray) -> np.ndarray:
        return np.sin(A @ x) - data

    marks, counts, receive_round = [], [], Ledger.receive_all

    def timed(ledger: Ledger) -> None:
        receive_round(ledger)
        marks.append(time.perf_counter())
        counts.append(len(ledger.simulations().x))
        if len(marks) > rounds:
            raise _Enough

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "runs.sqlite")
        # Around the starts, where an earlier search would have left them.
        earlier = starts[np.arange(stored) % threads] + rng.normal(size=(stored, n)) / np.sqrt(n)
        with contextlib.closing(Store(path, n, None)) as store:
            store.add((x, simulate(x)) for x in np.clip(earlier, -2, 2))
            store.settle((outputs,))
        options = {"lower": -2, "upper": 2, "store": path, "executor": Inline()}
        begun = time.perf_counter()
        with mock.patch.object(Ledger, "receive_all", timed), contextlib.suppress(_Enough):
            if method == "gauss-newton":
                distributed.least_squares(simulate, starts, **options)
            else:
                distributed.minimize(simulate, starts, objective=lambda x, y: y @ y, **options)
    return {
        "method": method,
        "loading (s)": marks[0] - begun,
        "first round (s)": marks[1] - marks[0],
        "median round (s)": float(np.median(np.diff(marks))),
        "simulations a round": float(np.mean(np.diff(counts))),
    }


def workers(quick: bool) -> list[dict[str, Any]]:
    """One whole search in the default pool, the start of its processes included."""
    pause = 0.005 if quick else 0.5

    def simulate(x: np.ndarray) -> np.ndarray:
        time.sleep(pause)
        return x**2 - 1

    rows: list[dict[str, Any]] = []
    options = {"lower": [-2, -2, -2], "upper": 2}
    # Compilation happens once in a process, and would count against whichever came first.
    distributed.least_squares(lambda x: x**2 - 1, 1, executor=Inline(), **options)
    for count in (1, 2 if quick else 8):
        begun = time.perf_counter()
        result = distributed.least_squares(simulate, 4 if quick else 48, workers=count, **options)
        seconds = time.perf_counter() - begun
        gain = rows[0]["seconds"] / seconds if rows else 1.0
        counts = {"simulations": result.nsim, "rounds": result.rounds}
        rows.append({"workers": count, "seconds": seconds, "speed-up": gain, **counts})
    return rows
