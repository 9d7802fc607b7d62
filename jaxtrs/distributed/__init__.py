"""Optimization of slow simulators that have no gradients.

Many local searches, called threads, run at once and learn from each other's simulations. Start
with `least_squares` to match data, or `minimize` for any other objective. `rml` draws samples from
a posterior, and `pareto` finds the best trade-offs between two objectives.
"""

# ruff: noqa: E402
from jaxtrs._optional import require as _require

_require("scipy", "distributed")  # newer versions of JAX do not bring it

from jaxtrs.distributed._api.minimize import least_squares, minimize
from jaxtrs.distributed._api.pareto import pareto
from jaxtrs.distributed._api.pca import ReducedPrior, pca
from jaxtrs.distributed._api.rml import rml
from jaxtrs.distributed._fit_result import LeastSquaresResult
from jaxtrs.distributed._problem.fields import Fields, LowRankCovariance
from jaxtrs.distributed._result import Front, Posterior, Result, Simulations, ThreadResult
from jaxtrs.distributed._store import read_store

__all__ = [
    "Fields",
    "Front",
    "LeastSquaresResult",
    "LowRankCovariance",
    "Posterior",
    "ReducedPrior",
    "Result",
    "Simulations",
    "ThreadResult",
    "least_squares",
    "minimize",
    "pareto",
    "pca",
    "read_store",
    "rml",
]
