"""RML and Pareto fronts against their exact answers."""

from typing import Any

import numpy as np
from scipy.stats import chi2

from benchmarks.distributed.minima import Inline
from jaxtrs import distributed


def posterior(quick: bool) -> list[dict[str, Any]]:
    """A linear Gaussian problem. Whitened by the exact posterior, samples are standard normal."""
    n, count = 10, 50 if quick else 400
    rng = np.random.default_rng(0)
    G, mean, data, noise = rng.normal(size=(6, n)), rng.normal(size=n), rng.normal(size=6), 0.25
    prior = np.exp(-np.abs(np.subtract.outer(range(n), range(n))) / 3)
    gain = prior @ G.T @ np.linalg.inv(G @ prior @ G.T + noise * np.eye(6))
    centre, root = mean + gain @ (data - G @ mean), np.linalg.cholesky(prior - gain @ G @ prior)
    rows = []
    for seed in range(1 if quick else 2):
        result = distributed.rml(
            lambda x: G @ x, mean, prior, data, noise, samples=count, seed=seed, executor=Inline()
        )
        white = np.linalg.solve(root, (result.samples - centre).T)
        # In standard errors.
        in_mean = white.mean(axis=1) * np.sqrt(count)
        in_covariance = (np.cov(white) - np.eye(n)) * np.sqrt((count - 1) / (1 + np.eye(n)))
        row: dict[str, Any] = {"seed": seed, "simulations": result.nsim, "rounds": result.rounds}
        for name, errors in (("mean", in_mean), ("covariance", in_covariance[np.triu_indices(n)])):
            row[f"{name} rms"] = float(np.sqrt(np.mean(errors**2)))
            row[f"{name} p"] = float(chi2.sf(errors @ errors, len(errors)))
        rows.append(row)
    return rows


def _distances(x: np.ndarray) -> np.ndarray:
    """Squared, to two points one apart. The front √F₁ + √F₂ = 1 is convex."""
    corner = np.full(len(x), 0.5 / np.sqrt(len(x)))
    return np.array([np.sum((x - corner) ** 2), np.sum((x + corner) ** 2)])


def _fonseca_fleming(x: np.ndarray) -> np.ndarray:
    """Its front is concave in the middle. On it, the roots of −ln(1 − Fᵢ) add up to 2."""
    return 1 - np.exp(-4 * _distances(x))


def fronts(quick: bool) -> list[dict[str, Any]]:
    """The true front of both is the image of the segment between the two points."""
    n, both = 2 if quick else 5, (lambda x, y: y[0], lambda x, y: y[1])
    segment = np.outer(np.linspace(-0.5, 0.5, 20_001), np.ones(n) / np.sqrt(n))
    rows = []
    for name, simulate in (("convex", _distances), ("non-convex", _fonseca_fleming)):
        exact = np.array([simulate(x) for x in segment])[::-1]
        for seed in range(1 if quick else 2):
            box = {"lower": np.full(n, -0.5), "upper": 0.5}
            front = distributed.pareto(
                simulate, 5 if quick else 15, objectives=both, seed=seed, executor=Inline(), **box
            )
            # Along the front F₁ − F₂ rises, so it names the true point to compare with.
            true_sum = np.interp(front.values @ [1, -1], exact @ [1, -1], exact.sum(axis=1))
            rows.append(
                {
                    "front": name,
                    "seed": seed,
                    "points": len(front.values),
                    "error": float(np.abs(front.values.sum(axis=1) - true_sum).max()),
                    "error at ends": float(np.abs(front.values[[0, -1]] - exact[[0, -1]]).max()),
                    "widest gap": float(np.hypot(*np.diff(front.values, axis=0).T).max()),
                    "simulations": front.nsim,
                    "rounds": front.rounds,
                }
            )
    return rows
