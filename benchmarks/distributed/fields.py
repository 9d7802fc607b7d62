"""The memory and the store of `pca` and `rml`, as the number of cells grows."""

import tempfile
import time
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np

from jaxtrs import distributed

_REALISATIONS, _COMPONENTS, _WELLS = 100, 20, 5


def scaling(quick: bool) -> list[dict[str, Any]]:
    return [_measure(1000, 3)] if quick else [_measure(cells, 50) for cells in (10**4, 10**6)]


def _measure(cells: int, samples: int) -> dict[str, Any]:
    """The memory is what this process allocates beyond the ensemble, at its peak."""
    ensemble = np.random.default_rng(0).standard_normal((_REALISATIONS, cells))
    np.cumsum(ensemble, axis=1, out=ensemble)
    ensemble /= np.sqrt(cells)

    def simulate(field: np.ndarray) -> np.ndarray:
        return field.reshape(_WELLS, -1).mean(axis=1)

    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "runs.sqlite")
        tracemalloc.start()
        begun = time.process_time()
        prior = distributed.pca(ensemble, _COMPONENTS)
        seconds = time.process_time() - begun
        problem = simulate, prior.mean, prior.covariance, simulate(ensemble[0]), 0.01
        posterior = distributed.rml(*problem, samples=samples, workers=2, store=store)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {
            "cells": cells,
            "success": posterior.success,
            "ensemble (MB)": ensemble.nbytes / 1e6,
            "peak (MB)": peak / 1e6,
            "pca (CPU s)": seconds,
            "simulations": posterior.nsim,
            "store (kB)": store.stat().st_size / 1e3,
        }
