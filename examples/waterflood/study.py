"""The statistics of the history match: the prior, the data, the errors and the forecast band."""

from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import reservoir
from scipy import stats

from jaxtrs import distributed

HISTORY = 6  # reports that have been observed
NOISE = np.array([1.0, 1.0, 1.0, 1.0, 1.0, 0.0])  # the deviation of each curve: m³/day, bar, m³
LEVEL = 0.9  # of the band
UNSEEN = 1e18  # a variance so large that a datum has no weight

# Masks of the simulator's outputs. The last curve, the field's total, is not measured.
_DEVIATIONS = np.repeat(NOISE, len(reservoir.DAYS))
_IS_PAST = np.tile(np.arange(len(reservoir.DAYS)) < HISTORY, len(NOISE))
SEEN, HELD_OUT = (_DEVIATIONS > 0) & _IS_PAST, (_DEVIATIONS > 0) & ~_IS_PAST


def geology(count: int, rng: np.random.Generator) -> np.ndarray:
    """Maps of log-permeability: about 200 mD, within a factor of two, correlated over 150 m."""
    cells = 40.0 * np.indices((reservoir.CELLS, reservoir.CELLS)).reshape(2, -1).T
    distances = np.sqrt(3) * np.linalg.norm(cells[:, None] - cells, axis=2) / 150
    root = np.linalg.cholesky((1 + distances) * np.exp(-distances))  # Matérn's, of order 3/2
    return np.log(200) + np.log(2) * rng.standard_normal((count, len(cells))) @ root.T


class Truth(NamedTuple):
    field: np.ndarray
    outputs: np.ndarray
    measured: np.ndarray  # the outputs with noise, of which a history match gets those `SEEN`

    @classmethod
    def draw(cls, seed: int) -> "Truth":
        """From the geology itself, so it is neither in the ensemble nor within its components."""
        rng = np.random.default_rng([1, seed])
        outputs = reservoir.simulate(field := geology(1, rng)[0])
        return cls(field, outputs, rng.normal(outputs, _DEVIATIONS))


class Study:
    """A reduced prior, and the error in the outputs that comes of reducing it.

    That error is measured by simulating some realisations twice: whole, and within the components.

    Attributes:
        runs: The outputs of those whole realisations, which are draws of the prior.
        bias: The mean of the error.
        noise: The variance of each measurement.
        errors: The covariance of the error and the measurements' noise together.
    """

    def __init__(self, components: int, pairs: int, executor: Executor) -> None:
        ensemble = geology(200, np.random.default_rng(0))
        self.prior = distributed.pca(ensemble, components)
        mean, factor, whole = self.prior.mean, self.prior.covariance.factor, ensemble[:pairs]
        reduced = mean + (whole - mean) @ np.linalg.pinv(factor) @ factor
        outputs = np.array(list(executor.map(reservoir.simulate, [*whole, *reduced])))
        self.runs, differences = outputs[:pairs], outputs[:pairs] - outputs[pairs:]
        self.bias = differences.mean(axis=0)
        self.noise = _DEVIATIONS**2
        self.errors = np.cov(differences.T) + np.diag(self.noise)

    def match(self, measured: np.ndarray, **options: Any) -> distributed.Posterior:
        # The forecast is among the outputs, without weight, so it needs no simulations of its own.
        data = np.where(SEEN, measured - self.bias, 0)
        data_cov = np.where(np.outer(SEEN, SEEN), self.errors, 0) + np.diag(UNSEEN * ~SEEN)
        prior = self.prior.mean, self.prior.covariance
        # Long steps suit a response as smooth as this one, and save simulations.
        options = {"search": "global", "radius": 1.0, "xtol": 0.25} | options
        return distributed.rml(reservoir.simulate, *prior, data, data_cov, **options)

    def forecast(self, outputs: np.ndarray, measured: np.ndarray) -> np.ndarray:
        """The lower and upper ends of the band for new measurements, from the samples' outputs."""
        # What a sample leaves unexplained in the history tells of its error in the future.
        shared = self.errors - np.diag(self.noise)
        gain = np.linalg.solve(self.errors[np.ix_(SEEN, SEEN)], shared[SEEN])
        corrected = outputs + self.bias + (measured - self.bias - outputs)[:, SEEN] @ gain
        return band(corrected, np.diag(self.errors - shared[:, SEEN] @ gain))

    def narrowing(self, outputs: np.ndarray, measured: np.ndarray) -> float:
        """The width of that band as a share of the prior's, on average over the held-out data."""
        before, after = band(self.runs, self.noise), self.forecast(outputs, measured)
        return float(np.mean((after[1] - after[0])[HELD_OUT] / (before[1] - before[0])[HELD_OUT]))


def band(runs: np.ndarray, variance: np.ndarray | float = 0.0) -> np.ndarray:
    """The interval that holds a further run, with an error of this variance added.

    The percentiles of a few runs would be too narrow: the 5th to the 95th of 3 hold about 45%.
    """
    count = len(runs)
    spread = runs.var(axis=0, ddof=1) * (1 + 1 / count)
    tail = (1 + LEVEL) / 2
    t, z = stats.t.ppf(tail, count - 1), stats.norm.ppf(tail)
    half = np.sqrt(t**2 * spread + z**2 * variance)
    return runs.mean(axis=0) + np.array([-half, half])


def coverage(ends: np.ndarray, values: np.ndarray) -> float:
    """The share of the held-out values that lie within a band."""
    return float(np.mean(((ends[0] <= values) & (values <= ends[1]))[HELD_OUT]))
