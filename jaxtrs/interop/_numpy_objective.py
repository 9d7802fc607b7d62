"""An objective in SciPy's conventions, with finite differences if it has no gradient."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from jaxtrs.interop._differences import Differences

T = TypeVar("T")

_ROUND_BITS = 16  # a value with no more than these says nothing of its precision
_REMEMBERED = 32  # evaluations; near the end, rounding takes steps to the same few points


@dataclasses.dataclass
class NumpyObjective:
    """Evaluates `fun` and its gradient, and counts the calls."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    args: tuple[Any, ...]
    differences: Differences
    nfev: int = 0
    njev: int = 0
    _signs_of_float32: float = 0  # how many values were one; −inf if any could not have been
    _recent: dict[bytes, tuple[float, np.ndarray]] = dataclasses.field(default_factory=dict)
    _neighbours: dict[bytes, float] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if not (self.jac is None or isinstance(self.jac, bool) or callable(self.jac)):
            raise TypeError(f"jac must be None, True or a function, but is {self.jac!r}.")

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return _recall(self._recent, self._evaluate, x)

    def eps(self) -> float:
        """The precision of the values. Many are computed in float32, but returned as a float."""
        return float(np.finfo(np.float32 if self._signs_of_float32 >= 2 else np.float64).eps)

    def sharpen(self, x: np.ndarray, value: float) -> np.ndarray | None:
        """Go over to central differences, and return the gradient, if that is a change."""
        if self.jac or self.differences.is_central:
            return None
        self.differences.is_central = True
        self._recent.clear()
        return self._gradient(x, value, None)

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = self._call(x)
        return value, self._gradient(x, value, grad) if np.isfinite(value) else x * np.nan

    def _gradient(self, x: np.ndarray, value: float, grad: Any) -> np.ndarray:
        self.njev += 1
        if callable(self.jac):
            grad = self.jac(x.copy(), *self.args)
        elif not self.jac:
            f = partial(_recall, self._neighbours, lambda x: self._call(x)[0])
            grad = self.differences.gradient(f, x, value, self.eps)
        if np.size(grad) != x.size:
            raise ValueError(f"The gradient has shape {np.shape(grad)}, but x0 has {x.shape}.")
        # A copy, since JAX reads its inputs later, and the user may write to this array again.
        return np.array(grad, float).reshape(x.shape)

    def _call(self, x: np.ndarray) -> tuple[float, Any]:
        self.nfev += 1
        output = self.fun(x.copy(), *self.args)
        array = _scalar(output[0] if self.jac is True else output)
        value = float(array.item())
        if array.dtype == np.float32:
            self._signs_of_float32 += 2
        elif np.isfinite(value) and not _fits(value, _ROUND_BITS):
            self._signs_of_float32 += 1 if _fits(value, np.finfo(np.float32).nmant + 1) else -np.inf
        return value, output[1] if self.jac is True else None


def _recall(recent: dict[bytes, T], function: Callable[[np.ndarray], T], x: np.ndarray) -> T:
    key = x.tobytes()
    recent[key] = recent.pop(key) if key in recent else function(x)
    if len(recent) > _REMEMBERED:
        del recent[next(iter(recent))]
    return recent[key]


def _fits(value: float, bits: int) -> bool:
    return float(np.ldexp(np.frexp(value)[0], bits)).is_integer()


def _scalar(output: Any) -> np.ndarray:
    if isinstance(output, tuple) and len(output) == 2:
        raise TypeError("fun returned a pair. If that is (value, gradient), set jac=True.")
    array = np.asarray(output)
    if array.size != 1 or array.dtype.kind not in "fiu":
        found = f"{array.dtype} with shape {array.shape}"
        raise TypeError(f"fun returned {found}, but a real scalar was expected.")
    return array
