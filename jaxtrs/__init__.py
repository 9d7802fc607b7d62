"""A limited-memory BFGS trust-region optimizer in JAX. Start with `minimize`."""

import importlib as _importlib
import typing as _typing

from jaxtrs import interop, problems, subproblem
from jaxtrs._minimize import minimize
from jaxtrs._plot import plot_history
from jaxtrs._result import History, InverseHessian, Result
from jaxtrs._solver import Solver
from jaxtrs._state import State
from jaxtrs._status import Status
from jaxtrs._watch import Iterate

__all__ = [
    "History",
    "InverseHessian",
    "Iterate",
    "Result",
    "Solver",
    "State",
    "Status",
    "interop",
    "minimize",
    "plot_history",
    "problems",
    "subproblem",
]

if _typing.TYPE_CHECKING:
    from jaxtrs import distributed as distributed
else:

    def __getattr__(name: str) -> object:
        # It brings in much of SciPy, which would slow every import of jaxtrs.
        if name == "distributed":
            return _importlib.import_module("jaxtrs.distributed")
        raise AttributeError(f"module 'jaxtrs' has no attribute {name!r}")
