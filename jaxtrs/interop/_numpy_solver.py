"""A run on NumPy vectors, in float64 whatever JAX's default is.

Float64 is switched on only within each method, so the user's objective and callback, which run
in between, see JAX as they set it up.
"""

import jax
import numpy as np
from jax import Array
from scipy.sparse.linalg import LinearOperator

from jaxtrs._api.result import InverseHessian
from jaxtrs._api.solver import Solver
from jaxtrs._api.state import State
from jaxtrs._status import Status
from jaxtrs.interop._current import Current, current, has_moved


class NumpyInverseHessian(LinearOperator):
    """`Result.hess_inv` with the interface of SciPy's `LbfgsInvHessProduct`."""

    def __init__(self, inverse: InverseHessian, size: int) -> None:
        super().__init__(np.float64, (size, size))
        self._inverse = inverse

    def todense(self) -> np.ndarray:
        return self @ np.eye(self.shape[0])

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_apply(self._inverse, np.asarray(v, float).ravel()))

    def _adjoint(self) -> "NumpyInverseHessian":
        return self


class NumpyRun:
    """A `Solver` and its state. `here` is the current point, and `done` whether it has ended."""

    def __init__(self, solver: Solver, x: np.ndarray, value: np.floating, grad: np.ndarray) -> None:
        self._solver = solver
        with jax.enable_x64(True):
            self._state = solver.init(x, value, grad)
            self._move_to(self._state)

    def ask(self) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(self._solver.ask(self._state))

    def tell(self, value: np.floating, grad: np.ndarray) -> bool:
        """Returns whether the step was accepted."""
        with jax.enable_x64(True):
            return self._move_to(self._solver.tell(self._state, np.float64(value), grad))

    def outcome(self) -> tuple[Current, Status, NumpyInverseHessian]:
        """The best point so far, the status, and the estimate of the inverse Hessian."""
        with jax.enable_x64(True):
            result = self._solver.result(self._state)
            best = Current(*jax.device_get((result.x, result.fun, result.jac)))
        return best, Status(int(result.status)), NumpyInverseHessian(result.hess_inv, best.x.size)

    def _move_to(self, state: State) -> bool:
        self.here, self.done, accepted = jax.device_get(_look(self._state, state))
        self._state = state
        return bool(accepted)


@jax.jit
def _look(before: State, after: State) -> tuple[Current, Array, Array]:
    return current(after), after.done, has_moved(before, after)


@jax.jit
def _apply(inverse: InverseHessian, v: Array) -> Array:
    return inverse(v)
