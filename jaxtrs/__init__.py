"""A limited-memory BFGS trust-region optimizer in JAX. Start with `minimize`."""

from jaxtrs import problems, subproblem
from jaxtrs._minimize import minimize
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
    "minimize",
    "problems",
    "subproblem",
]
