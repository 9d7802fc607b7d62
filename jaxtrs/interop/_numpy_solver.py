"""A run on NumPy vectors, in float64 whatever JAX's default is.

Float64 is switched on only within each method, so the user's objective and callback, which run
in between, see JAX as they set it up.
"""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy.optimize import LbfgsInvHessProduct
from scipy.sparse.linalg import LinearOperator

from jaxtrs._api.result import InverseHessian
from jaxtrs._api.solver import Solver
from jaxtrs._api.state import State
from jaxtrs._status import Status
from jaxtrs._step.constraints.state import Rows
from jaxtrs._step.verdict import with_constraints
from jaxtrs.interop._current import Current, current, has_moved, is_auditing


class NumpyInverseHessian(LbfgsInvHessProduct):
    """`Result.hess_inv` as SciPy's class. It starts from the solver's scaling, not the identity."""

    def __init__(self, inverse: InverseHessian, size: int) -> None:
        LinearOperator.__init__(self, np.float64, (size, size))
        self._inverse = inverse

    sk = property(lambda self: self._pairs[0], doc="The steps, a row each, oldest first.")
    yk = property(lambda self: self._pairs[1], doc="The change of gradient over each.")
    n_corrs = property(lambda self: len(self.sk))
    rho = property(lambda self: 1 / np.sum(self.sk * self.yk, axis=1))

    @functools.cached_property
    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        state = self._inverse._state
        with jax.enable_x64(True):
            S, Z, scale = map(np.array, (state.S.T, state.Z.T, state.scale))
        is_filled = S.any(axis=1)
        return S[is_filled] * scale, Z[is_filled] / scale

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        return LinearOperator._matmat(self, X)

    def _matvec(self, v: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(_apply(self._inverse, np.asarray(v, float).ravel()))

    def _adjoint(self) -> "NumpyInverseHessian":
        return self


class NumpyRun:
    """A `Solver` and its state. `here` is the current point, and `done` whether it has ended."""

    def __init__(
        self,
        solver: Solver,
        x: np.ndarray,
        value: float,
        grad: np.ndarray,
        rows: Rows | None,
        eps: float,
    ) -> None:
        self._solver = solver
        if rows is not None:
            solver._options = solver._options.for_constraints(len(rows.values))
        with jax.enable_x64(True):
            self._state = dataclasses.replace(
                solver._begin(x, np.float64(value), grad, rows), _eps=eps
            )
            self._move_to(self._state)

    @property
    def steepness(self) -> float:
        """max |projected gradient| at the current point."""
        return float(self._state._run.here.steepness)

    def ask(self) -> np.ndarray:
        with jax.enable_x64(True):
            return np.array(self._solver.ask(self._state))

    def tell(
        self,
        value: float,
        grad: np.ndarray,
        rows: Rows | None,
        sharper: tuple[np.ndarray | None, Rows | None],
        eps: float,
    ) -> bool:
        """Returns whether the step was accepted.

        `sharper` may have better derivatives at the current point. `eps` is the values' precision.
        """
        state = self._state
        if eps != state._eps:
            state = dataclasses.replace(state, _eps=eps)
        with jax.enable_x64(True):
            told = self._solver._conclude(
                state, np.float64(value), grad, None, sharper[0], rows, sharper[1]
            )
            return self._move_to(told)

    def outcome(self) -> tuple[Current, Status, NumpyInverseHessian]:
        """The best point so far, the status, and the estimate of the inverse Hessian."""
        with jax.enable_x64(True):
            result = self._solver.result(self._state)
            best = Current(*jax.device_get((result.x, result.fun, result.jac)))
        return best, Status(int(result.status)), NumpyInverseHessian(result.hess_inv, best.x.size)

    def constraints(self) -> dict[str, Any]:
        """The violation, and the multipliers in SLSQP's order: those of equalities first."""
        if not self._solver._options.constraints:
            return {}
        with jax.enable_x64(True):
            y, violation, is_range = jax.device_get(_constraints(self._solver, self._state))
        return {
            "maxcv": float(violation),
            "multipliers": 0 - y[np.argsort(is_range, kind="stable")],
        }

    def _move_to(self, state: State) -> bool:
        self.here, self.done, self.is_auditing, accepted = jax.device_get(_look(self._state, state))
        self._state = state
        return bool(accepted)


@jax.jit
def _look(before: State, after: State) -> tuple[Current, Array, Array, Array]:
    return current(after), after.done, is_auditing(after), has_moved(before, after)


@jax.jit
def _constraints(solver: Solver, state: State) -> tuple[Array, Array, Array]:
    run = solver._options.load(state)
    assert run.constraints is not None
    _, y, violation, _ = with_constraints(run, solver.result(state).status)
    return y, violation, run.constraints.rows.lower < run.constraints.rows.upper


@jax.jit
def _apply(inverse: InverseHessian, v: Array) -> Array:
    return inverse(v)
