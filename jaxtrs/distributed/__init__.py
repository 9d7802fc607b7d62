"""Derivative-free optimization of simulators, by search threads that share every simulation."""

from jaxtrs.distributed._api.minimize import least_squares, minimize
from jaxtrs.distributed._api.pareto import pareto
from jaxtrs.distributed._api.pca import ReducedPrior, pca
from jaxtrs.distributed._api.rml import rml
from jaxtrs.distributed._problem.fields import Fields, LowRankCovariance
from jaxtrs.distributed._result import Front, Posterior, Result, Simulations, ThreadResult
from jaxtrs.distributed._store import read_store

__all__ = [
    "Fields",
    "Front",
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
