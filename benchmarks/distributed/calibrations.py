"""Seeded families of models to fit to data, in the units that their users have.

The ODEs are solved to SciPy's default tolerances, so their outputs have the solver's errors. The
data come from tight tolerances, with normal noise, and the residuals are in units of that noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

_TIGHT = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-14}
_MOST_CALLS = 5000  # of an ODE's right side, after which the simulation counts as timed out

Model = Callable[[np.ndarray, bool], np.ndarray]  # the parameters, and whether to be exact


class Calibration(NamedTuple):
    model: Model
    data: np.ndarray
    sigma: np.ndarray
    truth: np.ndarray
    start: np.ndarray
    lower: Any
    upper: Any

    def residuals(self, x: np.ndarray, exact: bool = False) -> np.ndarray:
        """NaN where the simulator fails."""
        try:
            if np.all(x > 0):
                return (self.model(x, exact) - self.data) / self.sigma
        except TimeoutError:
            pass
        return np.full(len(self.data), np.nan)


def _solve(rates: Callable[..., Any], first: Any, times: np.ndarray, exact: bool) -> np.ndarray:
    calls = iter(range(_MOST_CALLS * (10 if exact else 1)))

    def limited(_: float, state: np.ndarray) -> Any:
        if next(calls, None) is None:
            raise TimeoutError
        return rates(*state.tolist())

    solution = solve_ivp(limited, (0, times[-1]), first, t_eval=times, **_TIGHT if exact else {})
    if not solution.success:
        raise TimeoutError
    return solution.y


def growth(p: np.ndarray, exact: bool) -> np.ndarray:
    """Cells per litre and their substrate, by Monod's law, in seconds."""
    rate, saturation, cell_yield, decay, inoculum = p.tolist()

    def rates(cells: float, food: float) -> Any:
        growing = rate * cells * max(food, 0) / (saturation + max(food, 0))
        return growing - decay * cells, -growing / cell_yield

    return _solve(rates, [inoculum, 0.03], 3600 * np.arange(3.0, 43, 3), exact).ravel()


def enzymes(p: np.ndarray, exact: bool) -> np.ndarray:
    """Progress curves in µM, from three substrate levels. The product inhibits the enzyme."""
    turnover, michaelis, inhibition, inactivation = p.tolist()
    levels = 50.0, 200.0, 800.0

    def rates(enzyme: float, *products: float) -> Any:
        speeds = [
            turnover * enzyme * (s - made) / (michaelis * (1 + made / inhibition) + abs(s - made))
            for s, made in zip(levels, products, strict=True)
        ]
        return [-inactivation * enzyme, *speeds]

    return _solve(rates, [0.02, 0, 0, 0], np.linspace(150, 1800, 12), exact)[1:].ravel()


def epidemics(p: np.ndarray, exact: bool) -> np.ndarray:
    """The reported cases of each week, by the SEIR model of a million people."""
    contact, recovery, seeds, reported = p.tolist()

    def rates(well: float, exposed: float, ill: float, _: float) -> Any:
        infected, onset = contact * well * ill, exposed / 4
        return -infected, infected - onset, onset - recovery * ill, onset

    cases = _solve(rates, [1e6, seeds, seeds, 0], 7.0 * np.arange(1, 23), exact)[3]
    return reported * np.diff(cases)


def drugs(p: np.ndarray, exact: bool) -> np.ndarray:
    """The plasma level in mg/L after 500 mg by mouth, with two compartments, in hours."""
    absorption, clearance, volume, exchange, tissue_volume = p.tolist()

    def rates(gut: float, plasma: float, tissue: float) -> Any:
        flow = exchange * (plasma / volume - tissue / tissue_volume)
        return -absorption * gut, absorption * gut - clearance * plasma / volume - flow, flow

    times = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24, 36, 48])
    return _solve(rates, [500.0, 0, 0], times, exact)[1] / volume


_RAIN = np.random.default_rng(0).gamma(0.35, 14, 150).tolist()


def runoff(p: np.ndarray, exact: bool) -> np.ndarray:
    """A river's daily flow in mm, from buckets that spill at thresholds, printed to five digits."""
    capacity, evaporation, percolation, quick, slow = p.tolist()
    soil, surface, ground, flows = 40.0, 0.0, 30.0, []
    for rain in _RAIN:
        soil += rain - min(soil, evaporation * soil / capacity)
        spill = max(soil - capacity, 0)
        sinking = min(surface + spill, percolation)
        soil, surface, ground = soil - spill, surface + spill - sinking, ground + sinking
        fast, base = min(quick, 1) * surface, min(slow, 1) * ground
        surface, ground = surface - fast, ground - base
        flows.append(fast + base)
    return np.array(flows if exact else [float(f"{flow:.5g}") for flow in flows])


# Each model, its typical parameters, and in how many series of equal length its data come.
FAMILIES: dict[str, tuple[Model, list[float], int]] = {
    "growth": (growth, [7e-5, 5e-3, 3e10, 4e-6, 3e6], 2),
    "enzymes": (enzymes, [40, 120, 300, 4e-4], 3),
    "epidemics": (epidemics, [5e-7, 0.2, 30, 0.1], 1),
    "drugs": (drugs, [1.2, 6, 30, 12, 80], 1),
    "runoff": (runoff, [90, 2.5, 1.5, 0.3, 0.03], 1),
}


def calibration(name: str, seed: int) -> Calibration:
    """The seeds take turns to have bounds a factor of ten away, only a bound at zero, and none."""
    model, typical, series = FAMILIES[name]
    rng = np.random.default_rng(seed)
    truth = np.array(typical) * np.exp(rng.uniform(-0.2, 0.2, len(typical)))
    clean = model(truth, True).reshape(series, -1)
    sigma = (0.02 * abs(clean) + 0.005 * abs(clean).max(axis=1, keepdims=True)).ravel()
    data = clean.ravel() + sigma * rng.standard_normal(sigma.size)
    start = truth * np.exp(rng.uniform(-0.7, 0.7, len(truth)))
    lower, upper = [(truth / 10, truth * 10), (0, None), (None, None)][seed % 3]
    return Calibration(model, data, sigma, truth, start, lower, upper)
