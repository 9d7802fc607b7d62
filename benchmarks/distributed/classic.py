"""Classic least-squares problems from their standard starts, smooth and with 0.1% noise."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import dfols
import jax
import numpy as np
import scipy.optimize

from benchmarks.distributed.minima import Inline
from benchmarks.distributed.saved import RESULTS, Saved
from jaxtrs import distributed

# CUTEst's names. The search's constants were tuned on the first group, and not on the second.
TUNED = """ARGAUSS BARDNE BEALENE BIGGS6NE BOX3NE BROWNBSNE CLUSTER COOLHANS DENSCHNCNE DENSCHNENE
DEVGLA1NE EGGCRATENE ELATVIDUNE ENGVAL2NE EXP2NE FREURONE HATFLDDNE HATFLDFLNE HEART6 HELIXNE HS1NE
JUDGENE KOWOSBNE MEYER3NE OSBORNE2 S308NE""".split()  # noqa: SIM905
UNSEEN = """BROWNDENE DENSCHNDNE DENSCHNFNE EXPFITNE GOTTFR GROWTH GULFNE HATFLDENE HEART8
HIMMELBFNE HYPCIR INTEQNE JENSMPNE POWELLBS POWELLSE POWELLSQ RECIPE SINVALNE TRIGON1NE
VARDIMNE""".split()  # noqa: SIM905
NOISE = 1e-3
METHODS = ("least_squares", "DFO-LS", "DFO-LS, told of noise", "minimize", "COBYQA")
TOLERANCES = (1e-3, 1e-5, 1e-7)  # the share of the possible reduction that may remain
_BUDGET = 200  # simulations, times n + 1


class Classic(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray

    def value(self, x: np.ndarray) -> float:
        return float(np.sum(self.residuals(x) ** 2))


_VALLEY = Classic(lambda x: np.array([3 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([-1.2, 1.0]))


class Run(NamedTuple):
    value: float  # without noise, at the point returned
    simulations: int
    success: bool


@functools.cache
def load(name: str) -> Classic:
    """Importing sif2jax takes minutes, so each problem is kept as an exported function."""
    path = RESULTS / "classic" / f"{name}.npz"
    if not path.exists():
        source = _catalogue()[name]
        start = np.asarray(source.y0, float)
        exported = jax.export.export(jax.jit(lambda x: source.constraint(x)[0]))(start)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, start=start, function=np.frombuffer(exported.serialize(), np.uint8))
    with np.load(path) as kept:
        function = jax.jit(jax.export.deserialize(bytearray(kept["function"])).call)
        return Classic(lambda x: np.array(function(x)), kept["start"])


@functools.cache
def _catalogue() -> dict[str, Any]:
    import sif2jax

    return {problem.name: problem for problem in sif2jax.nonlinear_equations_problems}


def reference(problem: Classic) -> float:
    """The value that SciPy's Levenberg-Marquardt method reaches without noise."""
    tolerances = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    fit = scipy.optimize.least_squares(problem.residuals, problem.start, method="lm", **tolerances)
    return 2 * fit.cost


def table(saved: Saved, seeds: range, quick: bool) -> None:
    """For each method, how many problems it solves to each tolerance, as a mean over the seeds."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        # The quick run has one problem of its own, since importing sif2jax takes minutes.
        problems = {"valley": _VALLEY} if quick else {n: load(n) for n in TUNED + UNSEEN}
        least = np.array([reference(problem) for problem in problems.values()])
        first = np.array([problem.value(problem.start) for problem in problems.values()])
        is_unseen = np.isin(list(problems), UNSEEN)
        print("| Noise | Method | Solved | Of the unseen | Simulations: median | total |")
        print("|---|---|---|---|---|---|")
        for noise, method in itertools.product((0.0, NOISE), METHODS):
            if "noise" in method and not noise:
                continue
            runs = [
                [
                    saved.get(
                        f"{name}, {method}, {noise}, seed {s}", run, method, problem, noise, s
                    )
                    for name, problem in problems.items()
                ]
                for s in (seeds if noise else seeds[:1])
            ]
            values, simulations, _ = np.moveaxis(np.array(runs, float), -1, 0)
            solved = [(values - least <= tau * (first - least)).mean(axis=0) for tau in TOLERANCES]
            cells = [
                " / ".join(f"{share[chosen].sum():.3g}" for share in solved)
                for chosen in (slice(None), is_unseen)
            ]
            costs = f"{np.median(simulations):.0f} | {simulations.sum(axis=1).mean():,.0f}"
            print(f"| {noise:.1%} | {method} | {cells[0]} | {cells[1]} | {costs} |")


def run(method: str, problem: Classic, noise: float, seed: int) -> Run:
    """Every method has its default options, but for the budget."""
    rng = np.random.default_rng(seed)

    def residuals(x: np.ndarray) -> np.ndarray:
        exact = problem.residuals(x)
        return exact * (1 + noise * rng.standard_normal(len(exact)))

    def scalar(x: np.ndarray) -> float:
        return problem.value(x) * (1 + noise * rng.standard_normal())

    start, budget = problem.start.copy(), _BUDGET * (len(problem.start) + 1)
    np.random.seed(seed)  # DFO-LS draws from NumPy's global generator
    with warnings.catch_warnings(action="ignore"):
        if method == "COBYQA":
            fit = scipy.optimize.minimize(scalar, start, method=method, options={"maxfev": budget})
            return Run(problem.value(fit.x), int(fit.nfev), bool(fit.success))
        if method.startswith("DFO-LS"):
            told = method != "DFO-LS"
            fit = dfols.solve(
                residuals, start, maxfun=budget, objfun_has_noise=told, do_logging=False
            )
            return Run(problem.value(fit.x), int(fit.nf), fit.flag == fit.EXIT_SUCCESS)
        simulate = residuals if method == "least_squares" else scalar
        search = getattr(distributed, method)
        result = search(simulate, start, max_simulations=budget, seed=seed, executor=Inline())
    return Run(problem.value(result.x), result.nsim, result.success)
