"""SciPy's three ways to write constraints, as one vector of rows."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from jaxtrs._api.constraints import check_rows, check_sides
from jaxtrs._step.constraints.state import Rows
from jaxtrs.interop._differences import Differences

Function = Callable[[np.ndarray], Any]


class _Given(NamedTuple):
    fun: Function
    jac: Function | None
    lower: Any
    upper: Any


class NumpyConstraints:
    """Evaluates the constraints, and their Jacobian by differences where none is given."""

    def __init__(self, constraints: Any, make_differences: Callable[[], Differences]) -> None:
        is_one = isinstance(constraints, dict | LinearConstraint | NonlinearConstraint)
        self._given = [_read(one) for one in ([constraints] if is_one else constraints or ())]
        self._differences = {
            i: make_differences() for i, one in enumerate(self._given) if not one.jac
        }
        self._breadths: dict[int, np.ndarray] = {}  # Σ|∂c/∂x||x| as last seen

    def __call__(self, x: np.ndarray) -> Rows | None:
        values = [_values(one.fun, x) for one in self._given]
        if not (count := sum(part.size for part in values)):
            return None
        check_rows(count, x.size)
        parts = [self._rows(index, x, part) for index, part in enumerate(values)]
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[arg-type]

    def is_too_coarse(self, x: np.ndarray, change: np.ndarray) -> bool:
        return any(one.is_too_coarse(x, change, _eps()) for one in self._differences.values())

    def sharpen(self) -> bool:
        """Go over to central differences, and return whether that is a change."""
        one_sided = [one for one in self._differences.values() if not one.is_central]
        for one in one_sided:
            one.is_central = True
        return bool(one_sided)

    def _rows(self, index: int, x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
        fun, jac, *sides = self._given[index]
        lower, upper = check_sides(index, values, tuple(sides))
        if not np.isfinite(values).all():
            J = np.full((values.size, x.size), np.nan)
        elif jac is None:
            level = abs(values) + self._breadths.get(index, 0)
            J = (
                self._differences[index]
                .gradient(lambda x: _values(fun, x), x, values, _eps, level)
                .T
            )
            self._breadths[index] = np.nan_to_num(abs(J) @ abs(x), posinf=0)
        else:
            J = np.atleast_2d(_dense(jac(x.copy())))
        if J.shape != (values.size, x.size):
            raise ValueError(
                f"The Jacobian of constraint {index} has shape {J.shape}, but there are "
                f"{values.size} values and {x.size} variables."
            )
        return values, lower[0].astype(float), upper[0].astype(float), J


def _read(one: Any) -> _Given:
    if isinstance(one, dict):
        kind, args = str(one.get("type")).lower(), one.get("args", ())
        if kind not in ("eq", "ineq") or not callable(one.get("fun")):
            raise ValueError(
                f'A constraint needs a "fun", and "type" "eq" or "ineq", but is {one}.'
            )
        jac = (lambda x: one["jac"](x, *args)) if callable(one.get("jac")) else None
        return _Given(lambda x: one["fun"](x, *args), jac, 0.0, 0.0 if kind == "eq" else np.inf)
    if not isinstance(one, LinearConstraint | NonlinearConstraint):
        kinds = "dictionaries, LinearConstraints or NonlinearConstraints"
        raise TypeError(f"constraints must be {kinds}, but one is {one!r}.")
    if np.any(one.keep_feasible):
        message = "trust_lbfgs ignores keep_feasible. Only bounds are kept at every point."
        warnings.warn(message, OptimizeWarning, stacklevel=6)
    if isinstance(one, NonlinearConstraint):
        return _Given(one.fun, one.jac if callable(one.jac) else None, one.lb, one.ub)
    return _Given(lambda x: one.A @ x, lambda x: one.A, one.lb, one.ub)


def _values(fun: Function, x: np.ndarray) -> np.ndarray:
    output = fun(x.copy())
    if np.asarray(output).dtype.kind not in "fiu":
        raise TypeError(f"A constraint must return real numbers, but returned {output!r}.")
    return np.array(output, float).ravel()


def _dense(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float)


def _eps() -> float:
    return float(np.finfo(float).eps)
