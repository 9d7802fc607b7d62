"""An objective in SciPy's conventions, with finite differences if it has no gradient."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


@dataclasses.dataclass
class NumpyObjective:
    """Evaluates `fun` and its gradient between `lower` and `upper`, and counts the calls."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | bool | None
    args: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    absolute_step: ArrayLike | None
    relative_step: ArrayLike | None
    nfev: int = 0
    njev: int = 0

    def __post_init__(self) -> None:
        if not (self.jac is None or isinstance(self.jac, bool) or callable(self.jac)):
            raise TypeError(f"jac must be None, True or a function, but is {self.jac!r}.")
        steps = {"eps": self.absolute_step, "finite_diff_rel_step": self.relative_step}
        for name, step in steps.items():
            array = np.asarray(1 if step is None else step)
            if array.shape not in ((), self.lower.shape) or not np.all(array > 0):
                raise ValueError(
                    f"{name} must be a positive number, or one for each variable, but is {step!r}."
                )

    def __call__(self, x: np.ndarray) -> tuple[np.floating, np.ndarray]:
        """The value, in float32 if that is all the precision it has, and the gradient."""
        output = self._call(x)
        value = _scalar(output[0] if self.jac is True else output)
        if not np.isfinite(value):
            return value, np.full_like(x, np.nan)
        self.njev += 1
        if callable(self.jac):
            grad = self.jac(x.copy(), *self.args)
        else:
            grad = output[1] if self.jac else np.fromiter(self._slopes(x, value), float)
        if np.size(grad) != x.size:
            raise ValueError(f"The gradient has shape {np.shape(grad)}, but x0 has {x.shape}.")
        # A copy, since JAX reads its inputs later, and the user may write to this array again.
        return value, np.array(grad, float).reshape(x.shape)

    def _call(self, x: np.ndarray) -> Any:
        self.nfev += 1
        return self.fun(x.copy(), *self.args)

    def _slopes(self, x: np.ndarray, value: np.floating) -> Iterator[float]:
        for i, neighbour in enumerate(self._neighbours(x, np.finfo(value.dtype).eps)):
            if neighbour == x[i]:  # fixed by its bounds
                yield 0.0
                continue
            shifted = x.copy()
            shifted[i] = neighbour
            yield (float(_scalar(self._call(shifted))) - float(value)) / (neighbour - x[i])

    def _neighbours(self, x: np.ndarray, eps: np.floating) -> np.ndarray:
        """Where to move each variable: forward if there is room, else to the roomier side."""
        size = np.maximum(np.abs(x), 1)
        usual = np.sqrt(eps) * size
        if self.absolute_step is not None:
            step = np.asarray(self.absolute_step)
        else:
            step = usual if self.relative_step is None else np.multiply(self.relative_step, size)
        # A step that is lost in rounding would pass for a zero gradient.
        step = np.where(x + step == x, usual, step)
        forward = (x + step <= self.upper) | (self.upper - x >= x - self.lower)
        return np.clip(np.where(forward, x + step, x - step), self.lower, self.upper)


def _scalar(output: Any) -> np.floating:
    if isinstance(output, tuple) and len(output) == 2:
        raise TypeError("fun returned a pair. If that is (value, gradient), set jac=True.")
    array = np.asarray(output)
    if array.size != 1 or array.dtype.kind not in "fiu":
        found = f"{array.dtype} with shape {array.shape}"
        raise TypeError(f"fun returned {found}, but a real scalar was expected.")
    return (np.float32 if array.dtype == np.float32 else np.float64)(array.item())
